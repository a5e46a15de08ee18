"""One way to reach a file or folder, on a disk or in an object store."""

import contextlib
import os
import re
import shutil
import stat
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

from dkiscale.base.errors import InputError
from dkiscale.base.types import PathLike
from dkiscale.io.durable import flush_file

# pathlib turns s3://bucket into s3:/bucket, which must not become a local folder named "s3:".
_URL = re.compile(r"([a-z][a-z0-9+]+)://|(s3a?|gc?s|az|abfs|https?):/", re.IGNORECASE)
# A user and password, or a signed query. Azure's container@account is neither.
_SECRET = re.compile(r"^[^/]*:.*@|\?.*=", re.DOTALL)


class Status(NamedTuple):
    size: int
    mtime_ns: int
    is_dir: bool = False
    # An object's ETag. Its time counts whole seconds, so this tells two quick writes apart.
    tag: str = ""


class Location(ABC):
    """A place that may or may not exist. It pickles as its name alone, and caches nothing.

    As a folder it is also a store's `Storage`. Failures are raised as `OSError`.
    """

    @property
    def local(self) -> Path | None:
        """The path, if this is on a disk."""
        return None

    @property
    def name(self) -> str:
        return str(self).rpartition("/")[2]

    @property
    @abstractmethod
    def parent(self) -> Self: ...

    @abstractmethod
    def __truediv__(self, key: str) -> Self: ...

    @abstractmethod
    def check_service(self) -> None:
        """Refuse now, rather than after long retries, a server or bucket that is not there."""

    @abstractmethod
    def stat(self) -> Status | None:
        """None if nothing is there."""

    @abstractmethod
    def children(self) -> dict[str, Status]:
        """The files and folders directly inside, by name. Empty if this is no folder."""

    @abstractmethod
    def walk(self) -> dict[str, Status]:
        """Every file at any depth inside, by relative key. One request per 1,000 objects."""

    @abstractmethod
    def read_bytes(self) -> bytes: ...

    @abstractmethod
    def open(self) -> IO[bytes]:
        """For reading parts of a file. Only those parts are fetched."""

    @abstractmethod
    def write_bytes(self, *parts: Any) -> None:
        """Replace the file, making its folders. Readers see the old content or the new."""

    @abstractmethod
    def download(self, target: Path) -> None: ...

    @abstractmethod
    def upload(self, source: Path) -> None:
        """Like `write_bytes`, with the content of a local file, which then outlasts a crash."""

    @abstractmethod
    def unlink(self) -> None:
        """Remove this file, if it is there."""

    @abstractmethod
    def delete(self) -> None:
        """Remove this file, or this folder and all in it, if it is there."""

    def exists(self) -> bool:
        return self.stat() is not None

    def fetch(self, folder: Path) -> Path:
        """A local path with this file's content: its own, or that of a copy made in `folder`."""
        if self.local is not None:
            return self.local
        self.download(folder / self.name)
        return folder / self.name

    def read(self, key: str) -> bytes:
        return (self / key).read_bytes()

    def write(self, key: str, *parts: Any) -> None:
        (self / key).write_bytes(*parts)

    def list_keys(self) -> set[str]:
        return set(self.walk())


def draft_prefix(name: str) -> str:
    """How the temporary name of a file being written begins, so that a rerun can clear it."""
    return f".dkiscale-draft-{zlib.crc32(os.fsencode(name)):08x}-"


def _status(path: Path | os.DirEntry[str]) -> Status | None:
    try:
        found = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return Status(found.st_size, found.st_mtime_ns, stat.S_ISDIR(found.st_mode))


@dataclass(frozen=True)
class OnDisk(Location):
    """Listings leave out links that lead nowhere, and `walk` enters no link to a folder."""

    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def __truediv__(self, key: str) -> Self:
        return type(self)(self.path / key)

    @property
    def local(self) -> Path:
        return self.path

    @property
    def parent(self) -> Self:
        return type(self)(self.path.parent)

    def check_service(self) -> None:
        pass

    def stat(self) -> Status | None:
        return _status(self.path)

    def children(self) -> dict[str, Status]:
        try:
            with os.scandir(self.path) as entries:
                return {entry.name: found for entry in entries if (found := _status(entry))}
        except (FileNotFoundError, NotADirectoryError):
            return {}

    def walk(self) -> dict[str, Status]:
        files = {}
        for name, found in self.children().items():
            if not found.is_dir:
                files[name] = found
            elif not (self.path / name).is_symlink():
                files.update({f"{name}/{key}": s for key, s in (self / name).walk().items()})
        return files

    def read_bytes(self) -> bytes:
        return self.path.read_bytes()

    def open(self) -> IO[bytes]:
        return self.path.open("rb")

    @contextlib.contextmanager
    def _replacement(self) -> Iterator[Path]:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_name(draft_prefix(self.path.name) + os.urandom(8).hex())
        try:
            yield draft
            draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)

    def write_bytes(self, *parts: Any) -> None:
        with self._replacement() as draft, draft.open("wb") as file:
            file.writelines(parts)

    def download(self, target: Path) -> None:
        shutil.copyfile(self.path, target)

    def upload(self, source: Path) -> None:
        with self._replacement() as draft:
            shutil.copyfile(source, draft)
            flush_file(draft)

    def unlink(self) -> None:
        self.path.unlink(missing_ok=True)

    def delete(self) -> None:
        if self.path.is_dir() and not self.path.is_symlink():
            shutil.rmtree(self.path)
        else:
            self.unlink()


def is_url(where: "PathLike | Location") -> bool:
    return bool(_URL.match(str(where)))


def locate(where: "PathLike | Location") -> Location:
    """The place that a path or an fsspec URL names. A relative path is made absolute."""
    if isinstance(where, Location):
        return where
    text = os.fspath(where)
    url = _URL.match(text)
    if not url:
        return OnDisk(Path(os.path.abspath(os.path.expanduser(text))))
    protocol, rest = (url[1] or url[2]).lower(), text[url.end() :]
    if protocol == "file":
        return locate(rest)
    if _SECRET.search(rest) or (protocol != "abfs" and "@" in rest.partition("/")[0]):
        raise InputError(
            f"{protocol}://...: the URL holds a user, password or signature, which would be "
            "copied into logs and stores. Give the plain URL, and put credentials in the "
            "environment, as in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    from dkiscale.io.files.remote import InObjectStore

    return InObjectStore.parse(protocol, rest)
