"""A fixed sample of a scan's voxels, from which the whole is judged in constant memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import dask
import dask.array as da
import numpy as np

from dkiscale.base.types import Array
from dkiscale.math.scheme import Scheme

_MOST_VOXELS, _LEAST_VOXELS, _MOST_VALUES = 4096, 512, 2**20
# Background is darker than these shares of the brightest baseline and of typical solid tissue's.
_SHARE_OF_BRIGHTEST, _SHARE_OF_SOLID = 0.15, 0.4
_MOST_AVERAGED = 32


def spread_places(shape: Sequence[int], count: int) -> Array:
    """(3, voxel): the indices of about so many voxels of an image, with i fastest."""
    voxels = math.prod(shape)
    # Steps of the golden ratio spread evenly, and never fall in with the length of a row.
    steps = np.arange(count) * (5**0.5 - 1) / 2 % 1 * voxels
    chosen = np.arange(voxels) if voxels <= count else np.unique(steps.astype(np.int64))
    return np.array(np.unravel_index(chosen, shape, order="F"))


def sample_places(shape: tuple[int, ...]) -> Array:
    """They depend on a scan's shape alone, so neither mask nor chunk size changes a verdict."""
    count = min(_MOST_VOXELS, max(_LEAST_VOXELS, _MOST_VALUES // shape[3]))
    return spread_places(shape[:3], count)


def finite_mean(volumes: Array) -> Array:
    """The mean along the first axis of the values that are finite; 0 where none is."""
    finite = np.isfinite(volumes)
    return np.sum(volumes, 0, np.float64, where=finite) / np.maximum(finite.sum(0), 1)


def bright_level(values: Array) -> float:
    """The 99th percentile of the positive values."""
    positive = values[values > 0]
    return float(np.percentile(positive, 99)) if len(positive) else math.inf


@dataclass(frozen=True, eq=False)
class Sample:
    values: Array  # (volume, voxel)
    scheme: Scheme
    blank: Array  # (volume,): the whole volume is zero or NaN

    @cached_property
    def reference(self) -> Array:
        """The volumes of the lowest shell that has any signal: as a rule, the baselines."""
        usable = ~self.blank | self.blank.all()
        return np.flatnonzero(usable & (self.scheme.shells == self.scheme.shells[usable].min()))

    @cached_property
    def baseline(self) -> Array:
        return finite_mean(self.values[self.reference])

    @cached_property
    def weighted(self) -> Array:
        """Volumes of the next shell, if any. Solid tissue is bright in them, and fluid is not."""
        shells = self.scheme.shells
        later = ~self.blank & (shells > shells[self.reference[0]])
        if not later.any():
            return self.reference
        return np.flatnonzero(later & (shells == shells[later].min()))[:_MOST_AVERAGED]

    @cached_property
    def tissue_threshold(self) -> float:
        """Beside a ventricle, white matter can be a tenth as bright as the brightest."""
        weighted = finite_mean(self.values[self.weighted])
        solid = self.baseline[weighted > 0.5 * bright_level(weighted)]
        typical = float(np.median(solid)) if len(solid) else math.inf
        return min(_SHARE_OF_BRIGHTEST * bright_level(self.baseline), _SHARE_OF_SOLID * typical)

    @cached_property
    def tissue(self) -> Array:
        """(volume, voxel): the sampled voxels that are not background."""
        return self.values[:, self.baseline > self.tissue_threshold]


def sample_of(signal: da.Array | Array, scheme: Scheme) -> Sample:
    """The sample of an (i, j, k, volume) scan in chunks or in memory, read in this process."""
    places = tuple(sample_places(signal.shape))
    if isinstance(signal, da.Array):
        values = signal.vindex[(*places, slice(None))].compute(scheduler=dask.get).T
    else:
        values = signal[places].T
    return Sample(values, scheme, ~(abs(values) > 0).any(axis=1))
