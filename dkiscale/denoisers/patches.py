"""Marchenko-Pastur PCA of patches, one patch in each lane.

A patch is a matrix of volumes by voxels, turned so that it has no more rows than columns.
"""

import math
from typing import NamedTuple

import numpy as np

from dkiscale.base.jit import helper, inlined, kernel
from dkiscale.base.types import Array
from dkiscale.denoisers.spectrum import (
    Spectrum,
    change_basis,
    dot_rows,
    find_values,
    find_vectors,
    new_spectrum,
)
from dkiscale.math.lanes import LANES, Lanes, load, splat, store, where
from dkiscale.math.tiles import new_tile

# Columns are read this many at a time, so that they stay in the cache.
_BATCH = 27
# With fewer rows or columns than this, noise cannot be told from signal.
_LEAST_SIDE = 4
_COLUMNS, _SIGMA, _RANK = range(3)


class Patches(NamedTuple):
    """Work space. Element (r, c) of a patch is signal[corner + rows[r] + columns[c]]."""

    rows: Array
    columns: Array
    rows_are_volumes: bool
    corners: Array  # (LANES,)
    batch: Array  # (row, _BATCH)
    scores: Array  # (component, _BATCH)
    found: Array  # rows _COLUMNS, _SIGMA and _RANK
    spectrum: Spectrum


def new_patches(volume_offsets: Array, voxel_offsets: Array) -> Patches:
    by_volume = len(volume_offsets) <= len(voxel_offsets)
    sides = (volume_offsets, voxel_offsets) if by_volume else (voxel_offsets, volume_offsets)
    rows, columns = (side.astype(np.uint64) for side in sides)  # Unsigned indices are faster.
    spectrum = new_spectrum(len(rows))
    batch, scores = (new_tile(spectrum.stride * _BATCH) for _ in range(2))
    corners = np.zeros(LANES, np.uint64)
    return Patches(rows, columns, by_volume, corners, batch, scores, new_tile(3), spectrum)


@helper
def _read_batch(signal: Array, patches: Patches, first: int, width: int) -> None:
    batch, corners, columns = patches.batch, patches.corners, patches.columns
    for row in range(len(patches.rows)):
        for column in range(width):
            offset = patches.rows[row] + columns[first + column]
            for lane in range(LANES):
                batch[row * _BATCH + column, lane] = signal[corners[lane] + offset]


@inlined
def _put(out: Array, place: int, add: bool, first: Lanes, second: Lanes, third: Lanes) -> None:
    store(out, place, load(out, place) + first if add else first)
    store(out, place + 1, load(out, place + 1) + second if add else second)
    store(out, place + 2, load(out, place + 2) + third if add else third)


@inlined
def _three_by_three(
    left: tuple[Array, int, int, int],
    right: tuple[Array, int, int, int],
    terms: int,
    out: tuple[Array, int, int],
    add: bool,
) -> None:
    """A block of a matrix product. A factor is (tile, start, step in the block, step in the sum).

    `out` is (tile, start, step between rows).
    """
    (a, i, a_next, a_step), (b, j, b_next, b_step), (c, place, c_next) = left, right, out
    s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = splat(0.0)
    for _ in range(terms):
        b0, b1, b2 = load(b, j), load(b, j + b_next), load(b, j + 2 * b_next)
        x = load(a, i)
        s00, s01, s02 = s00 + x * b0, s01 + x * b1, s02 + x * b2
        x = load(a, i + a_next)
        s10, s11, s12 = s10 + x * b0, s11 + x * b1, s12 + x * b2
        x = load(a, i + 2 * a_next)
        s20, s21, s22 = s20 + x * b0, s21 + x * b1, s22 + x * b2
        i, j = i + a_step, j + b_step
    _put(c, place, add, s00, s01, s02)
    _put(c, place + c_next, add, s10, s11, s12)
    _put(c, place + 2 * c_next, add, s20, s21, s22)


@helper
def _form_gram(signal: Array, patches: Patches) -> None:
    """Also counts the columns that are not all zero."""
    batch, space = patches.batch, patches.spectrum
    filled = splat(0.0)
    for first in range(0, len(patches.columns), _BATCH):
        width = min(_BATCH, len(patches.columns) - first)
        _read_batch(signal, patches, first, width)
        for column in range(width):
            total = splat(0.0)
            for row in range(space.size):
                total += abs(load(batch, row * _BATCH + column))
            filled += where(total > 0.0, 1.0, 0.0)
        for i in range(0, space.size, 3):
            for j in range(0, i + 1, 3):
                left, right = (batch, i * _BATCH, _BATCH, 1), (batch, j * _BATCH, _BATCH, 1)
                out = (space.matrix, i * space.stride + j, space.stride)
                _three_by_three(left, right, width, out, first > 0)
    store(patches.found, _COLUMNS, filled)


@helper
def _split_spectrum(values: Array, lane: int, short: int, long: int) -> tuple[int, float]:
    """The rank of the signal, and the noise's variance (Cordero-Grande 2019).

    Noise is the longest tail of eigenvalues whose spread is less than Marchenko and Pastur's
    law allows for their mean.
    """
    if short < _LEAST_SIDE:
        return short, np.nan
    least = max(values[short - 1, lane], 0.0)
    rank, variance, total = short, 0.0, 0.0
    for count in range(1, short + 1):
        value = max(values[short - count, lane], 0.0)
        total += value
        aspect = count / (long - short + count)
        if value - least < 4 * math.sqrt(aspect) * total / count:
            rank, variance = short - count, total / count / long
    return rank, variance


@helper
def _analyse(signal: Array, corners: Array, start: int, patches: Patches) -> int:
    """Find sigma, rank and eigenvectors for a tile of patches. Returns the largest rank."""
    space, found = patches.spectrum, patches.found
    for lane in range(LANES):
        patches.corners[lane] = corners[min(start + lane, len(corners) - 1)]
    _form_gram(signal, patches)
    # Zero-filled voxels and volumes hold no noise, so they are no part of the matrix's shape.
    rows = splat(0.0)
    for row in range(space.size):
        rows += where(load(space.matrix, row * space.stride + row) > 0.0, 1.0, 0.0)
    store(found, _RANK, rows)
    store(found, _SIGMA, find_values(space))
    for lane in range(LANES):
        sides = int(found[_RANK, lane]), int(found[_COLUMNS, lane])
        rank, variance = _split_spectrum(space.values, lane, min(sides), max(sides))
        found[_RANK, lane] = rank
        found[_SIGMA, lane] = math.sqrt(variance * found[_SIGMA, lane])
    return find_vectors(space, load(found, _RANK))


@helper
def _project(space: Spectrum, count: int, vector: Array) -> None:
    """Keep the part of a vector that lies in the span of the leading eigenvectors."""
    change_basis(space, vector, 1, True)
    for component in range(count):
        score = dot_rows(space.vectors, component * space.stride, vector, 0, space.size)
        store(space.work, component, score)
    for i in range(space.size):
        total = splat(0.0)
        for component in range(count):
            total += load(space.work, component) * load(space.vectors, component * space.stride + i)
        store(vector, i, total)
    change_basis(space, vector, 1, False)


@kernel
def denoise_centres(
    signal: Array, corners: Array, voxels: Array, patches: Patches, out: Array, noise: Array
) -> None:
    """Denoise each voxel with a patch of its own.

    signal: a flattened image. corners, voxels: (voxel,) indices into its first volume.
    out: (volume, voxel). noise: (2, voxel), for sigma and the rank.
    """
    vector, rows = patches.scores, patches.rows
    for start in range(0, len(voxels), LANES):
        count = _analyse(signal, corners, start, patches)
        for lane in range(LANES):
            voxel = voxels[min(start + lane, len(voxels) - 1)]
            for row in range(len(rows)):
                if patches.rows_are_volumes:
                    vector[row, lane] = signal[voxel + rows[row]]
                else:
                    vector[row, lane] = patches.corners[lane] + rows[row] == voxel
        _project(patches.spectrum, count, vector)
        for lane in range(min(LANES, len(voxels) - start)):
            noise[0, start + lane] = patches.found[_SIGMA, lane]
            noise[1, start + lane] = patches.found[_RANK, lane]
            for volume in range(len(out)):
                if patches.rows_are_volumes:
                    total = vector[volume, lane]
                else:  # The vector holds a weight for each voxel of the patch.
                    total, corner = 0.0, patches.corners[lane] + patches.columns[volume]
                    for row in range(len(rows)):
                        total += vector[row, lane] * signal[corner + rows[row]]
                out[volume, start + lane] = total


@helper
def _project_batch(patches: Patches, count: int, width: int) -> None:
    batch, scores, space = patches.batch, patches.scores, patches.spectrum
    for k in range(0, count, 3):
        for column in range(0, width, 3):
            left = (space.vectors, k * space.stride, space.stride, 1)
            out = (scores, k * _BATCH + column, _BATCH)
            _three_by_three(left, (batch, column, 1, _BATCH), space.size, out, False)
    for row in range(0, space.size, 3):
        for column in range(0, width, 3):
            left = (space.vectors, row, 1, space.stride)
            out = (batch, row * _BATCH + column, _BATCH)
            _three_by_three(left, (scores, column, 1, _BATCH), count, out, False)


@helper
def _add_batch(patches: Patches, first: int, width: int, targets: Array, sums: Array) -> None:
    # Corners rise and offsets fall, so a voxel meets its patches in one order, whatever the tiling.
    batch = patches.batch
    if patches.rows_are_volumes:
        for column in range(width - 1, -1, -1):
            for lane in range(LANES):
                target = targets[first + column, lane]
                if target >= 0:
                    for row in range(len(patches.rows)):
                        sums[target, row] += batch[row * _BATCH + column, lane]
    else:
        for row in range(len(patches.rows) - 1, -1, -1):
            for lane in range(LANES):
                target = targets[row, lane]
                if target >= 0:
                    for column in range(width):
                        sums[target, first + column] += batch[row * _BATCH + column, lane]


@kernel
def sum_patches(
    signal: Array, corners: Array, slots: Array, patches: Patches, sums: Array, noise: Array
) -> None:
    """Denoise whole patches, and add each to the voxels that it covers.

    corners: rising. slots: for each voxel of a volume, its row in the results, or -1.
    sums: (slot, volume). noise: (slot, 4), for sums of sigma, rank, patches with a sigma, and all.
    """
    offsets = patches.columns if patches.rows_are_volumes else patches.rows
    targets = np.empty((len(offsets), LANES), np.int64)
    for start in range(0, len(corners), LANES):
        count = _analyse(signal, corners, start, patches)
        change_basis(patches.spectrum, patches.spectrum.vectors, count, False)
        low, high = len(offsets), 0  # Voxels beyond these lie in other chunks.
        for lane in range(LANES):
            sigma = patches.found[_SIGMA, lane]
            for voxel in range(len(offsets)):
                spare = start + lane >= len(corners)
                target = -1 if spare else slots[patches.corners[lane] + offsets[voxel]]
                targets[voxel, lane] = target
                if target >= 0:
                    low, high = min(low, voxel), max(high, voxel + 1)
                    noise[target, 0] += 0.0 if math.isnan(sigma) else sigma
                    noise[target, 1] += patches.found[_RANK, lane]
                    noise[target, 2] += not math.isnan(sigma)
                    noise[target, 3] += 1.0
        if not patches.rows_are_volumes:
            low, high = 0, len(patches.columns)
        for end in range(high, low, -_BATCH):
            first = max(low, end - _BATCH)
            width = end - first
            _read_batch(signal, patches, first, width)
            _project_batch(patches, count, width)
            _add_batch(patches, first, width, targets, sums)
