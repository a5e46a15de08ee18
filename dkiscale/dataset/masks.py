"""What a mask's values mean, and taking its voxels out of a block and putting them back."""

import math
from typing import Any

import numpy as np

from dkiscale.base.errors import Findings
from dkiscale.base.types import Array

MASK_THRESHOLD = 0.5


def inside(values: Any) -> Any:
    return values >= MASK_THRESHOLD


def has_fractions(values: Array) -> bool:
    """NaN counts as one."""
    with np.errstate(invalid="ignore"):
        return values.dtype.kind == "f" and bool((values != np.rint(values)).any())


def warn_of_fractions(source: str, findings: Findings) -> None:
    findings.warn(
        "fractional-mask",
        source,
        "the mask has fractions or NaN.",
        f"Voxels of {MASK_THRESHOLD} or more are inside, and NaN is outside; for another "
        "threshold, make the mask binary first.",
    )


def gather(block: Array, voxels: Array) -> Array:
    """(i, j, k, ...) to C-ordered (..., voxel). Blocks in NIfTI's order are read in sequence."""
    trailing = block.shape[3:]
    rows = block.transpose(*range(3, block.ndim), 2, 1, 0).reshape(*trailing, -1)
    return np.take(rows, voxels, axis=-1, mode="clip")


def scatter(values: Array, voxels: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """The reverse of `gather`. Other voxels are NaN, or 0 where the type has no NaN."""
    trailing = values.shape[:-1]
    fill = np.nan if np.dtype(dtype).kind == "f" else 0
    rows = np.full((math.prod(trailing), math.prod(shape)), fill, dtype)
    for row, found in zip(rows, values.reshape(len(rows), len(voxels)), strict=True):
        row[voxels] = found
    count = len(trailing)
    block = rows.reshape(*trailing, *shape[::-1])
    return block.transpose(count + 2, count + 1, count, *range(count))
