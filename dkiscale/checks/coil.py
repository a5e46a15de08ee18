"""The coil's gain across the image, as far as telling tissue from its surroundings needs it."""

import numpy as np

from dkiscale.base.types import Array
from dkiscale.checks.gain.field import Field, fit_field

_LEAST_VOXELS, _ROUNDS = 60, 6
# Tissue is at least this share of the typical, once the gain is taken out. The scalp is darker.
_TISSUE_SHARE = 0.55


def coil_field(places: Array, weighted: Array) -> Field | None:
    """From a diffusion-weighted image at (3, voxel) places, in which tissue is evenly bright.

    It is fitted to the brighter tissue first, and spreads from there to the rest.
    """
    places, logs = places[:, weighted > 0], np.log(weighted[weighted > 0])
    if len(logs) < _LEAST_VOXELS:
        return None
    chosen = logs > np.percentile(logs, 90) + np.log(0.4)
    for turn in range(_ROUNDS):
        degree = 1 + (turn >= _ROUNDS // 2)
        field = fit_field(places[:, chosen], logs[chosen], range(degree, degree + 1))
        chosen = logs > np.log(_TISSUE_SHARE * field.at(places))
    return field
