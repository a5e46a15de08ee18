"""A finished store, read straight into NumPy one image at a time.

Summaries are made for every scan of a cohort, where building Dask graphs would cost more than
reading the maps.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dkiscale.base.flags import FitFlag
from dkiscale.base.types import Array, PathLike
from dkiscale.dataset.grid import SPACE, Grid, grid_of
from dkiscale.io.files.location import Location
from dkiscale.io.store.arrays import read_chunk
from dkiscale.io.store.format import Manifest, read_manifest
from dkiscale.io.store.reader import dataset_from, find_store
from dkiscale.math.scheme import Scheme


def _left_out(attrs: Mapping[str, Any]) -> list[int]:
    return list(attrs.get("options", {}).get("excluded_volumes", ()))


def volume_numbers(attrs: Mapping[str, Any], count: int) -> Array:
    """The place of each of a scan's volumes in the input, where --exclude counts."""
    left_out = _left_out(attrs)
    return np.setdiff1d(np.arange(count + len(left_out)), left_out)[:count]


class StoredScan:
    def __init__(self, place: Location, manifest: Manifest) -> None:
        self.place, self.manifest = place, manifest
        self.attrs, self.arrays = manifest.attrs, manifest.arrays

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    def read(self, name: str) -> Array:
        array = self.arrays[name]
        checksums = self.manifest.checksums[name]
        if len(checksums) == 1:
            return read_chunk(self.place, array, *next(iter(checksums.items())))
        whole = np.empty(array.shape, array.dtype, order="F")
        for index, checksum in checksums.items():
            whole[array.region(index)] = read_chunk(self.place, array, index, checksum)
        return whole

    @property
    def images(self) -> list[str]:
        return [name for name, array in self.arrays.items() if array.dims[:3] == SPACE]

    def is_scalar_image(self, name: str) -> bool:
        return name in self.arrays and self.arrays[name].dims == SPACE

    def in_tissue(self, image: Array) -> Array:
        """A scalar image's values in `tissue`."""
        return image.T[self.tissue.T]  # Transposed, both are read in the order they are stored.

    @cached_property
    def grid(self) -> Grid:
        small = {name: self.arrays[name] for name in (*SPACE, "grid")}
        manifest = Manifest(small, self.manifest.checksums, {"coordinates": "grid"})
        return grid_of(dataset_from(self.place, manifest))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.arrays[dim].shape[0] for dim in SPACE)

    @cached_property
    def mask(self) -> Array:
        return self.read("mask") > 0 if "mask" in self else np.ones(self.shape, bool, order="F")

    @cached_property
    def flags(self) -> Array:
        if "fit_flags" not in self:
            return np.zeros(self.shape, np.uint16, order="F")
        flags = self.read("fit_flags")  # Dataset.where turns them into floats.
        return np.nan_to_num(flags).astype(np.uint16) if flags.dtype.kind == "f" else flags

    @cached_property
    def tissue(self) -> Array:
        """The mask; or, where none was given, the voxels bright enough to be tissue."""
        return self.mask & (self.flags & FitFlag.BACKGROUND.value == 0)

    @cached_property
    def scheme(self) -> Scheme | None:
        if not all(name in self and self.arrays[name].dims for name in ("bval", "gx", "gy", "gz")):
            return None
        return Scheme(self.read("bval"), np.stack([self.read(f"g{a}") for a in "xyz"], axis=1))

    @cached_property
    def gain(self) -> Array | None:
        """What each volume was divided by, if steps and drift were looked for."""
        sought = self.attrs.get("options", {}).get("gain") == "auto"
        return self.read("gain") if sought and "gain" in self and self.arrays["gain"].dims else None

    @cached_property
    def left_out(self) -> list[int]:
        """The input's volumes that were not fitted."""
        return _left_out(self.attrs)

    @cached_property
    def volume_numbers(self) -> Array:
        return volume_numbers(self.attrs, len(self.scheme.bvals) if self.scheme else 0)

    def by_slice(self, name: str) -> Array | None:
        """A (k, volume) summary, if the fit kept it."""
        if name not in self or self.arrays[name].dims != ("k", "volume"):
            return None
        return self.read(name).astype(float)


def open_stored(path: PathLike | Location) -> StoredScan:
    place = find_store(path)
    return StoredScan(place, read_manifest(place))
