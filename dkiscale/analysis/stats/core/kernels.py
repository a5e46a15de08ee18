"""The loops that run for every draw: t values from sums over scans, and their TFCE."""

import numpy as np

from dkiscale.base.jit import helper, inlined, kernel
from dkiscale.base.types import Array
from dkiscale.math.lanes import LANES, load, load_span, maximum, splat, sqrt, store, store_span

# Draws are made this many at a time, so that every matrix product has the same shape.
BATCH = 32
_DIGIT_BITS = 11
_DIGITS = 3
# As a share of the variance before the refit. Below it, float32 has no digits left.
_LEAST_VARIANCE = 1e-6


@kernel
def drawn_t(
    sums: Array, crossed: Array, pattern: Array, inverse: Array, meat: Array, t: Array, first: int
) -> None:
    """Write a batch of draws' t values into t[:, first:], which is (BATCH, voxel).

    `sums` and `crossed` are (voxel, column x BATCH); `inverse` and `meat` are (pattern, column,
    column). With b = inverse @ sums, t = b[-1] / sqrt(1 + b @ (meat @ b - 2 crossed)).
    """
    columns = inverse.shape[1]
    b, found = np.empty((columns, LANES)), np.empty((len(sums), BATCH), np.float32)
    for voxel in range(len(sums)):
        own = pattern[voxel]
        for draw in range(0, BATCH, LANES):  # Here the lanes are draws.
            for j in range(columns):
                total = splat(0.0)
                for k in range(columns):
                    total += inverse[own, j, k] * load_span(sums, voxel, k * BATCH + draw)
                store(b, j, total)
            variance = splat(1.0)
            for j in range(columns):
                total = -2.0 * load_span(crossed, voxel, j * BATCH + draw)
                for k in range(columns):
                    total += meat[own, j, k] * load(b, k)
                variance += total * load(b, j)
            error = sqrt(maximum(variance, _LEAST_VARIANCE))
            store_span(found, voxel, draw, load(b, columns - 1) / error)
    for draw in range(BATCH):
        row = t[draw, first:]
        for voxel in range(len(sums)):
            row[voxel] = found[voxel, draw]


@inlined
def _digit(key: np.uint64, place: int) -> np.uint64:
    return (key >> np.uint64(32 + place * _DIGIT_BITS)) & np.uint64(2**_DIGIT_BITS - 1)


@helper
def _sort(bits: Array, places: Array, keys: Array, spare: Array, starts: Array) -> None:
    """A radix sort into `keys`: negative values, then positive, each by falling size.

    A key has a float32's inverted bits in its upper half, and the voxel's place in its lower.
    `starts` is room for each digit's counts, and must be zero.
    """
    for voxel in range(len(bits)):
        key = np.uint64(~bits[voxel]) << np.uint64(32) | np.uint64(places[voxel])
        spare[voxel] = key
        for place in range(_DIGITS):
            starts[place, _digit(key, place)] += 1
    for place in range(_DIGITS):
        total = 0
        for digit in range(2**_DIGIT_BITS):
            count = starts[place, digit]
            starts[place, digit] = total
            total += count
        source, target = (keys, spare) if place % 2 else (spare, keys)
        for key in source:
            slot = starts[place, _digit(key, place)]
            target[slot] = key
            starts[place, _digit(key, place)] = slot + 1


@inlined
def _root(parent: Array, cluster: np.uint32) -> np.uint32:
    while parent[cluster] != cluster:
        parent[cluster] = parent[parent[cluster]]
        cluster = parent[cluster]
    return cluster


@helper
def _grow(order: Array, steps: Array, image: Array, room: Array) -> None:
    """Add the voxels at the places in `order` to an empty image, merging clusters as they touch.

    The first rows of `room` get each one's cluster's extent once it has joined, and its follower:
    the next voxel to join that cluster, or len(order). Cluster 0 stands for no cluster.
    """
    count, none = len(order), np.uint32(0)
    extent, follower, parent, size, latest = room[0], room[1], room[2], room[3], room[4]
    parent[0] = clusters = 0
    i, j, k = steps[0], steps[1], steps[2]
    for rank in range(count):
        at = np.uint64(order[rank])
        around = (
            parent[image[at - i]],
            parent[image[at + i]],
            parent[image[at - j]],
            parent[image[at + j]],
            parent[image[at - k]],
            parent[image[at + k]],
        )
        own = max(around)
        # Most voxels touch one cluster. Finding that out without a branch for each neighbour
        # spares the processor most of its wrong guesses.
        several = False
        for other in around:
            several |= (other != none) & (other != own)
        if own == none:
            clusters += 1
            own = np.uint32(clusters)
            parent[own], size[own] = own, 0
        else:
            own = _root(parent, own)
            follower[latest[own]] = rank
        if several:
            for neighbour in around:
                other = _root(parent, neighbour)
                if (other != none) & (other != own):
                    follower[latest[other]] = rank
                    if size[other] > size[own]:
                        own, other = other, own
                    parent[other] = own
                    size[own] += size[other]
        image[at], latest[own] = own, rank
        size[own] += 1
        extent[rank], follower[rank] = size[own], count


@kernel
def enhance(t: Array, places: Array, steps: Array, scores: Array) -> Array:
    """The largest TFCE of each row of t, which is (draw, voxel) and finite, over both signs.

    TFCE is the integral of sqrt(extent) h^2 dh from 0 to |t| (Smith and Nichols 2009). An extent
    changes only when a voxel joins, so the integral is a sum, and exact. `places` are the voxels'
    flat indices, in rising order, in an image with an empty border and these three `steps`.
    Unless `scores` is empty, it is that image, and gets the last row's TFCE.
    """
    voxels = len(places)
    keys, spare = np.empty(voxels, np.uint64), np.empty(voxels, np.uint64)
    order, bits = np.empty(voxels, np.uint32), np.empty(voxels, np.uint32)
    room = np.empty((5, voxels + 1), np.uint32)
    extent, follower = room[0], room[1]
    image = np.empty(np.int64(places[-1]) + np.int64(steps[2]) + 1, np.uint32)
    heights, volume, score = bits.view(np.float32), np.empty(voxels + 1), np.empty(voxels + 1)
    largest = np.zeros(len(t))
    for draw in range(len(t)):
        starts = np.zeros((_DIGITS, 2**_DIGIT_BITS), np.uint32)
        _sort(t[draw].view(np.uint32), places, keys, spare, starts)
        negative = 0
        for rank in range(voxels):
            order[rank], bits[rank] = keys[rank], ~(keys[rank] >> np.uint64(32))
            negative += bits[rank] >> 31
        top = 0.0
        for start, stop in ((0, negative), (negative, voxels)):
            image[:] = 0
            _grow(order[start:stop], steps, image, room)
            volume[stop - start] = score[stop - start] = 0
            for rank in range(stop - start - 1, -1, -1):
                height, below = abs(np.float64(heights[start + rank])), follower[rank]
                volume[rank] = height * height * height * (1 / 3)
                gain = np.sqrt(np.float64(extent[rank])) * (volume[rank] - volume[below])
                score[rank] = score[below] + gain
                top = max(top, score[rank])
            for rank in range((stop - start) * (len(scores) > 0)):
                scores[order[start + rank]] = score[rank]
        largest[draw] = top
    return largest
