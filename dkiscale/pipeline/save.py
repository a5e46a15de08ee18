"""Saving a result: every command's files are checked, staged, listed and published here.

A file is replaced or deleted only if a receipt says that dkiscale wrote it, and nobody has changed
it since.
"""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path

import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.types import PathLike
from dkiscale.io.files.access import allowed_mode, restrict
from dkiscale.io.files.checksum import Seen, is_damaged, is_unchanged, whole_checksum
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.journal import MARKER, Files, Journal
from dkiscale.io.files.location import Location, Status
from dkiscale.io.files.scratch import scratch_folder, unwritable
from dkiscale.io.nifti.output import export_images
from dkiscale.io.store.format import read_marker
from dkiscale.io.store.stored import StoredScan
from dkiscale.pipeline import receipts
from dkiscale.pipeline.receipts import A_STORE, Receipt
from dkiscale.pipeline.workspace import Workspace, current_workspace


class Saving:
    """A result on its way to a folder. Write each claimed name in `stage`.

    Unless `keep` is set, it replaces the earlier result of its name whole, and dkiscale's files
    that are named in `outdated` go too. The files in `spared` stay in any case. Nothing that is
    saved is more readable than any of `sources`.
    """

    def __init__(self, journal: Journal, stage: Path, receipt: Receipt | None) -> None:
        self.folder, self.stage = journal.folder, stage
        self._journal, self._receipt = journal, receipt
        self._unfinished = journal.recover()
        self._claims: dict[str, bool] = {}
        self._staged: dict[str, Seen] = {}
        self._verdicts: dict[tuple[str, Status], bool] = {}
        self.keep = False
        self.outdated: Iterable[str] = ()
        self.spared: Iterable[Location] = ()
        self.sources: Iterable[Location] = ()

    @cached_property
    def listed(self) -> Files:
        """The files of the earlier result."""
        if self._receipt:
            return self._receipt.read()
        return receipts.listed_by_store(self.folder / self._journal.lead)

    @cached_property
    def _others(self) -> list[Files]:
        return receipts.every_receipt(self.folder)

    def _matches(self, name: str, status: Status, files: Files) -> bool:
        file, seen = self.folder / name, files.get(name)
        if seen is None or status.is_dir:
            return seen == A_STORE
        return is_unchanged(file, status, seen) or is_damaged(file, status, seen)

    def _is_ours(self, name: str, status: Status) -> bool:
        if (name, status) not in self._verdicts:
            self._verdicts[name, status] = any(
                self._matches(name, status, files) for files in (self.listed, self._unfinished)
            ) or any(self._matches(name, status, files) for files in self._others)
        return self._verdicts[name, status]

    def _present(self, names: Iterable[str]) -> dict[str, Status]:
        if self.folder.local:  # A link that leads nowhere is somebody's too.
            files = (self.folder / name for name in names)
            return {file.name: file.stat() or Status(-1, 0) for file in files if file.exists()}
        found = self.folder.children()
        # Some servers keep a folder for a while after its last object has gone.
        taken = (n for n in names if n in found)
        return {n: found[n] for n in taken if not found[n].is_dir or (self.folder / n).walk()}

    def has(self, name: str) -> bool:
        """Whether this file is there, as dkiscale wrote it."""
        return any(self._is_ours(*found) for found in self._present([name]).items())

    def claim(self, names: Sequence[str], overwrite: bool) -> None:
        """Say that these are to be published, and refuse if something is in their way."""
        for name, status in reversed(self._present(names).items() if names else ()):
            file = self.folder / name
            # Nothing is lost by replacing a file with its equal.
            same = (self.stage / name).is_file() and is_unchanged(file, status, self.staged(name))
            if not (same or self._is_ours(name, status)):
                raise InputError(
                    "not-our-file",
                    file,
                    "already exists, and is not a finished output of dkiscale or has been changed "
                    "since, so it will not be replaced.",
                    "Move it, or choose another output.",
                )
            if not overwrite and (name not in self._unfinished or name in self.listed):
                raise InputError(
                    "output-exists",
                    file,
                    "already exists.",
                    "Choose another output, or replace it with --overwrite (overwrite=True in "
                    "Python).",
                )
        self._claims |= dict.fromkeys(names, overwrite)

    def release(self, name: str) -> None:
        """Take back a claim, for a file that will not be made after all."""
        del self._claims[name]

    def write(
        self,
        dataset: xr.Dataset,
        images: Mapping[str, PathLike],
        store: str | None = None,
        space: Workspace | None = None,
        label: str = "Computing",
    ) -> StoredScan:
        """Compute a Dataset, in one pass, into a store and into the NIfTI files of some images.

        Without `store`, only those images are computed, and the store is not kept.
        """
        if store is None:
            dataset = dataset[list(dict.fromkeys([*images, *["mask"] * ("mask" in dataset)]))]
        place = OnDisk(self.stage / (store or ".images"))
        with contextlib.nullcontext(space) if space else current_workspace(self.folder) as used:
            stored = StoredScan(place, used.write(dataset, place, label))
        export_images(stored, {name: self.stage / file for name, file in images.items()})
        return stored

    def staged(self, name: str) -> Seen:
        """A finished file of the stage."""
        if name not in self._staged:
            file = OnDisk(self.stage / name)
            seen = A_STORE if file.is_dir() else Seen.of(file.stat(), whole_checksum(file))
            self._staged[name] = seen
        return self._staged[name]

    def publish(self, durable: bool) -> None:
        lead = self._journal.lead
        names = sorted(self._claims, key=lambda name: name == lead)
        made = {name: self.staged(name) for name in names}
        for overwrite in (False, True):  # The folder may have changed during the work.
            self.claim([name for name in names if self._claims[name] == overwrite], overwrite)
        earlier = () if self.keep or not self.listed else (*self.listed, *self.outdated)
        spared = {file.name for file in self.spared if file.resolve() == self.folder / file.name}
        present = self._present({*names, *self._unfinished, *earlier} - (spared - {*names}))
        leaving = {
            name: Seen.of(status, self.listed.get(name, A_STORE).checksum)
            for name, status in present.items()
            if name in made or self._is_ours(name, status)
        }
        staying = {*(self.listed if self.keep else spared)} - {*made, *leaving}
        kept = {name: seen for name, seen in self.listed.items() if name in staying}
        if not self._receipt:
            receipts.list_in_store(OnDisk(self.stage / lead), {**kept, **made})
        mode = allowed_mode(self.sources, self.folder)
        for name in names:
            restrict(self.stage / name, mode)

        def describe(files: Files) -> bytes:
            return self._receipt.describe({**kept, **files}) if self._receipt else b""

        if names:
            self._journal.publish(self.stage, made, leaving, describe, durable)


def _check_outside_stores(folder: Location) -> None:
    """A store is replaced whole, and would take along whatever else was put in it."""
    with contextlib.suppress(OSError):
        if (folder / MARKER).exists() and is_store(folder):
            cause = "is a store, so other outputs cannot go inside it."
            raise InputError("inside-a-store", folder, cause, "Write them beside it.")
    if (above := folder.parent) != folder and above.same_service(folder):
        _check_outside_stores(above)


def is_store(place: Location) -> bool:
    try:
        return bool(read_marker(place))
    except InputError:
        return False


@contextlib.contextmanager
def made_if_needed(folder: Location) -> Iterator[None]:
    """Refuse a folder that cannot be written. One that is new goes again if the block fails."""
    folder.check_service()
    path = folder.local
    new = [OnDisk(p) for p in (path, *path.parents) if not OnDisk(p).exists()] if path else []
    try:
        try:
            if path:
                path.mkdir(parents=True, exist_ok=True)
            else:  # Better to learn now than after the work that the bucket is read-only.
                (folder / ".dkiscale-probe").write_bytes(b"")
                (folder / ".dkiscale-probe").unlink()
        except OSError as error:
            raise unwritable(folder, error) from error
        yield
    except BaseException:
        for place in new:
            with contextlib.suppress(OSError):
                place.local.rmdir()
        raise


@contextlib.contextmanager
def save(
    folder: Location,
    names: Sequence[str],
    overwrite: bool,
    *,
    store: bool = False,
    scratch: PathLike | None = None,
    lead: str | None = None,
    receipt: Receipt | None = None,
) -> Iterator[Saving]:
    """Claim these names in a folder, and publish what is written for them if the block succeeds.

    A result goes by the name of its `lead`, by default the last, which may be a `store`. A scan of
    a cohort brings its own `receipt`. That, and whatever goes to an object store, is staged in
    `scratch`. On a disk, another command that saves the same result waits for this one.
    """
    folder, lead, of_cohort = folder.resolve(), lead or names[-1], receipt is not None
    if not (store or receipt):
        receipt = receipts.hidden_receipt(folder, lead)
    journal = Journal(folder, lead, receipt and receipt.file)
    with contextlib.ExitStack() as stack:
        if not of_cohort:
            stack.enter_context(made_if_needed(folder))
            _check_outside_stores(folder)
        work = stack.enter_context(scratch_folder((None if of_cohort else folder.local) or scratch))
        stack.enter_context(journal.locked())
        (work / "new").mkdir()
        saving = Saving(journal, work / "new", receipt)
        saving.claim(names, overwrite)
        yield saving
        if saving._claims:
            saving.publish(durable=of_cohort)


def save_file(
    file: Location, overwrite: bool, scratch: PathLike | None = None
) -> contextlib.AbstractContextManager[Saving]:
    """`save` for a result that is one file."""
    return save(file.parent, [file.name], overwrite, scratch=scratch)
