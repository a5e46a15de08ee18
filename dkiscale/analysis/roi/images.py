"""A scan's images, read at some of their voxels."""

from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np
import xarray as xr

from dkiscale.base.progress import advance
from dkiscale.base.types import Array
from dkiscale.dataset.grid import SPACE
from dkiscale.dataset.masks import gather
from dkiscale.io.store.arrays import read_chunk
from dkiscale.io.store.stored import StoredScan

_Plan = list[tuple[tuple[int, ...], Array, Any]]


class Images(Protocol):
    @property
    def mask(self) -> Array: ...

    @property
    def flags(self) -> Array: ...

    def read(self, name: str) -> Array:
        """A whole image."""

    def at(self, chosen: Array, names: Iterable[str]) -> dict[str, Array]:
        """(..., voxel) values where an image of Booleans is true, in NIfTI's order."""


class Computed:
    """A Dataset's, made in one pass since they may share a fit."""

    def __init__(self, scan: xr.Dataset, names: Iterable[str], scheduler: str | None) -> None:
        wanted = [name for name in dict.fromkeys(["mask", "fit_flags", *names]) if name in scan]
        self._images = scan[wanted].transpose(*SPACE, ...).compute(scheduler=scheduler)
        self.mask = self.read("mask")
        self.flags = (
            self.read("fit_flags") if "fit_flags" in scan else np.zeros_like(self.mask, "u2")
        )

    def read(self, name: str) -> Array:
        return self._images[name].values

    def at(self, chosen: Array, names: Iterable[str]) -> dict[str, Array]:
        voxels = np.flatnonzero(chosen.T)
        return {name: gather(self.read(name), voxels) for name in names}


class InStore(StoredScan):
    """A store's, read chunk by chunk without Dask. Chunks that are not needed stay unread."""

    def _plan(self, chosen: Array, name: str) -> _Plan:
        """Each chunk's index, its chosen voxels, and their places among all the chosen."""
        array, plan = self.arrays[name], []
        for index in array.indices():
            region = array.region(index)[:3]
            if len(voxels := np.flatnonzero(chosen[region].T)):
                plan.append((index[:3], voxels, region))
        if array.chunk_shape[:2] == array.shape[:2]:  # Slabs follow one another.
            ends = np.cumsum([len(voxels) for _, voxels, _ in plan])
            return [
                (i, v, slice(end - len(v), end)) for (i, v, _), end in zip(plan, ends, strict=True)
            ]
        ranks = (np.cumsum(chosen.T) - 1).reshape(chosen.shape, order="F")
        return [(index, voxels, gather(ranks[region], voxels)) for index, voxels, region in plan]

    def at(self, chosen: Array, names: Iterable[str]) -> dict[str, Array]:
        plans: dict[tuple[int, ...], _Plan] = {}
        found, count = {}, np.count_nonzero(chosen)
        for name in names:
            array, checksums = self.arrays[name], self.manifest.checksums[name]
            if (cut := array.chunk_shape[:3]) not in plans:
                plans[cut] = self._plan(chosen, name)
            found[name] = np.empty((*array.shape[3:], count), array.dtype)
            for first, voxels, places in plans[cut]:
                index = first + (0,) * (len(array.shape) - 3)
                block = read_chunk(self.place, array, index, checksums[index])
                found[name][..., places] = gather(block, voxels)
            advance()
        return found
