"""Slices of an image as an anatomist expects them, however its voxels are stored.

Views are neurological: the subject's left is on the left, and sagittal views face right. An
oblique image is cut along its own axes, the nearest to the world's, and is not interpolated.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.orientations import io_orientation

from dkiscale.base.types import Array
from dkiscale.dataset.grid import Grid

PLANES = ("sagittal", "coronal", "axial")  # by the world axis that each is perpendicular to
_EDGES = ("PAS", "LRS", "LRA")  # what lies to the left, to the right and above


@dataclass(frozen=True)
class View:
    plane: str
    selection: tuple[Any, ...]  # indexes (i, j, k), leaving two axes that run along RAS+
    rows_first: bool  # whether the first of those two is the upright one
    millimetres: tuple[float, float]  # width and height
    position: float  # of its centre along the plane's normal, in world millimetres

    @property
    def edges(self) -> str:
        return _EDGES[PLANES.index(self.plane)]

    @property
    def caption(self) -> str:
        return f"{'xyz'[PLANES.index(self.plane)]} = {round(self.position)} mm"

    def orient(self, selected: Array) -> Array:
        """(row, column, ...) from what `selection` picks, the top row first."""
        return (selected if self.rows_first else selected.swapaxes(0, 1))[::-1]

    def cut(self, image: Array) -> Array:
        return self.orient(image[self.selection])


class Slicer:
    """Makes views of the box that holds a mask."""

    def __init__(self, grid: Grid, mask: Array) -> None:
        self._grid = grid
        orientation = io_orientation(grid.affine)
        self._axes = np.argsort(orientation[:, 0]).tolist()  # the image axis of x, y and z
        self._reversed = orientation[:, 1] < 0
        self._spans = []
        for axis, size in enumerate(grid.shape):
            used = np.flatnonzero(mask.any(axis=tuple({0, 1, 2} - {axis})))
            self._spans.append(range(used[0], used[-1] + 1) if len(used) else range(size))

    def depth(self, plane: str) -> int:
        """How many slices of this plane the box has."""
        return len(self._spans[self._axes[PLANES.index(plane)]])

    def main_plane(self) -> str:
        """Axial, unless the image is a thin slab in another plane."""
        thinnest = min(PLANES, key=self.depth)
        return thinnest if 4 * self.depth(thinnest) < self.depth("axial") else "axial"

    def spread(self, plane: str, count: int, step: int = 1) -> list[View]:
        """Up to `count` evenly spaced views, showing every `step`th voxel."""
        axis = self._axes[PLANES.index(plane)]
        span = self._spans[axis][:: -1 if self._reversed[axis] else 1]
        count = min(count, len(span))
        places = (np.arange(count) + 0.5) * len(span) / count
        return [self._view(plane, span[int(place)], step) for place in places]

    def across_k(self, index: int, step: int = 1) -> View:
        """One of the image's own slices."""
        return self._view(PLANES[self._axes.index(2)], index, step)

    def _view(self, plane: str, index: int, step: int) -> View:
        normal = PLANES.index(plane)
        across, up = (axis for world, axis in enumerate(self._axes) if world != normal)
        selection: list[Any] = [index] * 3
        centre = np.array([index, index, index, 1.0])
        for axis in (across, up):
            span = self._spans[axis][:: -step if self._reversed[axis] else step]
            selection[axis] = slice(span.start, span.stop if span.stop >= 0 else None, span.step)
            centre[axis] = (span[0] + span[-1]) / 2
        width, height = (len(self._spans[a]) * self._grid.voxel_size[a] for a in (across, up))
        position = (self._grid.affine @ centre)[normal]
        return View(plane, tuple(selection), up < across, (width, height), position)
