"""Putting a result's files in place, so that the old result or the new one is always whole.

The new files are first gathered in a hidden folder, the journal. Once its plan is written, the new
result counts: readers find it there, and whoever comes next finishes moving it. Every old file
leaves before any new one arrives, so the two never mix; but if only one file differs, it is swapped
in a single step. A disk moves files by renaming them. An object store copies them, and uploads
straight to their places when there is nothing to replace.
"""

import contextlib
import errno
import fcntl
import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from dkiscale.base.errors import InputError
from dkiscale.base.progress import advance, notice
from dkiscale.io.files.checksum import Seen, is_unchanged
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.location import Location, Status, each

JOURNAL_ENDING = ".saving"
_PLAN, _NOTE, _RECEIPT, _OLD = ".plan", ".note", ".receipt", ".old"
# A store counts as finished by this file, so it is the first to go and the last to come.
MARKER = "zarr.json"
# File systems gather flushes that arrive together into one write.
_FLUSHES_AT_ONCE = 16
_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.ENOLCK)

Files = Mapping[str, Seen]


def _flush_file(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:  # A network disk may only now say that it is full.
        if error.errno not in _UNSUPPORTED:
            raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        os.close(descriptor)


def _flush(folder: Path) -> None:
    """A disk may record a file's name long before its content, which a power cut would lose."""
    with ThreadPoolExecutor(_FLUSHES_AT_ONCE) as pool:
        list(pool.map(_flush_file, filter(Path.is_file, folder.rglob("*"))))


def _bring(source: Location, names: Sequence[str], target: Location) -> None:
    """Move or copy files and stores, in this order."""

    def take(key: str) -> None:
        (target / key).take(source / key)
        advance()

    if target.local is not None:
        for name in names:
            take(name)
        return
    keys = [key for key in source.walk() if key.partition("/")[0] in names]
    markers = [key for key in keys if key.partition("/")[2] == MARKER]
    for group in ([key for key in keys if key not in markers], markers):
        list(each(take, group, target))


def _plan(arriving: Files, leaving: Files) -> bytes:
    """With the versions that a file in the way may be, and the files that need not leave first."""
    names = [*(leaving.keys() - arriving.keys()), *arriving]
    both = {name: [side[name] for side in (leaving, arriving) if name in side] for name in names}
    same = [n for n, (old, *new) in both.items() if new and new[0].checksum == old.checksum != ""]
    plain = [name for name, seen in arriving.items() if seen.checksum]  # A store has none.
    swapped = plain if len(names) - len(same) == 1 else same
    return json.dumps({"arriving": list(arriving), "known": both, "swapped": swapped}).encode()


def _is_still(file: Location, status: Status, seen: Seen) -> bool:
    return Seen.of(status, seen.checksum) == seen or is_unchanged(file, status, seen)


def _lock(file: Location) -> int:
    """A descriptor that holds the lock. Its last holder may have removed the file."""
    while True:
        descriptor = os.open(str(file), os.O_RDWR | os.O_CREAT, 0o666)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                notice(f"Waiting for another command that is writing to {file.parent}.")
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        except OSError as error:
            if error.errno in _UNSUPPORTED:  # Some cluster disks are mounted without locks.
                return descriptor
            raise
        if os.fstat(descriptor).st_nlink and file.exists():
            return descriptor
        os.close(descriptor)


@dataclass(frozen=True)
class Journal:
    """For the result called `lead` in `folder`. `receipt` is a file elsewhere that lists it."""

    folder: Location
    lead: str
    receipt: Location | None = None

    @property
    def place(self) -> Location:
        home = self.receipt.parent if self.receipt else self.folder
        return home / f".{self.lead}{JOURNAL_ENDING}"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """On a disk, one process at a time saves a result. A killed one loses its lock."""
        file = self.place.with_name(f".{self.lead}.lock")
        if file.local is None:
            yield
            return
        file.local.parent.mkdir(parents=True, exist_ok=True)
        descriptor = _lock(file)
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                file.unlink()
            os.close(descriptor)

    def whole(self, name: str) -> Location:
        """Where one of the result's files is, also after a move that was cut short."""
        moving = (self.place / _PLAN).exists() and (self.place / name).exists()
        return (self.place if moving else self.folder) / name

    def whole_receipt(self) -> Location:
        assert self.receipt is not None
        found = self.whole(_RECEIPT)
        return found if found.parent == self.place else self.receipt

    def recover(self) -> dict[str, Seen]:
        """Finish a move that was cut short. Returns what an unfinished upload may have left."""
        found = self.place.names()
        if _PLAN in found:
            self._finish()
        elif _NOTE in found:
            listed = json.loads((self.place / _NOTE).read_bytes())
            return {name: Seen(*seen) for name, seen in listed.items()}
        elif found and self.place.local:
            self.place.delete()
        return {}

    def _clear(self, name: str, known: Sequence[Seen], swapped: bool) -> None:
        old = self.folder / name
        status = old.stat()
        if status and not status.is_dir and not any(_is_still(old, status, s) for s in known):
            raise InputError(
                "not-our-file",
                old,
                "has changed since an earlier command began to replace it.",
                "Move it away, and run the command again.",
            )
        if status and status.is_dir and old.local:
            (self.place / _OLD / os.urandom(4).hex()).take(old)  # Deleting would take long.
        elif status and status.is_dir:
            (old / MARKER).unlink()
            old.delete()
        elif not swapped:
            old.unlink()

    def _finish(self) -> None:
        """This can be repeated from any point."""
        plan = json.loads((self.place / _PLAN).read_bytes())
        waiting = self.place.names()
        arriving = [name for name in plan["arriving"] if name in waiting]
        if self.receipt and _RECEIPT in waiting:
            self.receipt.unlink()
        for name, known in reversed(plan["known"].items()):
            if name in arriving or name not in plan["arriving"]:
                self._clear(name, [Seen(*seen) for seen in known], name in plan["swapped"])
        _bring(self.place, arriving, self.folder)
        if self.receipt and _RECEIPT in waiting:
            self.receipt.take(self.place / _RECEIPT)
        (self.place / _PLAN).unlink()
        self.place.delete()

    def publish(
        self,
        stage: Path,
        arriving: Files,
        leaving: Files,
        describe: Callable[[Files], bytes],
        durable: bool = False,
    ) -> None:
        """Bring files from `stage`, the lead last, in place of those that are `leaving`.

        `describe` gives the receipt for the new files. They are flushed to the disk first if they
        replace others, or if they must be `durable`.
        """
        direct = self.folder.local is None and not leaving
        target = self.folder if direct else self.place
        try:
            if direct:
                (self.place / _NOTE).write_bytes(json.dumps(arriving).encode())
            elif self.place.local is None:  # Chunks left by an earlier attempt would be copied too.
                list(
                    each(lambda name: (target / name).delete(), {*target.names()} - {_NOTE}, target)
                )
            _bring(OnDisk(stage), list(arriving), target)
            if self.receipt:
                present = target.children()
                files = {n: Seen.of(present.get(n), seen.checksum) for n, seen in arriving.items()}
                (self.receipt if direct else self.place / _RECEIPT).write_bytes(describe(files))
            if direct:
                (self.place / _NOTE).unlink()
                return
            if self.place.local and (leaving or durable):
                _flush(self.place.local)
            (self.place / _PLAN).write_bytes(_plan(arriving, leaving))
        except BaseException:
            with contextlib.suppress(OSError):
                if not direct and not {_PLAN, _NOTE} & {*self.place.names()}:
                    self.place.delete()
            raise
        try:
            self._finish()
        except (KeyboardInterrupt, SystemExit):
            self.recover()
            raise
