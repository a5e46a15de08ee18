"""How images are cut into chunks."""

import math

import numpy as np

from dkiscale.base.types import Array
from dkiscale.options.resources import CHUNK_BYTES

# A chunk's results, in float64, take about as much memory as this many volumes of signal.
LEAST_DEPTH = 64

_MOST_SAMPLED, _LEAST_SAMPLED, _MOST_SAMPLED_VALUES = 4096, 512, 2**20


def _even_step(size: int, most: int) -> int:
    return math.ceil(size / math.ceil(size / max(1, most)))


def plan_chunks(shape: tuple[int, ...], chunk_bytes: int = CHUNK_BYTES) -> tuple[int, int, int]:
    """The (i, j, k) extent of a chunk of an (i, j, k, ...) float32 image.

    Chunks are slabs of whole slices, as NIfTI stores them; or of whole rows, when one slice is
    too large. Every other dimension is whole.
    """
    rows = chunk_bytes // (4 * shape[0] * max(LEAST_DEPTH, math.prod(shape[3:])))
    if rows < shape[1]:
        return shape[0], _even_step(shape[1], rows), 1
    return shape[0], shape[1], _even_step(shape[2], rows // shape[1])


def sample_positions(shape: tuple[int, ...]) -> Array:
    """Rising places in a volume of an (i, j, k, volume) scan, with i fastest.

    They depend on the shape alone, so neither mask nor chunk size changes a verdict.
    """
    voxels = math.prod(shape[:3])
    count = min(_MOST_SAMPLED, max(_LEAST_SAMPLED, _MOST_SAMPLED_VALUES // shape[3]))
    if voxels <= count:
        return np.arange(voxels)
    # Steps of the golden ratio spread evenly, and never fall in with the length of a row.
    return np.unique((np.arange(count) * (5**0.5 - 1) / 2 % 1 * voxels).astype(np.int64))
