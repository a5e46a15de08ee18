"""The noise in a region's mean, which averages out slowly if neighbours share theirs."""

import numpy as np

from dkiscale.base.jit import helper, inlined, kernel
from dkiscale.base.types import Array

# An estimator's voxels share their noise with so many others, in a square within their slice.
_AROUND = 8


@inlined
def _shares(own: float, pooled: float, in_plane: float) -> tuple[float, float]:
    """The parts of the pooled error that come from the voxel itself, and from those around it.

    They are such that with independent noise they make up its own error.
    """
    # Neighbours cannot average out the noise that they share.
    square = own * own + in_plane * max(pooled * pooled - own * own, 0.0)
    whole = min(max(pooled * pooled, square), (_AROUND + 1) * square)
    pooled = np.sqrt(whole)
    lent = (pooled - np.sqrt(((_AROUND + 1) * square - whole) / _AROUND)) * _AROUND / (_AROUND + 1)
    return pooled - lent, lent


@helper
def _spread(source: Array, target: Array, margin: int, stride: int, shares: Array) -> None:
    """Filter along one axis of a flat box, with `shares` at distances of 1, 2 and so on."""
    end = len(source) - margin
    middle, out = source[margin:end], target[margin:end]
    for n in range(len(out)):
        out[n] = middle[n]
    for lag in range(len(shares)):
        step, share = (lag + 1) * stride, shares[lag]
        before, after = source[margin - step : end - step], source[margin + step : end + step]
        for n in range(len(out)):
            out[n] += share * (before[n] + after[n])


@kernel
def _variances(
    cells: Array,
    errors: tuple[Array, Array],
    weights: Array,
    sharing: tuple[Array, ...],
    in_plane: float,
    box: tuple[int, int, int],
    work: Array,
    out: Array,
) -> None:
    (own, pooled), (along_i, along_j, along_k, square), (row, area, margin) = errors, sharing, box
    kept, lent, noise, first, second = work[0], work[1], work[2], work[3], work[4]
    for m in range(len(out)):
        for n in range(len(cells)):
            mine, theirs = _shares(np.float64(own[m, n]), np.float64(pooled[m, n]), in_plane)
            lent[cells[n]] = weights[m, n] * theirs / _AROUND
            kept[cells[n]] = weights[m, n] * (mine - theirs / _AROUND)
        _spread(lent, first, margin, 1, square)
        _spread(first, noise, margin, row, square)
        for n in range(len(noise)):
            noise[n] += kept[n]
        _spread(noise, first, margin, 1, along_i)
        _spread(first, second, margin, row, along_j)
        _spread(second, first, margin, area, along_k)
        sums = np.zeros(row)
        for start in range(margin, len(noise) - margin, row):
            left, right = noise[start : start + row], first[start : start + row]
            for n in range(row):
                sums[n] += np.float64(left[n]) * right[n]
        out[m] = sums.sum()


def deviations_of_sums(
    places: Array, own: Array, pooled: Array, weights: Array, correlations: list[Array]
) -> Array:
    """For each map, the standard error of the weighted sum over the voxels at (3, voxel) `places`.

    The rest are (map, voxel) and finite. An estimator that draws on neighbours lowers each voxel's
    `own` error, but not that of a wide region's mean. That follows from the `pooled` errors.
    """
    places = places - places.min(axis=1, keepdims=True) + np.array([[1], [1], [0]])
    sizes = places.max(axis=1) + np.array([2, 2, 1])
    shares = [c[1:size].astype(np.float32) for c, size in zip(correlations, sizes, strict=True)]
    # Rows and slices end in blanks, so that a shift of the flat box mixes none with the next.
    row = int(sizes[0]) + len(shares[0])
    area = row * (int(sizes[1]) + len(shares[1]))
    margin = area * max(len(shares[2]), 1)
    cells = (margin + places[0] + row * places[1] + area * places[2]).astype(np.uint64)
    work, out = np.zeros((5, 2 * margin + area * sizes[2]), np.float32), np.empty(len(own))
    own, pooled, weights = (np.ascontiguousarray(a, np.float32) for a in (own, pooled, weights))
    in_plane = max(float(correlations[0][1] + correlations[1][1]), 0.0) / 2
    sharing = (*shares, np.ones(1, np.float32))
    _variances(cells, (own, pooled), weights, sharing, in_plane, (row, area, margin), work, out)
    return np.sqrt(np.maximum(out, 0))
