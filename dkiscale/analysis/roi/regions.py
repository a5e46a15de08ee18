"""Regions as lists of a scan's voxels, and how an atlas's voxels come to lie on the scan's."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from dkiscale.analysis.resample.transforms import Chain
from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.dataset.grid import Grid, Turn
from dkiscale.io.nifti.header import NiftiImage
from dkiscale.math.interpolation import carried, voxel_indices


class Region(NamedTuple):
    label: int
    name: str  # empty, unless its file or array gave one
    voxels: Array  # their numbers in NIfTI's order, rising
    weights: Array | None = None  # if they differ; each is above 0

    def only(self, kept: Array) -> Self:
        weights = None if self.weights is None else self.weights[kept]
        return self._replace(voxels=self.voxels[kept], weights=weights)

    def places(self, shape: tuple[int, ...]) -> Array:
        """(3, voxel)"""
        rows = self.voxels // shape[0]
        slices = rows // shape[1]
        return np.stack([self.voxels - rows * shape[0], rows - slices * shape[1], slices])

    def eroded(self, layers: int, shape: tuple[int, ...]) -> Self:
        """A layer is the voxels that share a face with one outside. The image's edge is no edge
        of a region, or a slab of two slices would keep nothing.
        """
        from scipy.ndimage import binary_erosion

        if not len(self.voxels):
            return self
        places = self.places(shape)
        first = np.maximum(places.min(axis=1) - 1, 0)
        box = np.zeros(np.minimum(places.max(axis=1) + 2, shape) - first, bool)
        places -= first[:, None]
        box[*places] = True
        return self.only(binary_erosion(box, iterations=layers, border_value=1)[*places])


class Origin(NamedTuple):
    """Where an atlas, or one of its regions, came from."""

    grid: Grid | None  # None for a bare array, which lies on the scan's
    name: str
    image: NiftiImage | None = None


@dataclass
class Target:
    """A scan's grid, and the way from it to atlases."""

    grid: Grid
    scan: str
    chain: Chain | None  # None if no atlas may be resampled
    _last: tuple[object, Array] | None = field(default=None, init=False)

    def way_from(self, origin: Origin, shape: tuple[int, ...]) -> Turn | Array:
        """How to reorder the atlas's voxels, if they are the scan's; or else the places in it where
        the scan's voxels lie. `shape` is the atlas's.
        """
        grid = origin.grid
        if grid is None and shape != self.grid.shape:
            cause = f"{origin.name} has shape {shape}, but the scan has {self.grid.shape}."
            raise InputError("grid-mismatch", "", cause, "Give an array of that shape, or a file.")
        if not (self.chain and self.chain.steps):
            if grid is None or grid.matches(self.grid):
                return Turn(shape, (0, 1, 2), (1, 1, 1))
            if turn := grid.turn_onto(self.grid):
                return turn
        if grid is None:
            cause = f"{origin.name} has no affine, so it cannot be transformed."
            raise InputError("lost-grid", "", cause, "Give the atlas's file.")
        if self.chain is None:
            raise InputError(
                "grid-mismatch",
                origin.name,
                f"is on another grid than {self.scan}.\n  atlas: {grid}\n  scan: {self.grid}\n",
                "If both are in the same space, add --resample (resample=True in Python). If "
                "not, give the transforms from the atlas to the scan with --transform.",
            )
        self.chain.check_unit(origin.image)
        key = shape, grid.affine.tobytes()  # The masks of a folder mostly share one grid.
        if self._last is None or self._last[0] != key:
            steps = self.chain.between(self.grid, grid, origin.name)
            self._last = key, carried(voxel_indices(self.grid.shape), steps)
        return self._last[1]

    @property
    def has_resampled(self) -> bool:
        return self._last is not None


class Footprint(NamedTuple):
    """The voxels that lie in any of some regions. Maps are read at these alone."""

    image: Array
    ranks: Array  # by a voxel's number, its place among them

    @classmethod
    def of(cls, regions: Iterable[Array], shape: tuple[int, ...]) -> Self:
        """From each region's voxels."""
        chosen = np.zeros(math.prod(shape), bool)
        for voxels in regions:
            chosen[voxels] = True
        ranks, numbers = np.empty(len(chosen), np.intp), np.flatnonzero(chosen)
        ranks[numbers] = np.arange(len(numbers))
        return cls(chosen.reshape(shape, order="F"), ranks)

    def take(self, values: Array, voxels: Array) -> Array:
        """From (..., voxel) values at all of them, those at some."""
        return values.take(self.ranks.take(voxels, mode="clip"), axis=-1, mode="clip")
