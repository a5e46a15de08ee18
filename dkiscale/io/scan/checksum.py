"""Checksums of input files, by which a copy is known to be the same file."""

import io
import os
from contextlib import suppress
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import google_crc32c
import numpy as np

from dkiscale.base.errors import InputError, InputWarning
from dkiscale.io.nifti.header import NiftiImage, is_gzipped, open_image
from dkiscale.io.files.paths import describe_file

_PIECE_BYTES = 1 << 20


class SummedFile(io.RawIOBase):
    """A file that is read once from its start, and sums its bytes as they go by."""

    def __init__(self, file: io.BufferedReader) -> None:
        self._file, self._sum = file, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._file.readinto(buffer)
        self._sum = google_crc32c.extend(self._sum, np.frombuffer(buffer, np.uint8, count))
        return count

    def finish(self) -> str:
        while self.read(_PIECE_BYTES):
            pass
        return f"crc32c:{self._sum:08x}"


def gzip_checksum(image: NiftiImage) -> str | None:
    """gzip's own checksum of the image, if the file ends with one that covers it all.

    It does not if the file is cut short, padded, or made of several gzip members.
    """
    if not image.gzipped:
        return None
    with image.data_path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - 8))
        checksum, length = (int.from_bytes(file.read(4), "little") for _ in range(2))
    return f"gzip:{checksum:08x}" if length == image.end % 2**32 else None


def file_checksum(path: Path) -> str:
    """The checksum that a scan's record holds for one of its inputs."""
    if is_gzipped(path):
        with suppress(InputError), catch_warnings(action="ignore", category=InputWarning):
            image = open_image(path, [])
            if image.data_path == path and (checksum := gzip_checksum(image)):
                return checksum
    with path.open("rb") as file:
        return SummedFile(file).finish()


def describe_input(path: Path) -> dict[str, Any]:
    """What a store records about a small input."""
    return {**describe_file(path), "checksum": file_checksum(path)}
