"""How images are cut into chunks."""

import math

from dkiscale.options.resources import CHUNK_BYTES

# A chunk's results, in float64, take about as much memory as this many volumes of signal.
LEAST_DEPTH = 64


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
