"""Locations in a zip file. A cohort's stores are zipped, as cluster disks charge by the file."""

import io
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, Self

from dkiscale.base.errors import InputError
from dkiscale.io.files.location import Location, Status

# A member's header ends with the lengths of its name and its extra field; its bytes follow those.
_MEMBER_HEADER = struct.Struct("<26xHH")


def write_zip(folder: Location, path: Path) -> None:
    """Chunks are compressed already. Members bear no date, so equal stores give equal files."""
    with zipfile.ZipFile(path, "w") as archive:
        for key in sorted(folder.walk()):
            member = zipfile.ZipInfo(key)
            member.external_attr = 0o644 << 16
            archive.writestr(member, (folder / key).read_bytes())


@dataclass(frozen=True)
class InZip(Location):
    """It is read-only and holds no open file, so threads and processes can share it."""

    file: Location
    key: str = ""
    members: dict[str, zipfile.ZipInfo] = field(default_factory=dict, compare=False, repr=False)

    def __str__(self) -> str:
        return f"{self.file}/{self.key}".rstrip("/")

    def __reduce__(self) -> tuple[Any, ...]:
        return InZip, (self.file, self.key)

    def __truediv__(self, key: str) -> Self:
        return replace(self, key=f"{self.key}/{key}".lstrip("/"))

    @property
    def parent(self) -> Location:
        return replace(self, key=self.key.rpartition("/")[0]) if self.key else self.file.parent

    @contextmanager
    def _archive(self) -> Iterator[IO[bytes]]:
        try:
            with self.file.open() as stream:
                yield stream
        except (zipfile.BadZipFile, struct.error, zlib.error) as error:
            raise InputError(
                "damaged-store",
                self.file,
                f"not a zipped dkiscale store, or one that is cut short ({error}).",
                "Copy it again, or run the command that made it again.",
            ) from error

    def _index(self) -> dict[str, zipfile.ZipInfo]:
        if not self.members:
            with self._archive() as stream, zipfile.ZipFile(stream) as archive:
                self.members.update({m.filename: m for m in archive.infolist() if not m.is_dir()})
        return self.members

    def stat(self) -> Status | None:
        member = self._index().get(self.key)
        return Status(member.file_size, 0) if member else None

    def walk(self) -> dict[str, Status]:
        prefix = f"{self.key}/".lstrip("/")
        inside = ((key, m) for key, m in self._index().items() if key.startswith(prefix))
        return {key[len(prefix) :]: Status(member.file_size, 0) for key, member in inside}

    def read_bytes(self) -> bytes:
        """Chunks carry their own checksums, so the archive's slower one is left unchecked."""
        member = self._index().get(self.key)
        if member is None:
            raise FileNotFoundError(str(self))
        with self._archive() as stream:
            if member.compress_type != zipfile.ZIP_STORED:  # Zipped by another tool.
                return zipfile.ZipFile(stream).read(self.key)
            stream.seek(member.header_offset)
            stream.seek(sum(_MEMBER_HEADER.unpack(stream.read(_MEMBER_HEADER.size))), io.SEEK_CUR)
            return stream.read(member.file_size)
