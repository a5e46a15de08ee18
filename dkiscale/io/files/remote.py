"""Locations in object stores, through fsspec.

Each process finds its own credentials in its environment. None is ever an argument here, so none
can be pickled into a graph.
"""

import contextlib
import functools
import io
import math
import os
import random
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import IO, Any, Self, TypeVar

from dkiscale.base.errors import InputError, WorkError
from dkiscale.base.extras import require_extra
from dkiscale.io.files.location import Location, Status

_T = TypeVar("_T")
_R = TypeVar("_R")

# Long enough for a server to restart.
PATIENCE_SECONDS = 120.0
_FIRST_CONTACT_SECONDS = 5.0
_LONGEST_PAUSE_SECONDS = 4.0
_REQUESTS_AT_ONCE = 8
_READ_AHEAD_BYTES = 2**16
# The libraries under fsspec raise these when a connection fails. Few derive from OSError.
_NETWORK_ERRORS = {
    "ConnectionError",
    "TimeoutError",
    "HTTPClientError",
    "ClientConnectionError",
    "ClientPayloadError",
    "IncompleteReadError",
}
_S3_ADVICE = "Check the URL, AWS_ENDPOINT_URL, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."


class ServiceError(WorkError, OSError):
    """An object store stayed out of reach, or would not do what was asked."""


def in_parallel(action: Callable[[_T], _R], items: Iterable[_T]) -> list[_R]:
    """Overlap requests, each of which mostly waits."""
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        return list(pool.map(action, items))


@functools.lru_cache(maxsize=8)
def _connect(protocol: str, *_identity: object) -> Any:
    import fsspec

    options: dict[str, Any] = {"use_listings_cache": False, "skip_instance_cache": True}
    if protocol == "s3":
        require_extra("s3fs", "s3", "Using s3:// URLs")
        # Retries nested in ours would multiply the wait.
        options["config_kwargs"] = {"retries": {"total_max_attempts": 1}, "connect_timeout": 30}
        # Otherwise s3fs holds ten parts of 50 MB in memory for each large file.
        options["max_concurrency"] = 1
    try:
        return fsspec.filesystem(protocol, **options)
    except (ImportError, ValueError) as error:
        raise InputError(
            f"{protocol}://: fsspec cannot open such URLs ({error}). Check the URL, or install "
            "fsspec's package for that service."
        ) from error


def _is_transient(error: BaseException) -> bool:
    response = getattr(error, "response", None)
    if isinstance(response, dict) and "Error" in response:
        status = response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        return status >= 500 or status in (408, 429) or "Timeout" in str(response["Error"])
    if any(kind.__name__ in _NETWORK_ERRORS for kind in type(error).__mro__):
        return True
    return error.__cause__ is not None and _is_transient(error.__cause__)


def _status(info: Mapping[str, Any]) -> Status:
    if info["type"] == "directory":
        return Status(0, 0, is_dir=True)
    when = info.get("LastModified") or info.get("mtime") or info.get("last_modified")
    # A listing may give milliseconds where a look at one object gives none.
    seconds = int(when.timestamp()) if isinstance(when, datetime) else 0
    tag = str(info.get("ETag") or info.get("etag") or "").strip('"')
    return Status(int(info["size"] or 0), seconds * 10**9, tag=tag)


class _Ranges(io.RawIOBase):
    """Unlike fsspec's own files, this repeats a read that fails."""

    def __init__(self, file: "InObjectStore", size: int) -> None:
        self._file, self._size, self._position = file, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError(f"{self._file}: cannot seek before the start")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        stop = min(self._position + len(buffer), self._size)
        content = self._file.read_range(self._position, stop) if stop > self._position else b""
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)


@dataclass(frozen=True)
class InObjectStore(Location):
    """Only fsspec's single-file calls are used, since the others read [ and * as patterns."""

    protocol: str
    path: str  # the bucket, then the key

    @classmethod
    def parse(cls, protocol: str, path: str) -> Self:
        parts = [part for part in path.split("/") if part not in ("", ".")]
        if not parts or ".." in parts:
            raise InputError(f"{protocol}://{path}: not understood. Write {protocol}://BUCKET/KEY.")
        return cls({"s3a": "s3"}.get(protocol, protocol), "/".join(parts))

    def __str__(self) -> str:
        return f"{self.protocol}://{self.path}"

    def __truediv__(self, key: str) -> Self:
        return self.parse(self.protocol, f"{self.path}/{key}")

    @property
    def parent(self) -> Self:
        return type(self)(self.protocol, self.path.rpartition("/")[0] or self.path)

    @property
    def _advice(self) -> str:
        return _S3_ADVICE if self.protocol == "s3" else "Check the URL and your credentials."

    def _ask(self, request: Callable[[Any], _T], patience: float | None = None) -> _T:
        """Make a request that is safe to repeat, until it is answered."""
        settings = (item for item in os.environ.items() if item[0].startswith("AWS_"))
        system = _connect(self.protocol, os.getpid(), *settings)
        patience = PATIENCE_SECONDS if patience is None else patience
        pause, deadline = 0.1, math.inf
        while True:
            try:
                return request(system)
            except Exception as error:
                if not _is_transient(error):
                    raise self._explained(error) from error
                # Counted from the first failure, since a transfer may itself take long.
                deadline = min(deadline, time.monotonic() + patience)
                if time.monotonic() > deadline:
                    fault = f"the server does not answer ({error})"
                    raise ServiceError(f"{self}: {fault}. {self._advice}") from error
            # Jitter keeps a thousand workers from returning all at once.
            time.sleep(pause * (0.5 + random.random()))
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    def _explained(self, error: Exception) -> OSError:
        if isinstance(error, FileNotFoundError):
            return FileNotFoundError(2, "No such file or directory", str(self))
        if isinstance(error, PermissionError):
            return PermissionError(13, f"Access denied ({error})", str(self))
        return ServiceError(f"{self}: {error}. {self._advice}")

    def check_service(self) -> None:
        bucket = self.path.partition("/")[0]

        def look(system: Any) -> None:
            if self.protocol == "s3":
                prefix = self.path[len(bucket) + 1 :]
                system.call_s3("list_objects_v2", Bucket=bucket, Prefix=prefix, MaxKeys=1)
            else:
                system.exists(str(self))

        try:
            self._ask(look, _FIRST_CONTACT_SECONDS)
        except FileNotFoundError as error:
            raise InputError(f"{self}: there is no bucket {bucket}. {self._advice}") from error
        except PermissionError as error:
            raise InputError(f"{self}: {error.strerror}. {self._advice}") from error
        except OSError as error:
            raise InputError(str(error)) from error

    def stat(self) -> Status | None:
        try:
            return _status(self._ask(lambda system: system.info(str(self))))
        except FileNotFoundError:
            return None

    def _inside(self, listing: Callable[[Any], Iterable[Mapping[str, Any]]]) -> dict[str, Status]:
        try:
            found = self._ask(listing)
        except FileNotFoundError:
            return {}
        prefix = f"{self.path}/"
        named = ((info["name"].lstrip("/"), info) for info in found)
        # Consoles make empty objects whose names end in a slash, to stand for folders.
        return {
            name[len(prefix) :]: _status(info)
            for name, info in named
            if name.startswith(prefix) and not name.endswith("/")
        }

    def children(self) -> dict[str, Status]:
        return self._inside(lambda system: system.ls(str(self), detail=True))

    def walk(self) -> dict[str, Status]:
        found = self._inside(lambda system: system.find(str(self), detail=True).values())
        return {key: status for key, status in found.items() if not status.is_dir}

    def read_bytes(self) -> bytes:
        return self._ask(lambda system: system.cat_file(str(self)))

    def read_range(self, start: int, stop: int) -> bytes:
        return self._ask(lambda system: system.cat_file(str(self), start=start, end=stop))

    def open(self) -> IO[bytes]:
        status = self.stat()
        if status is None:
            raise self._explained(FileNotFoundError())
        return io.BufferedReader(_Ranges(self, status.size), _READ_AHEAD_BYTES)

    def write_bytes(self, *parts: Any) -> None:
        content = b"".join(parts)
        self._ask(lambda system: system.pipe_file(str(self), content))

    def download(self, target: Path) -> None:
        self._ask(lambda system: system.get_file(str(self), str(target)))

    def upload(self, source: Path) -> None:
        self._ask(lambda system: system.put_file(str(source), str(self)))

    def unlink(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._ask(lambda system: system.rm_file(str(self)))

    def delete(self) -> None:
        inside = [self / key for key in self.walk()]
        in_parallel(InObjectStore.unlink, inside or [self])
