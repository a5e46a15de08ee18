"""Removing Gibbs ringing by local sub-voxel shifts (Kellner 2016), with mrdegibbs's settings."""

from functools import lru_cache
from typing import Any

import numpy as np

from dkiscale.base.errors import InputError
from dkiscale.base.jit import helper, inlined, kernel
from dkiscale.base.types import Array
from dkiscale.denoisers.blocks import Blocks, Region
from dkiscale.denoisers.gaps import fill_gaps, restore_gaps
from dkiscale.math.lanes import LANES, load, minimum, store, where
from dkiscale.math.tiles import multiply, new_tile, pack_matrix, read_tile, write_tile
from dkiscale.options.method import Setup, margins

Tiles = tuple[Array, ...]

# Shifts run to half a voxel each way, in this many steps.
_STEPS = 20
_TERMS = 6
# Oscillation is the sum of three differences, from one to four voxels away on one side.
_MARGIN = 4
LEAST_SIDE = 2 * _MARGIN + 1


def _factors(matrix: Array) -> Tiles:
    """Weights vary so smoothly with the shift that six terms give them to 1e-12."""
    left, scales, right = np.linalg.svd(matrix, full_matrices=False)
    return pack_matrix(right[:_TERMS]), pack_matrix((left * scales)[:, :_TERMS])


@lru_cache(maxsize=8)
def _shift_filters(size: int) -> Tiles:
    """Weights, by (shift, distance d), of x[n+d] + x[n-d] and of x[n+d] - x[n-d], factored.

    The shifts +s and -s are the sum and the difference of the two, which quarters the work.
    The Nyquist frequency has no definite shift, and is dropped.
    """
    shifts = np.arange(1, _STEPS + 1) / (2 * _STEPS)
    distances = np.arange(size // 2 + 1)
    frequencies = 2 * np.pi * np.arange((size + 1) // 2) / size
    weights = np.where(frequencies > 0, 2, 1) / size
    by_shift, by_distance = np.outer(shifts, frequencies), np.outer(frequencies, distances)
    even = np.cos(by_shift) * weights @ np.cos(by_distance)
    odd = np.sin(by_shift) * weights @ np.sin(by_distance)
    even[:, 2 * distances % size == 0] /= 2  # There the two samples are one.
    return (*_factors(even), *_factors(odd))


@inlined
def _row_length(size: int) -> int:
    return (size + 2 * _MARGIN) | 1  # Odd, so that the shifts share no cache set.


@helper
def _shift_lines(line: Array, size: int, filters: Tiles, work: Tiles) -> None:
    """Fill work[0] with every shift of the line (0, then +, then -), each wrapped at its ends."""
    shifted, sums, differences, terms, even, odd = work
    length = _row_length(size)
    for n in range(size):
        for d in range(size // 2 + 1):
            ahead = load(line, n + d if n + d < size else n + d - size)
            behind = load(line, n - d if n >= d else n - d + size)
            store(sums, d, ahead + behind)
            store(differences, d, ahead - behind)
        multiply(filters[0], sums, terms)
        multiply(filters[1], terms, even)
        multiply(filters[2], differences, terms)
        multiply(filters[3], terms, odd)
        place = _MARGIN + n
        store(shifted, place, load(line, n))
        for step in range(_STEPS):
            store(shifted, (1 + step) * length + place, load(even, step) + load(odd, step))
            store(shifted, (1 + _STEPS + step) * length + place, load(even, step) - load(odd, step))
    for start in range(0, (2 * _STEPS + 1) * length, length):
        for n in range(start, start + _MARGIN):
            store(shifted, n, load(shifted, n + size))
            store(shifted, n + size + _MARGIN, load(shifted, n + _MARGIN))


@helper
def _choose_shifts(shifted: Array, size: int, least: Array, out: Array) -> None:
    """For each sample, take the shift that oscillates least, and interpolate back to the grid."""
    for n in range(size):
        store(least, n, np.inf)
    for index in range(2 * _STEPS + 1):
        start = index * _row_length(size) + _MARGIN
        toward = -1 if index <= _STEPS else 1
        share = (index if index <= _STEPS else index - _STEPS) / (2 * _STEPS)
        left1 = abs(load(shifted, start - 3) - load(shifted, start - 4))
        left2 = abs(load(shifted, start - 2) - load(shifted, start - 3))
        right1 = abs(load(shifted, start + 2) - load(shifted, start + 1))
        right2 = abs(load(shifted, start + 3) - load(shifted, start + 2))
        for n in range(size):
            here = start + n
            left3 = abs(load(shifted, here - 1) - load(shifted, here - 2))
            right3 = abs(load(shifted, here + 4) - load(shifted, here + 3))
            variation = minimum(left1 + left2 + left3, right1 + right2 + right3)
            value = load(shifted, here) * (1.0 - share) + load(shifted, here + toward) * share
            store(out, n, where(variation < load(least, n), value, load(out, n)))
            store(least, n, minimum(variation, load(least, n)))
            left1, left2, right1, right2 = left2, left3, right2, right3


@kernel
def _unring_columns(lines: Array, filters: Tiles, line: Array, work: Tiles) -> None:
    size = len(lines)
    for start in range(0, lines.shape[1], LANES):
        read_tile(lines, start, line)
        _shift_lines(line, size, filters, work)
        _choose_shifts(work[0], size, work[1], line)
        write_tile(line, start, lines)


class _Unringer:
    """Unrings (volume, y, x) images along one axis."""

    def __init__(self, size: int, axis: int) -> None:
        self.axis, self.filters, self.line = axis, _shift_filters(size), new_tile(size)
        rows = ((2 * _STEPS + 1) * (size + 2 * _MARGIN + 1), size, size, _TERMS, _STEPS, _STEPS)
        self.work = tuple(map(new_tile, rows))

    def __call__(self, images: Array) -> Array:
        lines = np.moveaxis(images, self.axis, 0).copy()
        _unring_columns(lines.reshape(len(lines), -1), self.filters, self.line, self.work)
        return np.moveaxis(lines, 0, self.axis)


def _share_along_y(rows: int, columns: int) -> Array:
    """How much of each frequency goes to the image that is unrung along y."""
    y = 1 + np.cos(2 * np.pi * np.fft.fftfreq(rows))[:, None]
    x = 1 + np.cos(2 * np.pi * np.fft.rfftfreq(columns))
    return x / np.maximum(x + y, 1e-300)


def unring(slices: Array, out: Array) -> None:
    """Fill `out` from finite (volume, slice, y, x) images, both of any memory layout."""
    volumes, count, rows, columns = slices.shape
    along_y, along_x = _Unringer(rows, 1), _Unringer(columns, 2)
    share = _share_along_y(rows, columns)
    checkers = (-1.0) ** np.add.outer(np.arange(rows), np.arange(columns)) / (rows * columns)
    for index in range(count):
        for first in range(0, volumes, 4):  # A few at a time stay in the cache.
            images = np.array(slices[first : first + 4, index], np.float64, order="C")
            spectrum = np.fft.rfft2(images)
            if rows % 2 == columns % 2 == 0:  # The very highest frequency belongs to neither part.
                images -= spectrum[:, rows // 2, -1, None, None].real * checkers
            part = np.fft.irfft2(spectrum * share, (rows, columns))
            out[first : first + 4, index] = along_y(part) + along_x(images - part)


def check(setup: Setup) -> dict[str, str]:
    axis = setup.options["slice_axis"] or "k"
    sides = [size for dim, size in zip("ijk", setup.shape, strict=True) if dim != axis]
    if min(sides) < LEAST_SIDE:
        cause = (
            f"its slices across {axis} are {sides[0]} x {sides[1]} voxels, but gibbs needs "
            f"{LEAST_SIDE} or more each way."
        )
        raise InputError("slices-too-small", setup.source, cause, "Check --slice-axis.")
    return {"slice_axis": axis}


def reach(setup: Setup) -> list[Any]:
    """Whole slices."""
    own = margins(setup, (0, 0, 0))
    return [own[n] if dim == setup.options["slice_axis"] else None for n, dim in enumerate("ijk")]


def unring_block(blocks: Blocks, region: Region, setup: Setup) -> Blocks:
    signal = fill_gaps(blocks["dwi"], setup.scheme.shells)
    out, axis = np.empty(signal.shape, signal.dtype), 3 - "ijk".index(setup.options["slice_axis"])
    unring(np.moveaxis(signal, axis, 1), np.moveaxis(out, axis, 1))
    return {"dwi": restore_gaps(out, blocks["dwi"])}
