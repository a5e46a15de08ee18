"""One way to reach a file or folder, wherever it is."""

import contextvars
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple, Self, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_REQUESTS_AT_ONCE = 16


class Status(NamedTuple):
    size: int
    mtime_ns: int
    is_dir: bool = False
    # An object's ETag. Its time counts whole seconds, so this tells two quick writes apart.
    tag: str = ""


@dataclass(eq=False)
class Memo:
    """What a server has said, for a job whose inputs are taken not to change under it."""

    copies: Path | None = None  # if given, a file is downloaded here when it is first read
    statuses: dict[str, Status | None] = field(default_factory=dict)
    listings: dict[str, dict[str, Status]] = field(default_factory=dict)


class Location(ABC):
    """A place that may or may not exist. It pickles as its name, which str() gives.

    Failures are raised as `OSError`.
    """

    __slots__ = ()

    @property
    def local(self) -> Path | None:
        """The path, if this is on a disk."""
        return None

    @property
    def name(self) -> str:
        return str(self).rpartition("/")[2]

    @property
    def suffix(self) -> str:
        return os.path.splitext(self.name)[1]

    @property
    @abstractmethod
    def parent(self) -> "Location": ...

    @abstractmethod
    def __truediv__(self, key: str) -> "Location": ...

    def with_name(self, name: str) -> "Location":
        return self.parent / name

    def absolute(self) -> "Location":
        return self

    def resolve(self) -> "Location":
        """The place itself, past any links."""
        return self

    def remembering(self, memo: Memo) -> Self:
        """This place, such that it and those reached from it ask a server nothing twice."""
        return self

    def same_service(self, other: "Location") -> bool:
        """Whether the two are reached in one way, with the same credentials."""
        return self.local is not None and other.local is not None

    def check_service(self) -> None:
        """Refuse now, rather than after long retries, a server or bucket that is not there."""
        return

    @abstractmethod
    def stat(self) -> Status | None:
        """None if nothing is there."""

    def exists(self) -> bool:
        """A link that leads nowhere exists, so that reading it can say what is wrong."""
        return self.stat() is not None

    def is_dir(self) -> bool:
        return (status := self.stat()) is not None and status.is_dir

    def names(self) -> list[str]:
        """What is in a folder, in order. Empty if this is no folder."""
        return sorted(self.children())

    def children(self) -> dict[str, Status]:
        """The files and folders directly inside, by name."""
        raise NotImplementedError

    @abstractmethod
    def walk(self) -> dict[str, Status]:
        """Every file at any depth inside, by relative key. One request per 1,000 objects."""

    def open(self) -> AbstractContextManager[IO[bytes]]:
        """For reading parts of a file."""
        raise NotImplementedError

    @abstractmethod
    def read_bytes(self) -> bytes: ...

    def write_bytes(self, *parts: Any, mode: int = 0o777) -> None:
        """Replace the file, making its folders. Readers see the old content or the new.

        On a disk, it gets no permissions beyond `mode`.
        """
        raise PermissionError(f"{self} is read-only")

    def write_chunk(self, *parts: Any) -> None:
        """Write a file that nothing vouches for yet, so that it need not appear at once."""
        self.write_bytes(*parts)

    def take(self, source: "Location") -> None:
        """Become what `source` is, making folders. The source may be gone afterwards."""
        raise PermissionError(f"{self} is read-only")

    def unlink(self) -> None:
        """Remove this file, if it is there."""
        raise PermissionError(f"{self} is read-only")

    def delete(self) -> None:
        """Remove this file, or this folder and all in it, if it is there."""
        inside = [self / key for key in self.walk()]
        list(each(lambda file: file.unlink(), inside or [self], self))


def each(
    function: Callable[[Item], Result], items: Iterable[Item], where: Location
) -> Iterator[Result]:
    """`map`, with requests overlapped if `where` is on a server. On a disk threads only slow it."""
    if where.local is not None:
        yield from map(function, items)
        return
    context = contextvars.copy_context()  # It holds the storage options that are in force.
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        yield from pool.map(lambda item: context.copy().run(function, item), items)
