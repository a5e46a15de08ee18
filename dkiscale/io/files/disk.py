"""Locations on a disk."""

import contextlib
import errno
import os
import shutil
import stat
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from dkiscale.io.files.location import Location, Status


def _status(path: str | os.DirEntry[str]) -> Status | None:
    try:
        found = os.stat(path)
    except PermissionError:
        raise
    except (OSError, ValueError):  # Absent, or a name that no file can have.
        return None
    return Status(found.st_size, found.st_mtime_ns, stat.S_ISDIR(found.st_mode))


@dataclass(frozen=True)
class OnDisk(Location):
    """The path is text, since a cohort's plan makes a million of these and pathlib is slow."""

    path: str

    def __init__(self, path: str | os.PathLike[str]) -> None:
        object.__setattr__(self, "path", os.fspath(path))

    def __str__(self) -> str:
        return self.path

    __fspath__ = __str__

    def __truediv__(self, key: str) -> "OnDisk":
        return OnDisk(key if self.path == "." else os.path.join(self.path, key))

    @property
    def local(self) -> Path:
        return Path(self.path)

    @property
    def parent(self) -> "OnDisk":
        return OnDisk(os.path.dirname(self.path) or ".")

    def absolute(self) -> "OnDisk":
        return OnDisk(os.path.abspath(self.path))

    def resolve(self) -> "OnDisk":
        return OnDisk(os.path.realpath(self.path))

    def stat(self) -> Status | None:
        return _status(self.path)

    def exists(self) -> bool:
        return os.path.lexists(self.path)

    def names(self) -> list[str]:
        try:
            return sorted(os.listdir(self.path))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def children(self) -> dict[str, Status]:
        """Links that lead nowhere are left out."""
        if not os.path.isdir(self.path):
            return {}
        with contextlib.suppress(FileNotFoundError), os.scandir(self.path) as entries:
            return {entry.name: found for entry in entries if (found := _status(entry))}
        return {}

    def walk(self) -> dict[str, Status]:
        """It enters no link to a folder."""
        files = {}
        for name, found in self.children().items():
            if not found.is_dir:
                files[name] = found
            elif not os.path.islink(self / name):
                files.update({f"{name}/{key}": s for key, s in (self / name).walk().items()})
        return files

    def open(self) -> IO[bytes]:
        return open(self.path, "rb")

    def read_bytes(self) -> bytes:
        with self.open() as file:
            return file.read()

    def write_bytes(self, *parts: Any, mode: int = 0o777) -> None:
        os.makedirs(self.parent, exist_ok=True)
        draft = self.parent / f".dkiscale-draft-{os.urandom(8).hex()}"
        try:
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT, mode & 0o666), "wb") as file:
                file.writelines(parts)
            os.replace(draft, self.path)
        except BaseException:
            draft.unlink()
            raise

    def write_chunk(self, *parts: Any, append: bool = False) -> None:
        # Only an array's own folder is ever made, so that a task that outlives a failed run
        # cannot bring back a store that was cleared away.
        if not os.path.exists(self.path):
            with contextlib.suppress(FileExistsError):
                os.mkdir(self.parent)
        with open(self.path, "ab" if append else "wb") as file:
            file.writelines(parts)

    def take(self, source: Location) -> None:
        os.makedirs(self.parent, exist_ok=True)
        if source.local is None:
            self.write_chunk(source.read_bytes())
            return
        try:
            os.replace(source.local, self.path)
        except OSError as error:
            if error.errno != errno.EXDEV:  # A copy can stop halfway, so it is the last resort.
                raise
            shutil.move(source.local, self.path)

    def unlink(self) -> None:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            os.unlink(self.path)

    def delete(self) -> None:
        if os.path.isdir(self.path) and not os.path.islink(self.path):
            shutil.rmtree(self.path)
        else:
            self.unlink()
