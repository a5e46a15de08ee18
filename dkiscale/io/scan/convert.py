"""Streaming a NIfTI scan into Zarr chunks.

A chunk holds a slab of every volume, one volume after another, and NIfTI holds one volume after
another. So each file is inflated once, and each piece is appended to its chunk as it goes by.
"""

import math
from typing import NamedTuple

import google_crc32c
import numpy as np

from dkiscale.base.errors import Findings
from dkiscale.base.progress import progress_bar
from dkiscale.base.types import Array
from dkiscale.dataset.chunking import sample_positions
from dkiscale.dataset.grid import SPACE
from dkiscale.dataset.variables import VARIABLES
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.nifti.voxels import VoxelStream, stream_voxels
from dkiscale.io.scan.inspection import CheckedScan
from dkiscale.io.scan.masked_chunks import ONLY_CHUNK, masked_array
from dkiscale.io.store.arrays import StoredArray, read_chunk, write_chunk
from dkiscale.io.store.format import Checksums


class Converted(NamedTuple):
    checksums: Checksums
    sample: Array  # (volume, voxel), at `sample_positions`
    blank: Array  # (volume,): the whole volume is zero or NaN
    file_checksums: list[str]  # of each series' image


class _Piece(NamedTuple):
    """One chunk's part of a volume."""

    chunk: tuple[int, ...]
    key: str
    voxels: int
    inside: Array | slice  # the voxels that are kept
    padding: bytes
    sampled: Array  # places in the piece
    columns: slice  # where they go in the sample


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
    """Appends volumes to the chunks, and keeps what the checks on the signal need."""

    def __init__(self, array: StoredArray, folder: OnDisk, mask: Array | None) -> None:
        positions = sample_positions(array.shape)
        self.folder, self.pieces, start = folder, [], 0
        for index in sorted(array.indices(), key=lambda index: index[::-1]):
            count = math.prod(part.stop - part.start for part in array.region(index)[:3])
            padding = bytes(4 * (math.prod(array.chunk_shape[:3]) - count))
            columns = slice(*np.searchsorted(positions, [start, start + count]))
            sampled = positions[columns] - start
            piece = _Piece(index, array.key(index), count, slice(None), padding, sampled, columns)
            if mask is not None:
                inside = mask[array.region(index)[:3]].T.ravel()
                key = masked_array(array, index, int(inside.sum())).key(ONLY_CHUNK)
                piece = piece._replace(key=key, inside=inside, padding=b"")
            self.pieces.append(piece)
            start += count
        self.checksums = {piece.chunk: 0 for piece in self.pieces}
        self.sample = np.empty((array.shape[3], len(positions)), np.float32)
        self.blank = np.ones(array.shape[3], bool)

    def append(self, stream: VoxelStream, volume: int) -> None:
        for piece in self.pieces:
            values = stream.read(piece.voxels)
            kept = values[piece.inside]
            checksum = google_crc32c.extend(self.checksums[piece.chunk], kept)
            self.checksums[piece.chunk] = google_crc32c.extend(checksum, piece.padding)
            (self.folder / piece.key).write_chunk(kept, piece.padding, append=True)
            self.observe(values, piece, volume)

    def observe(self, values: Array, piece: _Piece, volume: int) -> None:
        sampled = self.sample[volume, piece.columns] = values.take(piece.sampled)
        if self.blank[volume]:  # As a rule the first few sampled voxels settle it.
            self.blank[volume] = not any((abs(seen) > 0).any() for seen in (sampled, values))

    def finish(self) -> Checksums:
        for piece in self.pieces:
            checksum = self.checksums[piece.chunk].to_bytes(4, "little")
            (self.folder / piece.key).write_chunk(checksum, append=True)
        return self.checksums


def convert_signal(
    scan: CheckedScan, array: StoredArray, folder: OnDisk, findings: Findings, mask: Array | None
) -> Converted:
    """Write the kept volumes of every series into the chunks of `array`, or their masked parts."""
    writer, file_checksums = _ChunkWriter(array, folder, mask), []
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
    return Converted(writer.finish(), writer.sample, writer.blank, file_checksums)


def rewrite_chunks(
    checksums: Checksums,
    array: StoredArray,
    folder: OnDisk,
    mask: Array | None,
    kept: Array,
    factors: Array,
) -> tuple[StoredArray, Checksums]:
    """Keep only these volumes in the chunks, each multiplied by its factor."""
    shape = (*array.shape[:3], len(kept))
    smaller, rewritten = signal_array(shape, array.chunk_shape[:3]), {}
    for index, checksum in checksums.items():
        old, new, place = array, smaller, index
        if mask is not None:
            voxels, place = int(mask[array.region(index)[:3]].sum()), ONLY_CHUNK
            old, new = (masked_array(whole, index, voxels) for whole in (array, smaller))
        with np.errstate(over="ignore", invalid="ignore"):
            block = read_chunk(folder, old, place, checksum)[..., kept] * factors
        rewritten[index] = write_chunk(folder, new, place, block)
    return smaller, rewritten
