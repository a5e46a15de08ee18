"""The maps and functions of direction that come from fibres.

The search is imported on first use, since it builds on this package and most fits do not need it.
"""

from functools import partial
from typing import Any

import numpy as np

from dkiscale.base.types import Array
from dkiscale.maps.registry import BOTH_TENSORS, QUANTITIES, Quantity, declare_map
from dkiscale.maps.voxels import Voxels

_HENRIQUES = "Henriques et al. 2015, NeuroImage 111:85"


def _heights(voxels: Voxels, directions: Array, name: str) -> Array:
    from dkiscale.fibres.peaks import PROFILES
    from dkiscale.fibres.profiles import heights_along

    return heights_along(voxels, directions, PROFILES[name])


for _name, _description in (
    ("pk", "Mean kurtosis perpendicular to the direction"),
    ("odf", "Diffusion orientation distribution of the kurtosis model"),
):
    QUANTITIES.add(Quantity(_name, "1", _description, BOTH_TENSORS, partial(_heights, name=_name)))


def kurtosis_peaks(voxels: Voxels) -> Any:
    from dkiscale.fibres.peaks import PROFILES, search_peaks

    return search_peaks(voxels, PROFILES["pk"])


@declare_map("1", "Number of perpendicular-kurtosis peaks", _HENRIQUES, BOTH_TENSORS, dtype="uint8")
def npeaks(voxels: Voxels) -> Array:
    return voxels.shared(kurtosis_peaks).number


@declare_map("1", "Generalised radial kurtosis", _HENRIQUES, BOTH_TENSORS)
def grk(voxels: Voxels) -> Array:
    """NaN where there is no peak."""
    heights = np.nan_to_num(voxels.shared(kurtosis_peaks).heights)
    return np.sum(heights**2, axis=0) / np.sum(heights, axis=0)
