"""Temporary chunks that hold only the mask's voxels.

Most of a scan is outside the brain, and writing scratch is dear. So when nothing will read the
rest, each chunk is kept as its own (voxel, volume) Zarr array, and is spread out again when read.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from dkiscale.base.types import Array
from dkiscale.dataset.masks import scatter
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.store.arrays import StoredArray, read_chunk
from dkiscale.io.store.format import Checksums

ONLY_CHUNK = (0, 0)
# Changes (volume, voxel) values, given which voxels they are of which region.
Change = Callable[[Array, Array, tuple[slice, ...]], Array]


def masked_array(signal: StoredArray, index: tuple[int, ...], voxels: int) -> StoredArray:
    """What stands in for one chunk of the signal."""
    name, shape = "-".join(map(str, (signal.name, *index))), (voxels, signal.shape[3])
    return replace(signal, name=name, dims=("voxel", "volume"), shape=shape, chunk_shape=shape)


@dataclass(frozen=True, eq=False)
class _Reader:
    folder: OnDisk
    signal: StoredArray
    checksums: Checksums
    change: Change

    def __call__(self, mask: Array, block_id: tuple[int, ...]) -> Array:
        voxels = np.flatnonzero(mask.T)
        array = masked_array(self.signal, block_id, len(voxels))
        values = read_chunk(self.folder, array, ONLY_CHUNK, self.checksums[block_id])
        values = self.change(values.T, voxels, self.signal.region(block_id))
        return scatter(values, voxels, mask.shape[:3], values.dtype)

    def __dask_tokenize__(self) -> Any:
        return str(self.folder), str(self.checksums)


def lazy_masked(
    folder: OnDisk,
    signal: StoredArray,
    checksums: Checksums,
    mask: da.Array,
    change: Change,
    volumes: int,
) -> da.Array:
    """The signal, with NaN outside the mask, after a change that leaves it so many volumes."""
    return da.map_blocks(
        _Reader(folder, signal, checksums, change),
        mask[..., None],
        chunks=(*mask.chunks, (volumes,)),
        meta=np.empty((0,) * 4, signal.dtype),
        token="read-dwi",
    )


def masked_arrays(
    signal: StoredArray, checksums: Checksums, mask: Array
) -> dict[str, tuple[StoredArray, Checksums]]:
    """The arrays that were written for the signal's chunks, for the store's metadata."""
    counts = {index: int(mask[signal.region(index)[:3]].sum()) for index in checksums}
    arrays = {index: masked_array(signal, index, n) for index, n in counts.items() if n}
    return {array.name: (array, {ONLY_CHUNK: checksums[i]}) for i, array in arrays.items()}
