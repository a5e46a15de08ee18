"""Temporary folders that are cleared away even after a process is killed."""

import contextlib
import os
import re
import shutil
import socket
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from dkiscale.base.errors import InputError
from dkiscale.base.sizes import format_size
from dkiscale.base.types import PathLike
from dkiscale.io.files.paths import disk_path
from dkiscale.io.storage import Folder

_PREFIX = ".dkiscale-partial"


def _machine() -> str:
    """Names the set of processes that this one can see: containers may share a host name."""
    name = socket.gethostname()
    with contextlib.suppress(OSError):
        name += os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(name.encode()):08x}"


def _clear_abandoned(parent: Path) -> None:
    for folder in parent.glob(f"{_PREFIX}-{_machine()}-*"):
        owner = re.match(rf"{_PREFIX}-\w+-(\d+)-", folder.name)
        if owner and not psutil.pid_exists(int(owner[1])):
            shutil.rmtree(folder, ignore_errors=True)


def make_scratch(parent: PathLike | None) -> Path:
    """A new folder in `parent`, or in the system's temporary folder. The caller removes it."""
    home = Path(os.path.abspath(tempfile.gettempdir() if parent is None else disk_path(parent)))
    try:
        home.mkdir(parents=True, exist_ok=True)
        _clear_abandoned(home)
        folder = home / f"{_PREFIX}-{_machine()}-{os.getpid()}-{os.urandom(4).hex()}"
        # In a folder that the user chose, workers of the same group may need to get in.
        folder.mkdir(mode=0o700 if parent is None else 0o777)
    except OSError as error:
        raise InputError(
            f"{home}: cannot write there ({error.strerror}). Choose a folder that you can write to."
        ) from error
    return folder


def require_space(folder: Path, needed: int, source: str) -> None:
    """Refuse work that cannot fit, before any of it is done."""
    disk = shutil.disk_usage(folder)
    if disk.total and needed > disk.free:  # Some network file systems report no size at all.
        chosen = next((p.parent for p in folder.parents[::-1] if p.name.startswith(_PREFIX)), None)
        raise InputError(
            f"{source}: reading it needs {format_size(needed)} of disk, but "
            f"{chosen or folder.parent} has {format_size(disk.free)} free. Make room, or choose "
            "another disk with --scratch or --out."
        )


@contextlib.contextmanager
def scratch_folder(parent: PathLike | None) -> Iterator[Path]:
    folder = make_scratch(parent)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


_kept_until_exit: list["TemporaryFolder"] = []


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # A forked child must leave it alone.
        shutil.rmtree(folder, ignore_errors=True)


class TemporaryFolder(Folder):
    """Storage that lasts as long as some Dataset refers to it."""

    def __init__(self, parent: PathLike | None) -> None:
        super().__init__(make_scratch(parent))
        self.remove = weakref.finalize(self, _remove, self.path, os.getpid())

    def __reduce__(self) -> tuple[Any, ...]:
        # Once a graph is sent to a cluster, no count here can tell when it is finished with.
        if self not in _kept_until_exit:
            _kept_until_exit.append(self)
        return Folder, (self.path,)
