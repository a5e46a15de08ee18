"""A store as one file, since cluster file systems charge by the file."""

import io
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from dkiscale.base.errors import InputError
from dkiscale.io.files.location import Location
from dkiscale.io.storage import Storage

# A member's header ends with the lengths of its name and its extra field; its bytes follow those.
_MEMBER_HEADER = struct.Struct("<26xHH")


def write_zip(storage: Storage, path: Path) -> None:
    """Chunks are compressed already. Members bear no date, so equal stores give equal files."""
    with zipfile.ZipFile(path, "w") as archive:
        for key in sorted(storage.list_keys()):
            member = zipfile.ZipInfo(key)
            member.external_attr = 0o644 << 16
            archive.writestr(member, storage.read(key))


class Zipped:
    """Read-only storage. It holds no open file, so threads and processes can share it."""

    def __init__(self, file: Location) -> None:
        self.file = file
        self._members: dict[str, zipfile.ZipInfo] | None = None

    def __str__(self) -> str:
        return str(self.file)

    def __reduce__(self) -> tuple[type["Zipped"], tuple[Location]]:
        return Zipped, (self.file,)

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        try:
            with self.file.open() as stream:
                yield stream
        except (zipfile.BadZipFile, struct.error, zlib.error) as error:
            raise InputError(
                f"{self}: not a zipped dkiscale store, or one that is cut short ({error}). "
                "Copy it again, or run the command that made it again."
            ) from error

    def _index(self) -> dict[str, zipfile.ZipInfo]:
        if self._members is None:
            with self._open() as stream, zipfile.ZipFile(stream) as archive:
                self._members = {m.filename: m for m in archive.infolist() if not m.is_dir()}
        return self._members

    def read(self, key: str) -> bytes:
        """Chunks carry their own checksums, so the archive's slower one is left unchecked."""
        member = self._index().get(key)
        if member is None:
            raise FileNotFoundError(f"{self}/{key}")
        with self._open() as stream:
            if member.compress_type != zipfile.ZIP_STORED:  # Zipped by another tool.
                return zipfile.ZipFile(stream).read(key)
            stream.seek(member.header_offset)
            stream.seek(sum(_MEMBER_HEADER.unpack(stream.read(_MEMBER_HEADER.size))), io.SEEK_CUR)
            return stream.read(member.file_size)

    def write(self, key: str, *parts: object) -> None:
        raise PermissionError(f"{self} is read-only")

    def list_keys(self) -> set[str]:
        return set(self._index())
