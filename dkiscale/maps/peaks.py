"""The maps and functions of direction that come from fibres."""

from functools import partial

import numpy as np

from dkiscale.base.types import Array
from dkiscale.fibres.peaks import Peaks, search_peaks
from dkiscale.fibres.profiles import ODF, PK, heights_along
from dkiscale.maps.registry import BOTH_TENSORS, QUANTITIES, Quantity, declare_map
from dkiscale.maps.voxels import Voxels

_HENRIQUES = "Henriques et al. 2015, NeuroImage 111:85"

for _name, _description, _profile in (
    ("pk", "Mean kurtosis perpendicular to the direction", PK),
    ("odf", "Diffusion orientation distribution of the kurtosis model", ODF),
):
    _formula = partial(heights_along, profile=_profile)
    QUANTITIES.add(Quantity(_name, "1", _description, BOTH_TENSORS, _formula))


def kurtosis_peaks(voxels: Voxels) -> Peaks:
    return search_peaks(voxels, PK)


@declare_map("1", "Number of perpendicular-kurtosis peaks", _HENRIQUES, BOTH_TENSORS, dtype="uint8")
def npeaks(voxels: Voxels) -> Array:
    return voxels.shared(kurtosis_peaks).number


@declare_map("1", "Generalised radial kurtosis", _HENRIQUES, BOTH_TENSORS)
def grk(voxels: Voxels) -> Array:
    """NaN where there is no peak."""
    heights = np.nan_to_num(voxels.shared(kurtosis_peaks).heights)
    return np.sum(heights**2, axis=0) / np.sum(heights, axis=0)
