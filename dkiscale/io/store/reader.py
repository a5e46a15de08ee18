"""Opening a store as a lazy Dataset."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array, PathLike
from dkiscale.dataset.grid import SPACE
from dkiscale.io.files.archive import InZip
from dkiscale.io.files.journal import MARKER, Journal
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import locate
from dkiscale.io.files.storage import StorageOptions, with_storage_options
from dkiscale.io.store.arrays import StoredArray, damaged_store, read_chunk
from dkiscale.io.store.format import Checksums, Manifest, read_manifest

STORE_NAME = "scan.zarr"  # in an output folder


class _ChunkReader:
    """No dataclass, since Dask would search through its every checksum."""

    def __init__(self, store: Location, array: StoredArray, checksums: Checksums) -> None:
        self.store, self.array, self.checksums = store, array, checksums

    def __call__(self, block_id: tuple[int, ...]) -> Array:
        return read_chunk(self.store, self.array, block_id, self.checksums[block_id])

    def __dask_tokenize__(self) -> Any:
        return str(self.store), self.array.name, self.array.shape, str(self.checksums)


def lazy_array(store: Location, array: StoredArray, checksums: Checksums) -> da.Array:
    return da.map_blocks(
        _ChunkReader(store, array, checksums),
        chunks=da.core.normalize_chunks(array.chunk_shape, array.shape),
        meta=np.empty((0,) * len(array.shape), array.dtype),
        token=f"read-{array.name}",
    )


def dataset_from(store: Location, manifest: Manifest) -> xr.Dataset:
    """Images are lazy; the other arrays are small, and are read now."""
    attrs = dict(manifest.attrs)
    variables = {}
    data: da.Array | Array
    for name, array in manifest.arrays.items():
        checksums = manifest.checksums[name]
        if array.dims[:3] == SPACE:
            data = lazy_array(store, array, checksums)
        else:
            ((index, checksum),) = checksums.items()
            data = read_chunk(store, array, index, checksum).copy()
        variables[name] = xr.Variable(array.dims, data, array.attrs)
    coordinates = attrs.pop("coordinates", "").split()
    return xr.Dataset(variables, attrs=attrs).set_coords(coordinates)


def _whole(store: Location) -> Location:
    """While a store is being replaced, the new one may be the one that is whole."""
    return (
        store if (store / MARKER).exists() else Journal(store.parent, store.name).whole(store.name)
    )


def find_store(path: PathLike | Location) -> Location:
    """The store at a path or URL, zipped or not, or the one in an output folder of `fit`."""
    place = locate(path)
    place.check_service()
    if (status := place.stat()) and not status.is_dir:
        return InZip(place)
    for store in map(_whole, (place / STORE_NAME, place)):
        if store.is_dir():
            return store
    raise InputError("no-such-file", path, "no such store.", "Check the path.")


@with_storage_options
def open_store(path: PathLike | Location, *, storage_options: StorageOptions = None) -> xr.Dataset:
    """Open a store lazily.

    An unfinished store, or one that lacks a chunk, is refused now. An altered chunk raises
    `InputError` when it is read.

    Args:
        path: A store, zipped or not, or the output folder of `dkiscale fit`.
    """
    store = find_store(path)
    manifest = read_manifest(store)
    present = store.walk()
    for array in manifest.arrays.values():
        for key in map(array.key, array.indices()):
            if key not in present:
                raise damaged_store(store, key, "is missing")
    dataset = dataset_from(store, manifest)
    dataset.encoding["source"] = str(locate(path))
    return dataset
