"""Private temporary folders, which are cleared away even after a process is killed."""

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
from dkiscale.base.types import PathLike
from dkiscale.base.words import format_size
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.location import Location, Memo
from dkiscale.io.files.paths import on_disk, readable_file

SCRATCH_PREFIX = ".dkiscale-partial"


def this_machine() -> str:
    """Names the set of processes that this one can see: containers may share a host name."""
    name = socket.gethostname()
    with contextlib.suppress(OSError):
        name += os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(name.encode()):08x}"


def _clear_abandoned(parent: Path) -> None:
    for folder in parent.glob(f"{SCRATCH_PREFIX}-{this_machine()}-*"):
        owner = re.match(rf"{SCRATCH_PREFIX}-\w+-(\d+)-", folder.name)
        if owner and not psutil.pid_exists(int(owner[1])):
            shutil.rmtree(folder, ignore_errors=True)


def unwritable(folder: object, error: OSError) -> InputError:
    cause = f"cannot write there ({error.strerror or error})."
    remedy = "Choose a folder that you can write to, on a disk with room."
    return InputError("cannot-write", folder, cause, remedy)


def make_scratch(parent: PathLike | None) -> Path:
    """A new folder in `parent`, or in the system's temporary folder. The caller removes it."""
    home = on_disk(tempfile.gettempdir() if parent is None else parent).absolute().local
    try:
        home.mkdir(parents=True, exist_ok=True)
        _clear_abandoned(home)
        folder = home / f"{SCRATCH_PREFIX}-{this_machine()}-{os.getpid()}-{os.urandom(4).hex()}"
        folder.mkdir(mode=0o700)
    except OSError as error:
        raise unwritable(home, error) from error
    return folder


def require_space(folder: Path, needed: int, source: str) -> None:
    """Refuse work that cannot fit, before any of it is done."""
    disk = shutil.disk_usage(folder)
    if disk.total and needed > disk.free:  # Some network file systems report no size at all.
        ours = (path for path in folder.parents[::-1] if path.name.startswith(SCRATCH_PREFIX))
        raise InputError(
            "too-little-disk",
            source,
            f"reading it needs {format_size(needed)} of disk, but {next(ours, folder).parent} has "
            f"{format_size(disk.free)} free.",
            "Make room, or choose another disk with --scratch or --out.",
        )


@contextlib.contextmanager
def scratch_folder(parent: PathLike | None) -> Iterator[Path]:
    folder = make_scratch(parent)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def local_copy(file: Location) -> Iterator[Path]:
    """A file of the same name on this machine's disk, for a library that can read nothing else."""
    if path := readable_file(file).local:
        yield path
        return
    with scratch_folder(None) as folder, file.remembering(Memo(folder)).open() as copy:
        yield Path(copy.name)


_kept_until_exit: list["TemporaryFolder"] = []


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # A forked child must leave it alone.
        shutil.rmtree(folder, ignore_errors=True)


class TemporaryFolder(OnDisk):
    """A folder that lasts as long as some Dataset refers to it."""

    def __init__(self, parent: PathLike | None) -> None:
        super().__init__(make_scratch(parent))
        self.remove = weakref.finalize(self, _remove, self.path, os.getpid())

    def __reduce__(self) -> tuple[Any, ...]:
        # Once a graph is sent to a cluster, no count here can tell when it is finished with.
        if self not in _kept_until_exit:
            _kept_until_exit.append(self)
        return OnDisk, (self.path,)
