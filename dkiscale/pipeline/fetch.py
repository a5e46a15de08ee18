"""Copying files from an object store to local scratch, where they are read like any other."""

import dataclasses
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dkiscale.base.errors import InputError
from dkiscale.base.progress import advance
from dkiscale.io.location import Location, is_url, locate
from dkiscale.io.paths import image_stem
from dkiscale.io.remote import in_parallel
from dkiscale.io.scratch import scratch_folder

_LARGEST_SIDECAR_BYTES = 2**22
_BARE_TABLE = re.compile(r"bv(al|ec)s?(\.txt)?", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Mirror:
    """A folder in which s3://bucket/key is s3/bucket/key."""

    folder: Path

    def path_of(self, where: str | Location) -> Path:
        """A local file's own path, or that of a remote file's copy, which is made once."""
        place = locate(where)
        if place.local is not None:
            return place.local
        path = self.folder / str(place).replace("://", "/", 1)
        if path.is_file():
            return path
        status = place.stat()
        if status is None or status.is_dir:
            raise InputError(f"{place}: no such file. Check the URL.")
        path.parent.mkdir(parents=True, exist_ok=True)
        place.download(path)
        os.utime(path, ns=(status.mtime_ns, status.mtime_ns))
        advance()
        return path

    def _copy_sidecars(self, image: Location) -> None:
        stem = f"{image_stem(Path(image.name))}."
        names = [
            name
            for name, status in image.parent.children().items()
            if name.startswith(stem) or _BARE_TABLE.fullmatch(name)
            if name != image.name and not status.is_dir and status.size < _LARGEST_SIDECAR_BYTES
        ]
        in_parallel(self.path_of, [image.parent / name for name in names])

    def _local(self, url: Any, is_scan: bool) -> str:
        place = locate(url)
        place.check_service()
        if place.local or (is_scan and holds_store(place)):
            return str(place)  # A store's chunks are read where they lie.
        path = self.path_of(place)
        if is_scan:
            self._copy_sidecars(place)
        return str(path)

    def fetch(self, options: Any, is_scan: bool = False) -> Any:
        """`ScanFiles`, or any dataclass of options, with a local copy in place of each URL."""
        if isinstance(options, str | os.PathLike):
            return self._local(options, is_scan) if is_url(options) else options
        if isinstance(options, list | tuple):
            return type(options)(self.fetch(item, is_scan) for item in options)
        if not dataclasses.is_dataclass(options) or isinstance(options, type):
            return options
        given = {field.name: getattr(options, field.name) for field in dataclasses.fields(options)}
        local = {name: self.fetch(value, name == "dwi") for name, value in given.items()}
        changes = {n: v for n, v in local.items() if v is not given[n] and v != given[n]}
        return dataclasses.replace(options, **changes) if changes else options

    def with_urls(self, value: Any) -> Any:
        """A message or a record, naming the originals in place of their copies."""
        if isinstance(value, dict):
            return {key: self.with_urls(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self.with_urls(item) for item in value]
        if isinstance(value, str):
            return re.sub(rf"{re.escape(str(self.folder))}/([a-z0-9+]+)/", r"\1://", value)
        return value


def holds_store(place: Location) -> bool:
    status = None
    with suppress(PermissionError):  # Whatever reads the file will say so.
        status = place.stat()
    return place.name.endswith(".zarr.zip") or (status is not None and status.is_dir)


@contextmanager
def mirror_in(scratch: Path) -> Iterator[Mirror]:
    """Within the block, refusals and warnings name URLs."""
    with scratch_folder(scratch) as folder:
        mirror, show = Mirror(folder), warnings.showwarning

        def show_with_urls(message: Any, *details: Any, **more: Any) -> None:
            if str(folder) in str(message):
                message = type(message)(mirror.with_urls(str(message)))
            show(message, *details, **more)

        warnings.showwarning = show_with_urls
        try:
            yield mirror
        except InputError as error:
            raise InputError(mirror.with_urls(str(error))) from error.__cause__
        finally:
            warnings.showwarning = show
