"""Deterministic tracking of a batch of seeds, and sampling maps along the result."""

from typing import NamedTuple

import numpy as np

from dkiscale.base.jit import kernel
from dkiscale.base.types import Array
from dkiscale.fibres.field import FibreField, blend_peaks, interpolate, transform
from dkiscale.fibres.growth import GrowthLimits, grow


class Batch(NamedTuple):
    points: Array  # (point, 3), float32, in world millimetres
    lengths: Array  # (streamline,): numbers of points
    seed_numbers: Array  # (streamline,)
    samples: Array  # (point, map), float32

    def first(self, count: int) -> "Batch":
        size = int(self.lengths[:count].sum())
        return Batch(
            self.points[:size], self.lengths[:count], self.seed_numbers[:count], self.samples[:size]
        )


@kernel
def _sample_map(field: FibreField, image: Array, points: Array, out: Array) -> None:
    for n in range(len(points)):
        place = transform(field.to_place, (points[n, 0], points[n, 1], points[n, 2]), 1.0)
        out[n] = interpolate(image, field.shape, place)


@kernel
def _sample_pk(field: FibreField, cosine: float, points: Array, lengths: Array, out: Array) -> None:
    """pK about the peaks within the largest angle of the streamline, or else about the nearest."""
    shape, _, to_place, rows, peaks = field[:5]
    first = 0
    for length in lengths:
        for n in range(first, first + length):
            place = transform(to_place, (points[n, 0], points[n, 1], points[n, 2]), 1.0)
            ahead, behind = min(n + 1, first + length - 1), max(n - 1, first)
            x, y = points[ahead, 0] - points[behind, 0], points[ahead, 1] - points[behind, 1]
            z = points[ahead, 2] - points[behind, 2]
            scale = 1.0 / np.sqrt(x * x + y * y + z * z)
            tangent = scale * x, scale * y, scale * z
            for least in (cosine, 0.0):
                out[n] = blend_peaks(rows, peaks, shape, place, tangent, least)[1]
                if out[n] == out[n]:
                    break
        first += length


def seed_places(field: FibreField, numbers: range, seed: int) -> Array:
    """(seed, 3), uniform over the seed voxels. Each depends only on its number and `seed`."""
    stream = np.random.PCG64(seed).advance(4 * numbers.start)
    draws = np.random.Generator(stream).random((len(numbers), 4))
    voxels = field.seeds[(draws[:, 0] * len(field.seeds)).astype(np.int64)]
    return np.stack(np.unravel_index(voxels, field.shape), axis=1) + 0.9999 * (draws[:, 1:] - 0.5)


def track_batch(
    field: FibreField, numbers: range, seed: int, limits: GrowthLimits, columns: Array
) -> Batch:
    """`columns` gives each sampled map's row in the field, or -1 for pK about the peak followed."""
    points, lengths = grow(field, limits, seed_places(field, numbers, seed))
    kept = np.flatnonzero(lengths)
    samples = np.empty((len(columns), len(points)), np.float32)
    for column, values in zip(columns, samples, strict=True):
        if column < 0:
            _sample_pk(field, limits.least_cosine, points, lengths, values)
        else:
            _sample_map(field, field.maps[column], points, values)
    return Batch(points, lengths[kept], kept + numbers.start, samples.T)
