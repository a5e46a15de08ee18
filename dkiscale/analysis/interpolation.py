"""Reading an image between its voxels. Places are (n, 3) fractional voxel indices.

As in ITK, an image reaches half a voxel beyond its outermost centres.
"""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy.ndimage import map_coordinates

from dkiscale.base.types import Array


def voxel_indices(shape: tuple[int, ...]) -> Array:
    """(voxel, 3), with k changing fastest."""
    return np.indices(shape, np.float64).reshape(3, -1).T


def is_inside(shape: tuple[int, ...], places: Array) -> Array:
    inside = (places >= -0.5) & (places < np.subtract(shape[:3], 0.5))
    return inside[:, 0] & inside[:, 1] & inside[:, 2]


def nearest(image: Array, places: Array) -> Array:
    """0 beyond the image."""
    inside = is_inside(image.shape, places)
    values = np.zeros(len(places), image.dtype)
    values[inside] = image[tuple(np.floor(places[inside] + 0.5).astype(np.intp).T)]
    return values


def linear(image: Array, places: Array) -> Array:
    """Beyond the image, the value at its edge."""
    return map_coordinates(image, places.T, np.float64, order=1, mode="nearest")


def linear_where_known(image: Array, places: Array) -> Array:
    """Interpolate among finite values alone; NaN where the nearest voxel has none.

    Treating the rest as 0 would darken the edge of the brain, and as NaN would erode it.
    """
    known = np.isfinite(image)
    weights = np.where(nearest(known, places), linear(known.view(np.uint8), places), np.nan)
    return linear(np.where(known, image, 0), places) / weights


@dataclass(frozen=True, eq=False)
class Field:
    """Moves points by the displacements of an image."""

    displacements: Array  # (i, j, k, 3)
    affine: Array  # its voxels to the points that it moves
    ends: bool  # ITK moves no point beyond a field; for FSL's, the edge is continued

    def __call__(self, points: Array) -> Array:
        places = apply_affine(np.linalg.inv(self.affine), points)
        moves = np.stack([linear(self.displacements[..., n], places) for n in range(3)], axis=1)
        if self.ends:
            moves[~is_inside(self.displacements.shape, places)] = 0
        return points + moves
