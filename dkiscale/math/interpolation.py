"""Reading an image between its voxels. Places are (n, 3) fractional voxel indices.

As in ITK, an image reaches half a voxel beyond its outermost centres. Voxels are numbered as NIfTI
stores them, with i changing fastest.
"""

from dataclasses import dataclass

import numpy as np

from dkiscale.base.jit import inlined, kernel
from dkiscale.base.types import Array

Triple = tuple[int, ...]
BEYOND = -1  # the number of no voxel


@inlined
def _nearest(shape: Triple, x: float, y: float, z: float) -> int:
    if -0.5 <= x < shape[0] - 0.5 and -0.5 <= y < shape[1] - 0.5 and -0.5 <= z < shape[2] - 0.5:
        # Adding a half can round up to the size itself.
        i, j = min(int(x + 0.5), shape[0] - 1), min(int(y + 0.5), shape[1] - 1)
        return i + shape[0] * (j + shape[1] * min(int(z + 0.5), shape[2] - 1))
    return BEYOND


@inlined
def _between(place: float, size: int, stride: int) -> tuple[tuple[int, int], tuple[float, float]]:
    """Along one axis, the offsets of the two voxels around a place, and their weights."""
    place = min(place, size - 1.0) if place > 0 else 0.0
    low = int(place)
    return (low * stride, min(low + 1, size - 1) * stride), (1 - (place - low), place - low)


@inlined
def _row(matrix: Array, row: int, x: float, y: float, z: float) -> float:
    return matrix[row, 0] * x + matrix[row, 1] * y + matrix[row, 2] * z + matrix[row, 3]


@kernel
def _transform(matrix: Array, points: Array) -> None:
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        for axis in range(3):
            points[n, axis] = _row(matrix, axis, x, y, z)


@kernel
def _displace(
    moves: Array, shape: Triple, strides: Triple, to_voxels: Array, ends: bool, points: Array
) -> None:
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        x, y, z = (
            _row(to_voxels, 0, x, y, z),
            _row(to_voxels, 1, x, y, z),
            _row(to_voxels, 2, x, y, z),
        )
        if ends and _nearest(shape, x, y, z) == BEYOND:
            continue
        i, along_i = _between(x, shape[0], strides[0])
        j, along_j = _between(y, shape[1], strides[1])
        k, along_k = _between(z, shape[2], strides[2])
        x = y = z = 0.0
        for c in range(8):
            at = i[c & 1] + j[c >> 1 & 1] + k[c >> 2]
            weight = along_i[c & 1] * along_j[c >> 1 & 1] * along_k[c >> 2]
            x += weight * moves[np.uint64(at)]
            y += weight * moves[np.uint64(at + strides[3])]
            z += weight * moves[np.uint64(at + 2 * strides[3])]
        points[n, 0] += x
        points[n, 1] += y
        points[n, 2] += z


@kernel
def _number(shape: Triple, places: Array, out: Array) -> None:
    for n in range(len(places)):
        out[n] = _nearest(shape, places[n, 0], places[n, 1], places[n, 2])


@kernel
def _interpolate(values: Array, shape: Triple, corner: Triple, places: Array, out: Array) -> None:
    for n in range(len(places)):
        x, y, z = places[n, 0] - corner[0], places[n, 1] - corner[1], places[n, 2] - corner[2]
        nearest = _nearest(shape, x, y, z)
        if nearest == BEYOND or not np.isfinite(values[nearest]):
            out[n] = np.nan
            continue
        i, along_i = _between(x, shape[0], 1)
        j, along_j = _between(y, shape[1], shape[0])
        k, along_k = _between(z, shape[2], shape[0] * shape[1])
        total = weights = 0.0
        for c in range(8):
            value = values[np.uint64(i[c & 1] + j[c >> 1 & 1] + k[c >> 2])]
            if np.isfinite(value):
                weight = along_i[c & 1] * along_j[c >> 1 & 1] * along_k[c >> 2]
                total += weight * value
                weights += weight
        out[n] = total / weights


def voxel_indices(shape: Triple, slices: range | None = None) -> Array:
    """The places of an image's own voxels, or of those in some `slices` along k."""
    slices = range(shape[2]) if slices is None else slices
    places = np.empty((len(slices), shape[1], shape[0], 3))
    places[..., 0], places[..., 1] = np.arange(shape[0]), np.arange(shape[1])[:, None]
    places[..., 2] = np.array(slices)[:, None, None]
    return places.reshape(-1, 3)


def nearest_voxels(shape: Triple, places: Array) -> Array:
    numbers = np.empty(len(places), np.intp)
    _number(tuple(shape), places, numbers)
    return numbers


def nearest(image: Array, places: Array) -> Array:
    """0 beyond the image."""
    numbers = nearest_voxels(image.shape, places)
    values = image.ravel(order="F")[numbers]
    values[numbers == BEYOND] = 0
    return values


def linear(image: Array, places: Array, corner: Triple = (0, 0, 0)) -> Array:
    """Interpolate among finite values alone; NaN where the nearest voxel has none.

    Treating the rest as 0 would darken the edge of the brain, and as NaN would erode it.
    `corner` is the place of the image's first voxel.
    """
    kind = np.result_type(image, np.float32)
    values, out = np.require(image.ravel(order="F"), kind, "W"), np.empty(len(places), kind)
    _interpolate(values, image.shape, corner, places, out)
    return out


@dataclass(frozen=True, eq=False)
class Field:
    """Moves points by the displacements of an image."""

    displacements: Array  # (i, j, k, 3) float32, whole in memory with its axes in any order
    affine: Array  # its voxels to the points that it moves
    ends: bool  # ITK moves no point beyond a field; for FSL's, the edge is continued


Step = Array | Field  # An array is a (4, 4) affine.


def carried(points: Array, steps: list[Step]) -> Array:
    """(n, 3) points after each of the steps in turn."""
    points = np.array(points, np.float64, order="C")
    for step in steps:
        if isinstance(step, Field):
            moves, to_voxels = step.displacements, np.linalg.inv(step.affine)
            strides = tuple(stride // moves.itemsize for stride in moves.strides)
            _displace(moves.ravel("K"), moves.shape[:3], strides, to_voxels, step.ends, points)
        else:
            _transform(np.array(step, np.float64, order="C"), points)
    return points
