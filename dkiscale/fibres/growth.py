"""Growing streamlines from both sides of their seeds.

A group grows together, a stage at a time, so that the cost of each call is shared.
"""

import math
from typing import NamedTuple

import numpy as np

from dkiscale.base.jit import helper, kernel
from dkiscale.base.types import Array
from dkiscale.fibres.field import (
    EXCLUDED,
    NEAR_LOW_FA,
    OUTSIDE,
    FibreField,
    blend_peaks,
    in_image,
    interpolate,
    nearest_voxel,
    transform,
)

_GROUP = 32
# A turn is too sharp when less than this share of the nearby fibres lies within the largest angle.
_LEAST_AGREEMENT = 0.1


class GrowthLimits(NamedTuple):
    step: float  # mm
    least_cosine: float
    min_fa: float
    least_steps: int
    most_steps: int


class _Group(NamedTuple):
    """Streamline n has the ends 2n, which grows up its trail, and 2n + 1, which grows down."""

    trails: Array  # (streamline, row, 3): places, with the seed in the middle row
    visited: Array  # (streamline,): region bits
    tips: Array  # (end,): rows
    places: Array  # (end, 3): of the tips
    headings: Array  # (end, 3): in world axes
    aims: Array  # (end, 3): each stage's result
    growing: Array  # (end,): a list of ends


@helper
def _start(field: FibreField, limits: GrowthLimits, seeds: Array, group: _Group) -> int:
    """Point each seed's first end along its voxel's highest peak. Returns how many can grow."""
    count = 0
    for line in range(len(seeds)):
        place = seeds[line, 0], seeds[line, 1], seeds[line, 2]
        voxel = nearest_voxel(field.shape, place)
        group.tips[2 * line] = group.tips[2 * line + 1] = limits.most_steps
        group.visited[line] = field.regions[voxel]
        if field.rows[voxel] and interpolate(field.fa, field.shape, place) >= limits.min_fa:
            for axis in range(3):
                group.trails[line, limits.most_steps, axis] = place[axis]
                group.places[2 * line, axis] = group.places[2 * line + 1, axis] = place[axis]
                group.headings[2 * line, axis] = field.peaks[field.rows[voxel], axis, 0]
            group.growing[count] = 2 * line
            count += 1
    return count


@helper
def _steer(field: FibreField, limits: GrowthLimits, group: _Group, count: int) -> None:
    """Aim each growing end along the peaks, or at NaN if it must stop."""
    shape, _, to_place, rows, peaks = field[:5]
    _, _, _, places, headings, aims, growing = group
    # Reading the peaks half a step ahead keeps a streamline from drifting out of a bend.
    half = 0.5 * limits.step
    for n in range(count):
        end = growing[n]
        x, y, z = transform(to_place, (headings[end, 0], headings[end, 1], headings[end, 2]), 0.0)
        aims[end, 0] = places[end, 0] + half * x
        aims[end, 1] = places[end, 1] + half * y
        aims[end, 2] = places[end, 2] + half * z
    for n in range(count):
        end = growing[n]
        place = aims[end, 0], aims[end, 1], aims[end, 2]
        heading = headings[end, 0], headings[end, 1], headings[end, 2]
        aims[end, 0] = np.nan
        if in_image(shape, place):
            aim, _, agreement = blend_peaks(rows, peaks, shape, place, heading, limits.least_cosine)
            if agreement >= _LEAST_AGREEMENT:
                aims[end, 0], aims[end, 1], aims[end, 2] = aim
    for n in range(count):
        end = growing[n]
        x, y, z = aims[end, 0], aims[end, 1], aims[end, 2]
        scale = 1 / math.sqrt(x * x + y * y + z * z)
        aims[end, 0], aims[end, 1], aims[end, 2] = scale * x, scale * y, scale * z


@helper
def _advance(field: FibreField, limits: GrowthLimits, group: _Group, count: int) -> int:
    """Move each growing end a step along its aim, where it may go. Returns how many moved."""
    shape, _, to_place, _, _, fa, regions = field[:7]
    trails, visited, tips, places, headings, aims, growing = group
    step, moved = limits.step, 0
    for n in range(count):
        end = growing[n]
        line, aim = end >> np.uint32(1), (aims[end, 0], aims[end, 1], aims[end, 2])
        x, y, z = transform(to_place, aim, 0.0)
        place = places[end, 0] + step * x, places[end, 1] + step * y, places[end, 2] + step * z
        full = tips[line + line] - tips[end | np.uint32(1)] >= limits.most_steps
        if full or visited[line] & EXCLUDED or not in_image(shape, place):
            continue
        region = regions[nearest_voxel(shape, place)]
        if region & OUTSIDE:
            continue
        if region & NEAR_LOW_FA and interpolate(fa, shape, place) < limits.min_fa:
            continue
        visited[line] |= region
        tips[end] += -1 if end & 1 else 1
        tip = np.uint64(tips[end])
        trails[line, tip, 0], trails[line, tip, 1], trails[line, tip, 2] = place
        places[end, 0], places[end, 1], places[end, 2] = place
        headings[end, 0], headings[end, 1], headings[end, 2] = aim
        growing[moved] = end
        moved += 1
    return moved


@helper
def _keep(
    field: FibreField, limits: GrowthLimits, group: _Group, points: Array, lengths: Array
) -> int:
    """Write out, in world millimetres, the streamlines that qualify. Returns how many points."""
    to_world, trails, written = field.to_world, group.trails, 0
    for line in range(len(lengths)):
        last, first = group.tips[2 * line], group.tips[2 * line + 1]
        if (
            last - first >= limits.least_steps
            and group.visited[line] & ~NEAR_LOW_FA == field.required
        ):
            lengths[line] = last - first + 1
            for row in range(first, last + 1):
                place = trails[line, row, 0], trails[line, row, 1], trails[line, row, 2]
                world = transform(to_world, place, 1.0)
                points[written, 0], points[written, 1], points[written, 2] = world
                written += 1
    return written


@kernel
def _grow(
    field: FibreField,
    limits: GrowthLimits,
    seeds: Array,
    group: _Group,
    points: Array,
    lengths: Array,
) -> None:
    written = 0
    for first in range(0, len(seeds), _GROUP):
        count = started = _start(field, limits, seeds[first : first + _GROUP], group)
        forward = group.growing[:started].copy()
        while count:
            _steer(field, limits, group, count)
            count = _advance(field, limits, group, count)
            # The second ends set out opposite the first step, so there is no kink at the seed.
            # Then both ends grow in turn, and the greatest length cuts them alike.
            for n in range(started):
                for axis in range(3):
                    group.headings[forward[n] + 1, axis] = -group.headings[forward[n], axis]
                group.growing[count + n] = forward[n] + 1
            count, started = count + started, 0
        written += _keep(field, limits, group, points[written:], lengths[first : first + _GROUP])


@kernel
def _reorder(points: Array, starts: Array, lengths: Array) -> Array:
    """Runs of points, one after another."""
    source, target = points.reshape(-1), np.empty(3 * lengths.sum(), np.float32)
    written = 0
    for line in range(len(starts)):
        run, place = source[3 * starts[line] :], target[written:]
        for n in range(3 * lengths[line]):
            place[n] = run[n]
        written += 3 * lengths[line]
    return target.reshape(-1, 3)


def grow(field: FibreField, limits: GrowthLimits, seeds: Array) -> tuple[Array, Array]:
    """From (seed, 3) places: the streamlines' (point, 3), and each seed's number of points."""
    size = min(_GROUP, len(seeds))
    places, headings, aims = np.empty((3, 2 * size, 3))
    group = _Group(
        np.empty((size, 2 * limits.most_steps + 1, 3)),
        np.empty(size, np.int64),
        np.empty(2 * size, np.int64),
        places,
        headings,
        aims,
        np.empty(2 * size, np.uint32),  # Unsigned, to spare numba's checks for negative indices.
    )
    points = np.empty((len(seeds) * (limits.most_steps + 1), 3), np.float32)
    lengths = np.zeros(len(seeds), np.int64)
    # Neighbouring seeds read the same peaks, and finding those in the cache saves a third.
    order = np.lexsort((seeds // 4).T)
    _grow(field, limits, seeds[order], group, points, lengths)
    back = np.argsort(order)
    return _reorder(points, (np.cumsum(lengths) - lengths)[back], lengths[back]), lengths[back]
