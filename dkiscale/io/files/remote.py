"""Locations in object stores, through fsspec.

A location carries the rules by which each process finds its own credentials, never the credentials
themselves, so none can be pickled into a graph.
"""

import contextlib
import functools
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import IO, Any, Self

from dkiscale.base.errors import InputError, WorkError
from dkiscale.base.extras import require_extra
from dkiscale.base.progress import advance
from dkiscale.io.files.credentials import Rule, Rules, rule_for
from dkiscale.io.files.location import Location, Memo, Status

# botocore waits about twice as long after each: some four minutes in all, or at first contact 3 s.
_ATTEMPTS, _FIRST_CONTACT_ATTEMPTS = 10, 4
_READ_AHEAD_BYTES = 2**16
# Few of the errors that these libraries raise derive from OSError.
_CLIENTS = ("botocore", "aiobotocore", "aiohttp", "fsspec")
_S3_ADVICE = (
    "Check the URL, AWS_ENDPOINT_URL, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give this "
    "bucket its own --storage-options."
)
# A web server has files, but no listing of them that can be trusted.
WEB = ("http", "https")
# A server may redirect to a signed URL, which an error then quotes.
_QUERY = re.compile(r"(://[^\s'\"?]*\?)[^\s'\"]+")
_FOLDER = Status(0, 0, is_dir=True)


class ServiceError(WorkError, OSError):
    """An object store stayed out of reach, or would not do what was asked."""


@functools.lru_cache(maxsize=16)
def _connect(protocol: str, bucket: str, rule: Rule, attempts: int, *_identity: object) -> Any:
    import fsspec

    options = {**rule.options(), "use_listings_cache": False}
    if protocol == "s3":
        require_extra("s3fs", "s3", "Using s3:// URLs")
        from dkiscale.io.files.s3 import connect

        return connect(options, attempts, f"s3://{bucket}")
    try:  # Some services read a part of their options from the URL, as Azure does its account.
        return fsspec.url_to_fs(f"{protocol}://{bucket}", skip_instance_cache=True, **options)[0]
    except (ImportError, ValueError) as error:
        raise InputError(
            "unknown-service",
            f"{protocol}://",
            f"fsspec cannot open such URLs ({error}).",
            "Check the URL, or install fsspec's package for that service.",
        ) from error


def _advancing() -> Any:
    """A transfer may take longer than a scan is allowed to be silent."""
    from fsspec.callbacks import Callback

    return Callback(hooks={"advance": lambda *_: advance()})


def _status(info: Mapping[str, Any]) -> Status:
    if info["type"] == "directory":
        return _FOLDER
    when = info.get("LastModified") or info.get("mtime") or info.get("last_modified")
    # A listing may give milliseconds where a look at one object gives none.
    seconds = int(when.timestamp()) if isinstance(when, datetime) else 0
    tag = str(info.get("ETag") or info.get("etag") or "").strip('"')
    return Status(int(info["size"] or 0), seconds * 10**9, tag=tag)


@dataclass(frozen=True)
class InObjectStore(Location):
    """Only fsspec's single-file calls are used, since the others read [ and * as patterns."""

    protocol: str
    path: str  # the bucket, then the key
    rules: Rules = field(default=(), compare=False, repr=False)
    memo: Memo | None = field(default=None, compare=False, repr=False)

    def __str__(self) -> str:
        return f"{self.protocol}://{self.path}"

    def __reduce__(self) -> tuple[Any, ...]:
        return InObjectStore, (self.protocol, self.path, self.rules)

    def __truediv__(self, key: str) -> Self:
        parts = [part for part in f"{self.path}/{key}".split("/") if part not in ("", ".")]
        if not parts or ".." in parts:
            remedy = f"Write {self.protocol}://BUCKET/KEY."
            raise InputError(
                "bad-url", f"{self}{'/' * bool(self.path)}{key}", "not understood.", remedy
            )
        return replace(self, path="/".join(parts))

    @property
    def parent(self) -> Self:
        return replace(self, path=self.path.rpartition("/")[0] or self.path)

    def remembering(self, memo: Memo) -> Self:
        return replace(self, memo=memo)

    @property
    def _rule(self) -> Rule:
        return rule_for(str(self), self.rules)

    @property
    def _advice(self) -> str:
        if self._rule != Rule():
            return f"Check the URL, and the storage options for {self._rule.prefix or 'it'}."
        return _S3_ADVICE if self.protocol == "s3" else "Check the URL and your credentials."

    @contextlib.contextmanager
    def _system(self, attempts: int = _ATTEMPTS) -> Iterator[Any]:
        """The file system. Within the block, its failures name this place."""
        settings = (item for item in os.environ.items() if item[0].startswith("AWS_"))
        bucket = self.path.partition("/")[0]
        system = _connect(self.protocol, bucket, self._rule, attempts, os.getpid(), *settings)
        try:
            yield system
        except FileNotFoundError as error:
            raise FileNotFoundError(2, "No such file or directory", str(self)) from error
        except PermissionError as error:
            reason = str(error)
            if self.protocol == "s3" and system.anon and "anon" not in self._rule.options():
                reason = "no credentials were found, and this is not public"
                _connect.cache_clear()  # A machine's role may only have been slow to answer.
            raise PermissionError(13, f"Access denied ({reason})", str(self)) from error
        except Exception as error:
            causes = (*type(error).__mro__, type(error.__cause__))
            if not any(kind.__module__.startswith(_CLIENTS) for kind in causes):
                raise
            reason, signed = _QUERY.subn(r"\1...", str(error))
            cause = f"the server does not answer, or will not do this ({reason})."
            origin = None if signed else error
            raise ServiceError("service-failed", self, cause, self._advice) from origin

    def same_service(self, other: Location) -> bool:
        alike = isinstance(other, InObjectStore) and other._rule == self._rule
        return alike and str(other).startswith(f"{self.protocol}://")

    def check_service(self) -> None:
        bucket, _, prefix = self.path.partition("/")
        try:
            with self._system(_FIRST_CONTACT_ATTEMPTS) as system:
                if self.protocol == "s3":
                    system.call_s3("list_objects_v2", Bucket=bucket, Prefix=prefix, MaxKeys=1)
                else:
                    system.exists(str(self))
        except FileNotFoundError as error:
            cause = f"there is no bucket {bucket}."
            raise InputError("no-such-bucket", self, cause, self._advice) from error
        except PermissionError as error:
            raise InputError("access-denied", self, f"{error.strerror}.", self._advice) from error
        except ServiceError as error:
            raise InputError(*error.args) from error

    def stat(self) -> Status | None:
        memo, (folder, _, name) = self.memo or Memo(), self.path.rpartition("/")
        if folder in memo.listings:
            return memo.listings[folder].get(name)
        if self.path not in memo.statuses:
            try:
                with self._system() as system:
                    memo.statuses[self.path] = _status(system.info(str(self)))
            except FileNotFoundError:
                memo.statuses[self.path] = None
        return memo.statuses[self.path]

    def _inside(self, found: Iterable[Mapping[str, Any]]) -> dict[str, Status]:
        bucket, slash, key = self.path.partition("/")
        prefix = f"{bucket.partition('@')[0]}{slash}{key}/"  # Azure's listings omit the account.
        named = ((info["name"].lstrip("/"), info) for info in found)
        # Consoles make empty objects whose names end in a slash, to stand for folders.
        return {
            name[len(prefix) :]: _status(info)
            for name, info in named
            if name.startswith(prefix) and not name.endswith("/")
        }

    def children(self) -> dict[str, Status]:
        if self.protocol in WEB:
            return {}
        listings = (self.memo or Memo()).listings
        if self.path not in listings:
            try:
                with self._system() as system:
                    listings[self.path] = self._inside(system.ls(str(self), detail=True))
            except FileNotFoundError:
                listings[self.path] = {}
        return listings[self.path]

    def walk(self) -> dict[str, Status]:
        found = {}
        with contextlib.suppress(FileNotFoundError), self._system() as system:
            found = self._inside(system.find(str(self), detail=True).values())
        files = {key: status for key, status in found.items() if not status.is_dir}
        for key, status in files.items() if self.memo else ():
            folder, (*above, name) = self.path, key.split("/")
            for part in above:
                self.memo.listings.setdefault(folder, {})[part] = _FOLDER  # type: ignore[union-attr]
                folder += f"/{part}"
            self.memo.listings.setdefault(folder, {})[name] = status  # type: ignore[union-attr]
        return files

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        if self.memo is None or self.memo.copies is None:
            with (
                self._system() as system,
                system.open(str(self), block_size=_READ_AHEAD_BYTES) as file,
            ):
                yield file
            return
        copy = self.memo.copies / self.protocol / self.path
        if not copy.is_file():
            copy.parent.mkdir(parents=True, exist_ok=True)
            partial = copy.with_name(f".{os.urandom(8).hex()}")
            with self._system() as system:
                system.get_file(str(self), str(partial), callback=_advancing())
            partial.replace(copy)
        with copy.open("rb") as file:
            yield file

    def read_bytes(self) -> bytes:
        if self.memo and self.memo.copies:
            with self.open() as file:
                return file.read()
        with self._system() as system:
            return system.cat_file(str(self))

    def write_bytes(self, *parts: Any, mode: int = 0o777) -> None:
        with self._system() as system:
            system.pipe_file(str(self), b"".join(parts))

    def take(self, source: Location) -> None:
        if not (source.local or self.same_service(source)):
            self.write_bytes(source.read_bytes())  # No one identity may be able to reach both.
            return
        with self._system() as system:
            if source.local:
                system.put_file(str(source), str(self), callback=_advancing())
            else:
                system.cp_file(str(source), str(self))

    def unlink(self) -> None:
        with contextlib.suppress(FileNotFoundError), self._system() as system:
            system.rm_file(str(self))
