"""Opening a store as a lazy Dataset."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array, PathLike
from dkiscale.dataset.grid import SPACE
from dkiscale.io.files.location import locate
from dkiscale.io.storage import Folder, Storage
from dkiscale.io.store.arrays import StoredArray, damaged_store, read_chunk
from dkiscale.io.store.format import Checksums, Manifest, read_manifest
from dkiscale.io.files.archive import Zipped


@dataclass(frozen=True, eq=False)
class _ChunkReader:
    storage: Storage
    array: StoredArray
    checksums: Checksums

    def __call__(self, block_id: tuple[int, ...]) -> Array:
        return read_chunk(self.storage, self.array, block_id, self.checksums[block_id])

    def __dask_tokenize__(self) -> Any:
        return str(self.storage), self.array.name, self.array.shape, str(self.checksums)


def lazy_array(storage: Storage, array: StoredArray, checksums: Checksums) -> da.Array:
    return da.map_blocks(
        _ChunkReader(storage, array, checksums),
        chunks=da.core.normalize_chunks(array.chunk_shape, array.shape),
        meta=np.empty((0,) * len(array.shape), array.dtype),
        token=f"read-{array.name}",
    )


def dataset_from(storage: Storage, manifest: Manifest) -> xr.Dataset:
    """Images are lazy; the other arrays are small, and are read now."""
    attrs = dict(manifest.attrs)
    variables = {}
    data: da.Array | Array
    for name, array in manifest.arrays.items():
        checksums = manifest.checksums[name]
        if array.dims[:3] == SPACE:
            data = lazy_array(storage, array, checksums)
        else:
            ((index, checksum),) = checksums.items()
            data = read_chunk(storage, array, index, checksum).copy()
        variables[name] = xr.Variable(array.dims, data, array.attrs)
    coordinates = attrs.pop("coordinates", "").split()
    return xr.Dataset(variables, attrs=attrs).set_coords(coordinates)


def find_store(path: PathLike) -> Storage:
    """The store at a path or URL, zipped or not, or the one in an output folder of `fit`."""
    place = locate(path)
    place.check_service()
    status = place.stat()
    if status is None:
        raise InputError(f"{path}: no such store. Check the path.")
    if not status.is_dir:
        return Zipped(place)
    if (place / "scan.zarr").exists():
        place /= "scan.zarr"
    return place if place.local is None else Folder(place.local)


def open_store(path: PathLike) -> xr.Dataset:
    """Open a store lazily.

    An unfinished store, or one that lacks a chunk, is refused now. An altered chunk raises
    `InputError` when it is read.
    """
    storage = find_store(path)
    manifest = read_manifest(storage)
    present = storage.list_keys()
    for array in manifest.arrays.values():
        for key in map(array.key, array.indices()):
            if key not in present:
                raise damaged_store(storage, key, "is missing")
    return dataset_from(storage, manifest)
