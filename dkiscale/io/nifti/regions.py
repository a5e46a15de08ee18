"""Regions of interest, from files or arrays."""

import os
from typing import Any

import numpy as np
import xarray as xr

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array
from dkiscale.dataset.grid import Grid
from dkiscale.dataset.masks import MASK_THRESHOLD, inside
from dkiscale.dataset.named_axes import arranged, has_grid
from dkiscale.io.files.paths import reached
from dkiscale.io.nifti.images import read_image


def _values(region: Any, grid: Grid, option: str, scan: str) -> Array:
    if isinstance(region, str | os.PathLike):
        return read_image(reached(region), Findings(), option, 1, on=(grid, scan))[0][..., 0]
    like = xr.Dataset(coords=grid.coordinates() if has_grid(region) else {})
    values = np.asarray(arranged(region, option, like))
    if values.shape != grid.shape or values.dtype.kind not in "biuf":
        raise InputError(
            "bad-argument",
            "",
            f"The region for {option} holds {values.dtype} in the shape {values.shape}.",
            f"Give a NIfTI file, or an array of numbers on the tensors' grid, {grid.shape}.",
        )
    return values


def read_region(region: Any, grid: Grid, option: str, scan: str) -> Array:
    """An (i, j, k) Boolean array of the voxels inside, as for a mask. Never empty."""
    chosen = inside(_values(region, grid, option, scan))
    if not chosen.any():
        file, start = (region, "the") if isinstance(region, str | os.PathLike) else ("", "The")
        raise InputError(
            "empty-region",
            file,
            f"{start} region for {option} is empty: no voxel is {MASK_THRESHOLD} or more.",
            f"Give another, or leave out {option}.",
        )
    return chosen
