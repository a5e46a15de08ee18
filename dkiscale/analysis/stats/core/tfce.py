"""Threshold-free cluster enhancement of values at the voxels of a mask."""

from typing import NamedTuple, Self

import numpy as np

from dkiscale.analysis.stats.core.kernels import enhance
from dkiscale.base.types import Array


class Lattice(NamedTuple):
    """Which voxels share a face. They are in NIfTI's order: the first axis runs fastest."""

    places: Array
    steps: Array

    @classmethod
    def of(cls, mask: Array) -> Self:
        box = tuple(slice(axis.min(), axis.max() + 1) for axis in np.nonzero(mask))
        bordered = np.pad(mask[box], 1)
        steps = np.cumprod([1, *bordered.shape[:2]])
        return cls(np.flatnonzero(bordered.T).astype(np.uint32), steps.astype(np.uint64))

    def largest(self, t: Array) -> Array:
        """The largest TFCE in each row of a (draw, voxel) float32 array."""
        return enhance(t, self.places, self.steps, np.empty(0))

    def scores(self, t: Array) -> Array:
        """Each voxel's TFCE, without its sign."""
        image = np.zeros(self.places[-1] + 1)
        enhance(np.array([t], np.float32), self.places, self.steps, image)
        return image[self.places]
