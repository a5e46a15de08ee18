"""One array of a store, and its chunks as bytes.

Zarr writes the metadata, but whole chunks are read and written here: that spares several copies
of each and a shared event loop, and a missing chunk is an error where Zarr would return fill.
A chunk holds its values in NIfTI's order, first axis fastest, then perhaps Blosc, then a CRC-32C.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, blosc

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.io.files.location import Location

TEXT = "string"
# The CRC-32C of any bytes that end in their own.
_RESIDUE = 0x48674BC7

blosc.use_threads = False  # Dask owns the threads.


@dataclass(frozen=True)
class StoredArray:
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunk_shape: tuple[int, ...]
    dtype: str  # a NumPy name, or TEXT
    compressed: bool
    attrs: Mapping[str, Any]

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of chunks along each axis."""
        return tuple(map(math.ceil, np.divide(self.shape, self.chunk_shape)))

    def indices(self) -> Iterator[tuple[int, ...]]:
        return itertools.product(*map(range, self.counts))

    def key(self, index: tuple[int, ...]) -> str:
        return ".".join([f"{self.name}/c", *map(str, index)])

    def region(self, index: tuple[int, ...]) -> tuple[slice, ...]:
        """The part of the array that a chunk holds; at an edge, the rest of it is padding."""
        return tuple(
            slice(place * step, min((place + 1) * step, size))
            for place, step, size in zip(index, self.chunk_shape, self.shape, strict=True)
        )


def write_chunk(store: Location, array: StoredArray, index: tuple[int, ...], block: Array) -> int:
    """Write one chunk and return its checksum."""
    content: bytes | Array
    if array.dtype == TEXT:
        content = bytes(VLenUTF8().encode(block.astype(object).ravel(order="F")))
    else:
        if block.shape != array.chunk_shape:
            block = np.pad(block, [(0, n) for n in np.subtract(array.chunk_shape, block.shape)])
        with np.errstate(over="ignore"):
            content = np.ascontiguousarray(block.T, np.dtype(array.dtype).newbyteorder("<"))
        if array.compressed:
            content = blosc.compress(content, b"lz4", 5, blosc.SHUFFLE)
    checksum = int(google_crc32c.value(content))
    (store / array.key(index)).write_chunk(content, checksum.to_bytes(4, "little"))
    return checksum


def damaged_store(store: Location, key: str, fault: str) -> InputError:
    return InputError(
        "damaged-store",
        store,
        f"{key} {fault}.",
        "The store is damaged: copy it again, or make it again.",
    )


def read_chunk(store: Location, array: StoredArray, index: tuple[int, ...], checksum: int) -> Array:
    """Read one chunk, without its padding. The result may be read-only."""
    key = array.key(index)
    try:
        raw = (store / key).read_bytes()
    except FileNotFoundError:
        raise damaged_store(store, key, "is missing") from None
    if google_crc32c.value(raw) != _RESIDUE:
        raise damaged_store(store, key, "is cut short or altered (its checksum is wrong)")
    if int.from_bytes(raw[-4:], "little") != checksum:
        raise damaged_store(store, key, "has been replaced since the store was written")
    content = memoryview(raw)[:-4]
    if array.dtype == TEXT:
        values = VLenUTF8().decode(content)
    else:
        inflated = blosc.decompress(content) if array.compressed else content
        values = np.frombuffer(inflated, np.dtype(array.dtype).newbyteorder("<"))
    used = (slice(part.stop - part.start) for part in array.region(index))
    return np.asarray(values.reshape(array.chunk_shape, order="F")[(*used, ...)])
