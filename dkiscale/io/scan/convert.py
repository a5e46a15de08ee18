"""Streaming a NIfTI scan into Zarr chunks.

A chunk holds a slab of every volume, one volume after another, and NIfTI holds one volume after
another. So each file is inflated once, and each piece is appended to its chunk as it goes by.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import google_crc32c

from dkiscale.base.errors import Findings
from dkiscale.base.progress import progress_bar
from dkiscale.base.types import Array
from dkiscale.dataset.grid import SPACE
from dkiscale.dataset.variables import VARIABLES
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.nifti.voxels import VoxelStream, stream_voxels
from dkiscale.io.scan.inspection import CheckedScan
from dkiscale.io.scan.masked_chunks import ONLY_CHUNK, masked_array
from dkiscale.io.store.arrays import StoredArray, read_chunk, write_chunk
from dkiscale.io.store.format import Checksums

Region = tuple[slice, ...]
See = Callable[[int, Array], None]  # is shown each volume's number, and its values in one region


class Converted(NamedTuple):
    checksums: Checksums
    file_checksums: list[str]  # of each series' image


class _Piece(NamedTuple):
    """One chunk's part of a volume."""

    chunk: tuple[int, ...]
    key: str
    voxels: int
    inside: Array | slice  # the voxels that are kept
    padding: bytes
    see: See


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


class _ChunkWriter:
    """Appends volumes to the chunks, and shows them to the checks on the signal."""

    def __init__(
        self, array: StoredArray, folder: OnDisk, mask: Array | None, watch: Callable[[Region], See]
    ) -> None:
        self.folder, self.pieces = folder, []
        for index in sorted(array.indices(), key=lambda index: index[::-1]):
            count = math.prod(part.stop - part.start for part in array.region(index)[:3])
            padding = bytes(4 * (math.prod(array.chunk_shape[:3]) - count))
            see = watch(array.region(index))
            piece = _Piece(index, array.key(index), count, slice(None), padding, see)
            if mask is not None:
                inside = mask[array.region(index)[:3]].T.ravel()
                key = masked_array(array, index, int(inside.sum())).key(ONLY_CHUNK)
                piece = piece._replace(key=key, inside=inside, padding=b"")
            self.pieces.append(piece)
        self.checksums = {piece.chunk: 0 for piece in self.pieces}

    def append(self, stream: VoxelStream, volume: int) -> None:
        for piece in self.pieces:
            values = stream.read(piece.voxels)
            kept = values[piece.inside]
            checksum = google_crc32c.extend(self.checksums[piece.chunk], kept)
            self.checksums[piece.chunk] = google_crc32c.extend(checksum, piece.padding)
            (self.folder / piece.key).write_chunk(kept, piece.padding, append=True)
            piece.see(volume, values)

    def finish(self) -> Checksums:
        for piece in self.pieces:
            checksum = self.checksums[piece.chunk].to_bytes(4, "little")
            (self.folder / piece.key).write_chunk(checksum, append=True)
        return self.checksums


def convert_signal(
    scan: CheckedScan,
    array: StoredArray,
    folder: OnDisk,
    findings: Findings,
    mask: Array | None,
    watch: Callable[[Region], See],
) -> Converted:
    """Write the kept volumes of every series into the chunks of `array`, or their masked parts."""
    writer, file_checksums = _ChunkWriter(array, folder, mask, watch), []
    places = {int(number): place for place, number in enumerate(scan.kept)}
    first = 0
    with progress_bar("Reading", sum(image.volumes for image in scan.images)) as bar:
        for image in scan.images:
            with stream_voxels(image, findings) as stream:
                for number in range(first, first + image.volumes):
                    if number in places:
                        writer.append(stream, places[number])
                    else:
                        stream.skip_volume()
                    bar.update()
            file_checksums.append(stream.checksum)
            first += image.volumes
    return Converted(writer.finish(), file_checksums)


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
