"""Knowing a file again, by its size and time or by its content."""

import gzip
import io
import zipfile
import zlib
from typing import IO, Any, NamedTuple

import google_crc32c
import numpy as np

from dkiscale.base.progress import advance
from dkiscale.io.files.location import Location, Status

_PIECE_BYTES = 1 << 20


class Seen(NamedTuple):
    """A file as it was. While its size and version stay the same, so does its content."""

    size: int
    version: str
    checksum: str = ""

    @classmethod
    def of(cls, status: Status | None, checksum: str = "") -> "Seen":
        if status is None:
            return cls(-1, "", checksum)
        return cls(status.size, status.tag or str(status.mtime_ns), checksum)


class SummedFile(io.RawIOBase):
    """A file that is read once from its start, and sums its bytes as they go by."""

    def __init__(self, file: Any) -> None:
        self._file, self._sum = file, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._file.readinto(buffer)
        self._sum = google_crc32c.extend(self._sum, np.frombuffer(buffer, np.uint8, count))
        return count

    def finish(self) -> str:
        piece = bytearray(_PIECE_BYTES)
        while self.readinto(piece):
            advance()
        return f"crc32c:{self._sum:08x}"


def whole_checksum(file: Location) -> str:
    """Of every byte."""
    with file.open() as stream:
        return SummedFile(stream).finish()


def is_unchanged(file: Location, status: Status, seen: Seen) -> bool:
    """Whether a file holds what it held. An object's tag tells; a file's time can be set."""
    if status.size != seen.size or not seen.checksum:
        return False
    return bool(status.tag and status.tag == seen.version) or whole_checksum(file) == seen.checksum


def _fails_its_own_check(stream: IO[bytes]) -> bool:
    start = stream.read(2)
    stream.seek(0)
    try:
        if start == b"PK":
            return zipfile.ZipFile(stream).testzip() is not None
        with gzip.open(stream) as inflated:
            while start == b"\x1f\x8b" and inflated.read(_PIECE_BYTES):
                pass
    except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error):
        return True
    return not start


def is_damaged(file: Location, status: Status, seen: Seen) -> bool:
    """Whether a file that has changed was emptied, cut short or corrupted, as no edit leaves it."""
    if status.is_dir or status.size > seen.size or not seen.checksum:
        return False
    with file.open() as stream:
        return _fails_its_own_check(stream)
