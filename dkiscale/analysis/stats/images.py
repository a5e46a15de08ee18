"""The tasks that read a cohort's images, and turn them from scan by scan to voxel by voxel.

A first pass counts the scans that have each voxel. A second saves the voxels that enough have, as
one (voxel, scan) *stack* for each few scans. A run of voxels is then one short read of each stack.
"""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from dkiscale.analysis.stats.core.linear import Design
from dkiscale.analysis.stats.core.observed import Observed, Tile, observe
from dkiscale.base.errors import InputError
from dkiscale.base.flags import FitFlag
from dkiscale.base.types import Array
from dkiscale.dataset.grid import SPACE
from dkiscale.io.files.location import Location, each
from dkiscale.io.store.stored import open_stored

_FWHM_IN_SDS = np.sqrt(8 * np.log(2))


@dataclass(frozen=True, eq=False)
class Scan:
    """A scan's store, or its part of a Dataset."""

    images: Location | xr.Dataset

    def read(self, name: str) -> tuple[Array, Array]:
        """A map, and where it has a value in tissue. Both are (k, j, i)."""
        if isinstance(self.images, Location):
            stored = open_stored(self.images)
            if name not in stored:
                cause, remedy = f"has lost its {name}.", "Run the command again."
                raise InputError("store-changed", self.images, cause, remedy)
            values, tissue = stored.read(name), stored.tissue
        else:
            wanted = self.images[[n for n in (name, "mask", "fit_flags") if n in self.images]]
            found = wanted.transpose(*SPACE).compute(scheduler="synchronous")
            flags = np.nan_to_num(found.get("fit_flags", 0)).astype(np.uint16)
            values = found[name].values
            tissue = (np.asarray(found.get("mask", 1)) > 0) & (flags & FitFlag.BACKGROUND == 0)
        return values.T, (np.isfinite(values) & tissue).T


def tally(name: str, scans: Sequence[Scan]) -> tuple[Array, Array]:
    """How many of the scans have each voxel, and their sum there. Both are (k, j, i)."""
    for number, scan in enumerate(scans):
        values, valid = scan.read(name)
        if not number:
            count, total = np.zeros(values.shape, np.int32), np.zeros(values.shape, np.float32)
        count += valid
        np.add(total, values, out=total, where=valid, casting="unsafe")
    return count, total


class Stack(NamedTuple):
    """A file of (voxel, scan) float32 values."""

    file: Location
    scans: int

    def read(self, voxels: range) -> Array:
        with self.file.open() as stream:
            stream.seek(4 * self.scans * voxels.start)
            content = stream.read(4 * self.scans * len(voxels))
        return np.frombuffer(content, np.float32).reshape(len(voxels), self.scans)


@dataclass(frozen=True, eq=False)
class Gathering:
    """`chosen` is (k, j, i). `widths` is the smoothing's full width, in voxels along i, j and k."""

    name: str
    chosen: Array
    widths: Array

    def _values(self, scan: Scan) -> Array:
        values, valid = scan.read(self.name)
        kept = valid[self.chosen]
        if not self.widths.any():
            return np.where(kept, values[self.chosen], np.nan)
        # Dividing by the smoothed mask makes each value a mean of the scan's own voxels.
        sds = self.widths[::-1] / _FWHM_IN_SDS
        total, weight = (
            ndimage.gaussian_filter(image.astype(np.float32), sds, mode="constant")[self.chosen]
            for image in (np.where(valid, values, 0), valid)
        )
        return total / np.where(kept, weight, np.nan)

    def save(self, work: tuple[Stack, Sequence[Scan]]) -> None:
        stack, scans = work
        values = np.empty((np.count_nonzero(self.chosen), len(scans)), np.float32)
        for number, scan in enumerate(scans):
            values[:, number] = self._values(scan)
        stack.file.write_chunk(values.reshape(-1).data.cast("B"))


@dataclass(frozen=True, eq=False)
class Tiling:
    stacks: Sequence[Stack]
    design: Design
    method: str

    def save(self, work: tuple[Location, range]) -> Observed:
        """Test a run of voxels, and keep its tile in a file."""
        file, voxels = work
        values = np.hstack(list(each(lambda stack: stack.read(voxels), self.stacks, file)))
        observed, tile = observe(values, self.design, self.method)
        content = io.BytesIO()
        for array in tile:
            np.save(content, array)
        file.write_chunk(content.getbuffer())
        return observed


def read_tiles(files: Sequence[Location]) -> Iterator[Tile]:
    for file in files:
        with file.open() as stream:
            yield Tile(*(np.lib.format.read_array(stream) for _ in Tile._fields))


def cluster_means(labels: Array, stack: Stack) -> Array:
    """(cluster, scan) means, for each voxel's label from 1 up. NaN if a scan has none of one."""
    values, means = stack.read(range(len(labels))), []
    for label in range(1, labels.max() + 1):
        own = values[labels == label]
        counts = np.isfinite(own).sum(axis=0)
        means.append(np.nansum(own, axis=0, dtype=float) / np.where(counts, counts, np.nan))
    return np.array(means)
