"""Temporary chunks that hold only the mask's voxels.

Most of a scan is outside the brain, and writing scratch is dear. So when nothing will read the
rest, each chunk is kept as its own (voxel, volume) Zarr array, and is spread out again when read.
If all fit in the memory allowed, and only this process will read them, they are not written at all.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from dkiscale.base.types import Array
from dkiscale.dataset.masks import scatter
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.store.arrays import StoredArray, read_chunk
from dkiscale.io.store.format import Checksums, Manifest

ONLY_CHUNK = (0, 0)
# Changes (volume, voxel) values, given which voxels they are of which region.
Change = Callable[[Array, Array, tuple[slice, ...]], Array]


def masked_array(signal: StoredArray, index: tuple[int, ...], voxels: int) -> StoredArray:
    """What stands in for one chunk of the signal."""
    name, shape = "-".join(map(str, (signal.name, *index))), (voxels, signal.shape[3])
    return replace(signal, name=name, dims=("voxel", "volume"), shape=shape, chunk_shape=shape)


class HeldChunks:
    """The masked parts of a signal's chunks, in memory."""

    def __init__(self, signal: StoredArray, mask: Array) -> None:
        self._voxels = {i: np.flatnonzero(mask[signal.region(i)[:3]].T) for i in signal.indices()}
        self._values = {
            index: np.empty((signal.shape[3], len(voxels)), signal.dtype)
            for index, voxels in self._voxels.items()
        }

    def append(self, chunk: tuple[int, ...], volume: int, values: Array) -> None:
        values.take(self._voxels[chunk], out=self._values[chunk][volume], mode="clip")

    def read(self, chunk: tuple[int, ...], voxels: int) -> Array:
        return self._values[chunk]


@dataclass(frozen=True, eq=False)
class WrittenChunks:
    """The masked parts of a signal's chunks, in a folder."""

    folder: OnDisk
    signal: StoredArray
    checksums: Checksums

    def read(self, chunk: tuple[int, ...], voxels: int) -> Array:
        array = masked_array(self.signal, chunk, voxels)
        return read_chunk(self.folder, array, ONLY_CHUNK, self.checksums[chunk]).T

    def manifest(self, mask: Array) -> Manifest:
        counts = {i: int(mask[self.signal.region(i)[:3]].sum()) for i in self.checksums}
        arrays = {index: masked_array(self.signal, index, n) for index, n in counts.items() if n}
        sums: dict[str, Checksums] = {
            array.name: {ONLY_CHUNK: self.checksums[index]} for index, array in arrays.items()
        }
        return Manifest({array.name: array for array in arrays.values()}, sums, {})


@dataclass(frozen=True, eq=False)
class _Reader:
    chunks: HeldChunks | WrittenChunks
    signal: StoredArray
    change: Change

    def __call__(self, mask: Array, block_id: tuple[int, ...]) -> Array:
        voxels = np.flatnonzero(mask.T)
        values = self.chunks.read(block_id, len(voxels))
        values = self.change(values, voxels, self.signal.region(block_id))
        return scatter(values, voxels, mask.shape[:3], values.dtype)

    def __dask_tokenize__(self) -> Any:
        return uuid.uuid4().hex  # Otherwise Dask would hash the signal.


def lazy_masked(
    chunks: HeldChunks | WrittenChunks,
    signal: StoredArray,
    mask: da.Array,
    change: Change,
    volumes: int,
) -> da.Array:
    """The signal, with NaN outside the mask, after a change that leaves it so many volumes."""
    return da.map_blocks(
        _Reader(chunks, signal, change),
        mask[..., None],
        chunks=(*mask.chunks, (volumes,)),
        meta=np.empty((0,) * 4, signal.dtype),
        token="read-dwi",
    )
