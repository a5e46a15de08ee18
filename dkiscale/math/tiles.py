"""Tiles: the few voxels that a kernel works on at once, as (rows, LANES) arrays."""

import numpy as np

from dkiscale.base.jit import helper
from dkiscale.base.types import Array
from dkiscale.math.lanes import LANES, load, load_span, splat, store, store_span

# `multiply` makes this many rows at once: twelve registers of sums, which AVX2 can hold.
ROW_GROUP = 6


def _padded(rows: int) -> int:
    return -(-rows // ROW_GROUP) * ROW_GROUP


def new_tile(rows: int) -> Array:
    """A zeroed tile on a cache-line boundary, with rows to spare for `multiply`."""
    size = _padded(rows) * LANES
    memory = np.zeros(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(-1, LANES)


def pack_matrix(matrix: Array) -> Array:
    """Lay a (rows, columns) matrix out as `multiply` reads it: (group, column, ROW_GROUP)."""
    rows, columns = matrix.shape
    padded = np.zeros((_padded(rows), columns))
    padded[:rows] = matrix
    return np.ascontiguousarray(padded.reshape(-1, ROW_GROUP, columns).transpose(0, 2, 1))


@helper
def multiply(packed: Array, tile: Array, out: Array) -> None:
    """out = matrix @ tile, for a matrix from `pack_matrix` and an `out` from `new_tile`.

    Unlike BLAS, this sums in the same order wherever a voxel lies, so results do not depend
    on chunking.
    """
    for group in range(packed.shape[0]):
        sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = splat(0.0)
        for column in range(packed.shape[1]):
            values = load(tile, column)
            sum0 += packed[group, column, 0] * values
            sum1 += packed[group, column, 1] * values
            sum2 += packed[group, column, 2] * values
            sum3 += packed[group, column, 3] * values
            sum4 += packed[group, column, 4] * values
            sum5 += packed[group, column, 5] * values
        row = group * ROW_GROUP
        store(out, row, sum0)
        store(out, row + 1, sum1)
        store(out, row + 2, sum2)
        store(out, row + 3, sum3)
        store(out, row + 4, sum4)
        store(out, row + 5, sum5)


@helper
def read_tile(source: Array, start: int, tile: Array) -> None:
    """Fill a tile from a (rows, voxels) array. Lanes past the end repeat the last voxel."""
    last = source.shape[1] - 1
    if start + LANES - 1 <= last:
        for row in range(source.shape[0]):
            store(tile, row, load_span(source, row, start))
    else:
        for row in range(source.shape[0]):
            for lane in range(LANES):
                tile[row, lane] = source[row, min(start + lane, last)]


@helper
def write_tile(tile: Array, start: int, target: Array) -> None:
    """Copy a tile's leading rows into a (rows, voxels) array, as far as that reaches."""
    count = min(LANES, target.shape[1] - start)
    for row in range(target.shape[0]):
        if count == LANES:
            store_span(target, row, start, load(tile, row))
        else:
            for lane in range(count):
                target[row, start + lane] = tile[row, lane]
