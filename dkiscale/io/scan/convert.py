"""Streaming a NIfTI scan into Zarr chunks.

A chunk holds a slab of every volume, one volume after another, and NIfTI holds one volume after
another. So each file is inflated once, and each piece is appended to its chunk as it goes by.
"""

import math
from collections.abc import Callable
from typing import Protocol

import google_crc32c

from dkiscale.base.errors import Findings
from dkiscale.base.progress import progress_bar
from dkiscale.base.types import Array
from dkiscale.dataset.grid import SPACE
from dkiscale.dataset.variables import VARIABLES
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.nifti.voxels import stream_voxels
from dkiscale.io.scan.inspection import CheckedScan
from dkiscale.io.scan.masked_chunks import ONLY_CHUNK, masked_array
from dkiscale.io.store.arrays import StoredArray, read_chunk, write_chunk
from dkiscale.io.store.format import Checksums

Index = tuple[int, ...]
Region = tuple[slice, ...]
See = Callable[[int, Array], None]  # is shown each volume's number, and its values in one region


class Target(Protocol):
    """Where the signal goes."""

    def append(self, chunk: Index, volume: int, values: Array) -> None:
        """Keep one chunk's part of the next volume."""


def signal_array(shape: tuple[int, ...], chunks: tuple[int, ...]) -> StoredArray:
    """`dwi`, uncompressed, as `plan_chunks` cut it."""
    return StoredArray(
        "dwi",
        dims=(*SPACE, "volume"),
        shape=shape,
        chunk_shape=(*chunks, shape[3]),
        dtype="float32",
        compressed=False,
        attrs=VARIABLES["dwi"].attrs,
    )


def stored_bytes(array: StoredArray) -> int:
    return math.prod(array.counts) * (4 * math.prod(array.chunk_shape) + 4)


class ChunkFiles:
    """The chunks of `array` in a folder or, with a mask, their masked parts."""

    def __init__(self, array: StoredArray, folder: OnDisk, mask: Array | None) -> None:
        self._pieces: dict[Index, tuple[OnDisk, Array | slice, bytes]] = {}
        for index in array.indices():
            region = array.region(index)[:3]
            if mask is None:
                padding = bytes(4 * (math.prod(array.chunk_shape[:3]) - _voxels_in(region)))
                self._pieces[index] = folder / array.key(index), slice(None), padding
            else:
                inside = mask[region].T.ravel()
                key = masked_array(array, index, int(inside.sum())).key(ONLY_CHUNK)
                self._pieces[index] = folder / key, inside, b""
        self._checksums = dict.fromkeys(self._pieces, 0)

    def append(self, chunk: Index, volume: int, values: Array) -> None:
        file, inside, padding = self._pieces[chunk]
        kept = values[inside]
        checksum = google_crc32c.extend(self._checksums[chunk], kept)
        self._checksums[chunk] = google_crc32c.extend(checksum, padding)
        file.write_chunk(kept, padding, append=True)

    def finish(self) -> Checksums:
        for chunk, (file, *_) in self._pieces.items():
            file.write_chunk(self._checksums[chunk].to_bytes(4, "little"), append=True)
        return self._checksums


def _voxels_in(region: Region) -> int:
    return math.prod(part.stop - part.start for part in region[:3])


def convert_signal(
    scan: CheckedScan,
    array: StoredArray,
    target: Target,
    findings: Findings,
    watch: Callable[[Region], See],
) -> list[str]:
    """Cut the kept volumes of every series as `array` is, and show them to the checks.

    Returns the checksum of each series' image.
    """
    regions = {index: array.region(index) for index in array.indices()}
    in_order = sorted(regions, key=lambda index: index[::-1])
    pieces = [(index, _voxels_in(regions[index]), watch(regions[index])) for index in in_order]
    places = {int(number): place for place, number in enumerate(scan.kept)}
    first, file_checksums = 0, []
    with progress_bar("Reading", sum(image.volumes for image in scan.images)) as bar:
        for image in scan.images:
            ahead = scan.files.ahead.pop(image.data_path, None)
            with stream_voxels(image, findings, ahead) as stream:
                for number in range(first, first + image.volumes):
                    if number not in places:
                        stream.skip_volume()
                    for index, voxels, see in pieces if number in places else ():
                        target.append(index, places[number], values := stream.read(voxels))
                        see(places[number], values)
                    bar.update()
            file_checksums.append(stream.checksum)
            first += image.volumes
    return file_checksums


def rewrite_chunks(
    array: StoredArray,
    checksums: Checksums,
    folder: OnDisk,
    change: Callable[[Array, Region], Array],
    volumes: int,
) -> tuple[StoredArray, Checksums]:
    """Pass each chunk through `change`, which leaves it so many volumes."""
    changed, rewritten = signal_array((*array.shape[:3], volumes), array.chunk_shape[:3]), {}
    for index, checksum in checksums.items():
        block = change(read_chunk(folder, array, index, checksum), array.region(index))
        rewritten[index] = write_chunk(folder, changed, index, block)
    return changed, rewritten
