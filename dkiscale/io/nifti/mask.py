"""Masks."""

import math

import numpy as np

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array
from dkiscale.dataset.grid import Grid
from dkiscale.dataset.masks import MASK_THRESHOLD, has_fractions, inside, warn_of_fractions
from dkiscale.io.files.location import Location
from dkiscale.io.nifti.images import both_grids, open_companion
from dkiscale.io.nifti.voxels import stream_voxels

_PIECE_VOXELS = 1 << 16


def read_mask(path: Location, grid: Grid, scan: str, findings: Findings) -> Array:
    """An (i, j, k) Boolean mask, which must lie on the scan's grid."""
    image = open_companion(path, findings, "--mask", 1, on=(grid, scan))
    mask = np.empty(math.prod(grid.shape), bool)
    fractional = False
    with stream_voxels(image, findings) as stream:
        for start in range(0, len(mask), _PIECE_VOXELS):
            values = stream.read(min(_PIECE_VOXELS, len(mask) - start))
            mask[start : start + len(values)] = inside(values)
            fractional = fractional or has_fractions(values)
    if not mask.any():
        raise InputError(
            "empty-mask",
            path,
            f"the mask is empty: no voxel is {MASK_THRESHOLD} or more."
            + both_grids(image, grid, scan),
            "Give another, or leave out --mask. A fit also takes --mask auto.",
        )
    if fractional:
        warn_of_fractions(str(path), findings)
    return mask.reshape(grid.shape, order="F")
