"""Picking the voxel that a figure is about."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.dataset.grid import SPACE
from dkiscale.ops.prepare import prepare


def one_voxel(
    dataset: xr.Dataset, voxel: Sequence[int], needs: list[str], remedy: str
) -> xr.Dataset:
    """A computed Dataset of one voxel, found by its coordinates, so slicing does not shift it."""
    dataset = prepare(dataset, needs, "This figure", remedy)
    place = np.asarray(voxel)
    if place.shape != (3,) or not all(
        n in dataset[dim] for dim, n in zip(SPACE, place, strict=True)
    ):
        spans = (f"{dim} {int(dataset[dim].min())} to {int(dataset[dim].max())}" for dim in SPACE)
        raise InputError(
            "bad-argument",
            "",
            f"There is no voxel {voxel}.",
            f"Give (i, j, k), with {', '.join(spans)}.",
        )
    chosen = dataset.sel({dim: [n] for dim, n in zip(SPACE, place, strict=True)}).compute()
    tensors = [name for name in needs if name.endswith("_tensor")]
    if not all(np.isfinite(chosen[name]).all() for name in tensors):
        raise InputError(
            "voxel-not-fitted",
            "",
            f"Voxel {voxel} is outside the mask or was not fitted.",
            "Choose another.",
        )
    return chosen


def caption(voxel: Sequence[int]) -> str:
    return f"Voxel ({', '.join(map(str, voxel))})"
