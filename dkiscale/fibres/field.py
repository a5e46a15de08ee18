"""What a streamline can see from anywhere in the image: peaks, FA, regions and maps.

Images have a border one voxel wide, so that interpolation needs no check at the edge, and are
flattened. A *place* is a position in their voxel coordinates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dkiscale.base.jit import inlined
from dkiscale.base.types import Array
from dkiscale.fibres.nearest import SLOTS, sum_nearest
from dkiscale.fibres.peaks import MOST_PEAKS, PROFILES, search_peaks
from dkiscale.fibres.profiles import PK, heights_along
from dkiscale.maps.diffusion import fa
from dkiscale.maps.eigenframe import eigensystem
from dkiscale.maps.voxels import Voxels

Triple = tuple[float, float, float]
Eight = tuple[float, ...]

# Bits of a voxel's region code. Each region to include has one of the bits above these.
OUTSIDE, EXCLUDED, NEAR_LOW_FA = 1, 2, 4
MOST_REGIONS = 28


class FibreField(NamedTuple):
    shape: tuple[int, int, int]  # with the border
    to_world: Array  # (4, 4)
    to_place: Array  # (4, 4)
    rows: Array  # each voxel's row of `peaks`; row 0 is for those with none to follow
    peaks: Array  # (row, 4, slot): as `guides`, transposed
    fa: Array  # NaN outside the mask and where the fit failed
    regions: Array
    required: int  # the region bits that a streamline must collect
    seeds: Array  # the voxels to start in
    maps: Array  # (map, voxel)


def fibres_to_follow(variables: dict[str, Array], method: str, with_pk: bool) -> dict[str, Array]:
    """`fa`, and `guides`: (peak, 4, voxel), a unit vector and pK about it, or zeros."""
    voxels = Voxels(variables)
    eigen = voxels.shared(eigensystem)
    guides = np.zeros((MOST_PEAKS, 4, eigen.values.shape[1]))
    if method == "tensor":
        guides[0, :3] = np.where(eigen.vectors[2] < 0, -1, 1) * eigen.vectors[:3]
        guides[0, :3, ~(eigen.values[0] > eigen.values[1] * 1.001)] = 0.0  # No one axis leads.
    else:
        guides[:, :3] = np.nan_to_num(search_peaks(voxels, PROFILES[method]).axes)
    if with_pk:
        guides[:, 3] = np.nan_to_num(heights_along(voxels, guides[:, :3], PK), posinf=0, neginf=0)
    return {"guides": guides, "fa": voxels.shared(fa)}


def _bordered(image: Array, fill: float, dtype: type) -> Array:
    whole: Array = np.full(np.add(image.shape, 2), fill, dtype)
    whole[1:-1, 1:-1, 1:-1] = image
    return whole.ravel()


def _dilated(region: Array) -> Array:
    """The region and the 26 neighbours of each of its voxels."""
    for _ in range(3):
        grown = region.copy()
        grown[1:] |= region[:-1]
        grown[:-1] |= region[1:]
        region = grown.transpose(1, 2, 0)
    return region


def build_field(
    affine: Array,
    guides: Array,
    anisotropy: Array,
    min_fa: float,
    seeds: Array,
    exclude: Sequence[Array],
    include: Sequence[Array],
    maps: Sequence[Array],
) -> FibreField:
    """From (i, j, k, ...) images. Voxels under `min_fa` lend their peaks to no streamline."""
    guiding = (anisotropy >= min_fa) & guides[..., 0, :3].any(axis=-1)
    rows = np.cumsum(guiding, dtype=np.uint32).reshape(guiding.shape) * guiding
    peaks = np.zeros((guiding.sum() + 1, 4, SLOTS), np.float32)
    peaks[1:, :, :MOST_PEAKS] = guides[guiding].swapaxes(1, 2)
    regions = np.where(np.isnan(anisotropy), np.int32(OUTSIDE), np.int32(0))
    regions[_dilated(anisotropy < min_fa)] |= NEAR_LOW_FA
    bits = [8 << number for number in range(len(include))]
    for bit, region in zip([EXCLUDED] * len(exclude) + bits, [*exclude, *include], strict=True):
        regions[region] |= bit
    to_world = affine.copy()
    to_world[:, 3] = affine @ [-1, -1, -1, 1]
    ni, nj, nk = (size + 2 for size in guiding.shape)
    sampled = np.array([_bordered(image, np.nan, np.float32) for image in maps], np.float32)
    return FibreField(
        (ni, nj, nk),
        to_world,
        np.linalg.inv(to_world),
        _bordered(rows, 0, np.uint32),
        peaks,
        _bordered(anisotropy, np.nan, np.float32),
        _bordered(regions, OUTSIDE, np.int32),
        sum(bits),
        np.flatnonzero(_bordered(seeds, False, bool)),
        sampled.reshape(len(maps), ni * nj * nk),
    )


@inlined
def transform(matrix: Array, v: Triple, shift: float) -> Triple:
    """Apply an affine to a point (`shift` 1) or to a direction (0)."""
    return (
        matrix[0, 0] * v[0] + matrix[0, 1] * v[1] + matrix[0, 2] * v[2] + shift * matrix[0, 3],
        matrix[1, 0] * v[0] + matrix[1, 1] * v[1] + matrix[1, 2] * v[2] + shift * matrix[1, 3],
        matrix[2, 0] * v[0] + matrix[2, 1] * v[1] + matrix[2, 2] * v[2] + shift * matrix[2, 3],
    )


@inlined
def in_image(shape: tuple[int, int, int], place: Triple) -> bool:
    x, y, z = place
    return 0.5 <= x < shape[0] - 1.5 and 0.5 <= y < shape[1] - 1.5 and 0.5 <= z < shape[2] - 1.5


@inlined
def nearest_voxel(shape: tuple[int, int, int], place: Triple) -> int:
    return (int(place[0] + 0.5) * shape[1] + int(place[1] + 0.5)) * shape[2] + int(place[2] + 0.5)


@inlined
def _around(image: Array, shape: tuple[int, int, int], place: Triple) -> tuple[Eight, Triple]:
    """The values of the eight voxels around a place, and its offset from the first of them."""
    i, j, k = int(place[0]), int(place[1]), int(place[2])
    # Unsigned indices spare numba's checks for counting from the end.
    dk, dj, di = np.uint64(1), np.uint64(shape[2]), np.uint64(shape[1] * shape[2])
    near = np.uint64((i * shape[1] + j) * shape[2] + k)
    far = near + di
    values = (
        image[near], image[near + dk], image[near + dj], image[near + dj + dk],
        image[far], image[far + dk], image[far + dj], image[far + dj + dk],
    )  # fmt: skip
    return values, (place[0] - i, place[1] - j, place[2] - k)


@inlined
def interpolate(image: Array, shape: tuple[int, int, int], place: Triple) -> float:
    """Trilinear, among the voxels that have a value."""
    values, (x, y, z) = _around(image, shape, place)
    a, b, c, d = (1 - y) * (1 - z), (1 - y) * z, y * (1 - z), y * z
    weights = a - a * x, b - b * x, c - c * x, d - d * x, a * x, b * x, c * x, d * x
    total = used = 0.0
    for corner in range(8):
        if values[corner] == values[corner]:
            total += weights[corner] * values[corner]
            used += weights[corner]
    return total / used


@inlined
def blend_peaks(
    rows: Array,
    peaks: Array,
    shape: tuple[int, int, int],
    place: Triple,
    heading: Triple,
    least_cosine: float,
) -> tuple[Triple, float, float]:
    """Interpolate, from each voxel around, the peak nearest the heading, if it is near enough.

    Returns their summed direction, their mean pK, and their share of the weight of the voxels
    that have peaks.
    """
    corners, offsets = _around(rows, shape, place)
    least = max(least_cosine, 1e-20)
    x, y, z, pk, used, offered = sum_nearest(peaks, corners, offsets, heading, least)
    return (x, y, z), pk / used, used / offered
