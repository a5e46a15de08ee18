"""The noisy-point ratio of Liu, Chen and Yu (2011)."""

from typing import Any

import dask
import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.dataset.grid import SPACE
from dkiscale.dataset.variables import is_image, variable_for
from dkiscale.ops.prepare import prepare
from dkiscale.options.parsers import check_number


def count_noisy_points(image: Any, mask: Any, threshold: float = 0.4) -> Any:
    """How many voxels of an (i, j, k) NumPy or Dask array stand out from all four neighbours."""
    inside = np.where(mask, image, np.nan)
    along_i = abs(inside[1:, 1:-1] - inside[:-1, 1:-1]) > threshold
    along_j = abs(inside[1:-1, 1:] - inside[1:-1, :-1]) > threshold
    return (along_i[1:] & along_i[:-1] & along_j[:, 1:] & along_j[:, :-1]).sum()


def noisy_point_ratio(maps: xr.Dataset, name: str = "ka", threshold: float = 0.4) -> float:
    """The share of the mask's voxels that stand out from their neighbours in a map.

    A voxel is noisy if it differs by more than `threshold` from each of its four neighbours
    along i and j. One with no value, or with a neighbour that has none or is outside the mask,
    is not noisy, but counts towards the total. This computes the map if it is lazy.

    Args:
        maps: A Dataset from `derive_maps` or `open_store`.
        name: The map.
        threshold: In the map's units. The default, Liu's, suits KA and MK.

    Returns:
        A number from 0 to 1, or NaN if the mask is empty.
    """
    maps = prepare(maps, [], "The noisy-point ratio", "Give the result of `derive_maps`.")
    scalars = [str(n) for n in maps.data_vars if is_image(maps[n]) and maps[n].ndim == 3]
    variable = variable_for(name, scalars)
    if variable not in scalars:
        raise InputError(
            "unknown-variable",
            "",
            f"The Dataset has no scalar map {name!r}; it has {', '.join(scalars)}.",
            "Name one of those, or add the map with `derive_maps`.",
        )
    check_number("threshold", threshold)
    image, mask = (maps[name].transpose(*SPACE).data for name in (variable, "mask"))
    noisy, total = dask.compute(count_noisy_points(image, mask, threshold), mask.sum())
    return int(noisy) / int(total) if total else float("nan")
