"""Reading a NIfTI file once, from start to end, in pieces of any size."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dkiscale.base.errors import Findings
from dkiscale.base.types import Array
from dkiscale.base.words import format_size
from dkiscale.io.files.checksum import SummedFile
from dkiscale.io.nifti.checksum import gzip_checksum
from dkiscale.io.nifti.header import NiftiImage, damaged, inflated

_PIECE_BYTES = 1 << 20
# Some writers pad a file to a whole block.
_PADDING_BYTES = 4096
FLOATS_REMEDY = "Save it again with a float type in its header, or convert the scan again."


class VoxelStream:
    """An image's values, scaled, in its grid's order: i fastest, then j, k and volume."""

    checksum: str  # of the file, once the stream is closed

    def __init__(self, image: NiftiImage, stream: io.BufferedIOBase) -> None:
        self._image, self._stream = image, stream
        self._turned: Array = np.empty(0, np.float32)

    def _read_stored(self, count: int) -> Array:
        image = self._image
        if image.gzipped:  # Its readinto would only copy what read returns.
            content = np.frombuffer(self._stream.read(count * image.dtype.itemsize), np.uint8)
        else:
            content = np.empty(count * image.dtype.itemsize, np.uint8)
            content = content[: self._stream.readinto(content.data)]
        if len(content) != count * image.dtype.itemsize:
            raise damaged(image.data_path, "it ends before its last voxel")
        values = content.view(image.dtype)
        if values.dtype == np.float32 and (image.slope, image.intercept) == (1, 0):
            return values
        with np.errstate(all="ignore"):
            if (image.slope, image.intercept) != (1, 0):
                values = values * np.float64(image.slope) + image.intercept
            return values.astype(np.float32)

    def read(self, count: int) -> Array:
        """The next values, as float32, perhaps read-only. A turned volume is held whole."""
        turn = self._image.turn
        if turn is None:
            return self._read_stored(count)
        while len(self._turned) < count:
            volume = self._read_stored(math.prod(turn.shape)).reshape(turn.shape, order="F")
            self._turned = np.concatenate([self._turned, turn.apply(volume).ravel(order="F")])
        values, self._turned = self._turned[:count], self._turned[count:]
        return values

    def skip_volume(self) -> None:
        size = math.prod(self._image.grid.shape) * self._image.dtype.itemsize
        if skip(self._stream, size) < size:
            raise damaged(self._image.data_path, "it ends before its last voxel")


def skip(stream: Any, count: int) -> int:
    """Pass over this many bytes, or as many as there are. Returns how many that was."""
    passed = 0
    while passed < count and (piece := stream.read(min(count - passed, _PIECE_BYTES))):
        passed += len(piece)
    return passed


@contextmanager
def stream_voxels(
    image: NiftiImage, findings: Findings | None = None, ahead: io.BufferedIOBase | None = None
) -> Iterator[VoxelStream]:
    """On leaving, the rest of the file is read: only its end holds gzip's checksum.

    Give `findings` when every voxel will be read, to learn of data beyond the last. `ahead` is as
    for `inflated`; it is of no use for a file whose checksum must be taken as it is read.
    """
    known = gzip_checksum(image)
    if ahead and not known:
        ahead.close()
        ahead = None
    with image.data_path.open() as file:
        summed = SummedFile(file)
        with inflated(file if known else summed, image.data_path, image.gzipped, ahead) as stream:
            skip(stream, image.offset)
            voxels = VoxelStream(image, stream)
            yield voxels
            most = 4 * image.end + 64 * _PIECE_BYTES
            excess = skip(stream, most)
        if excess == most:
            raise damaged(image.data_path, "it holds far more than its header describes")
        voxels.checksum = known or summed.finish()
    if excess <= _PADDING_BYTES or findings is None:
        return
    width = image.dtype.itemsize * (1 + excess / (image.end - image.offset))
    if image.dtype.kind in "iu" and width in (4, 8):
        cause = f"the header says {image.dtype.name}, but the file has {width:.0f} bytes a voxel."
        findings.add("floats-as-integers", image.data_path, cause, FLOATS_REMEDY)
    else:
        findings.warn(
            "excess-data",
            image.data_path,
            f"{format_size(excess)} follow the last voxel, and are ignored.",
            "Check that the header's dimensions and data type are right.",
        )


def verify_length(image: NiftiImage) -> None:
    """Refuse a gzipped image that is cut short. A whole one seldom needs inflating to tell."""
    if image.gzipped and not gzip_checksum(image):
        with image.data_path.open() as file, inflated(file, image.data_path, True) as stream:
            if skip(stream, image.end + _PIECE_BYTES) < image.end:
                raise damaged(image.data_path, "it ends before its last voxel")
