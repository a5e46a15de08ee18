"""Where each scan of an output folder stands. It is worked out afresh from the records."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dkiscale.base.errors import Finding, InputError
from dkiscale.base.types import PathLike
from dkiscale.cohort import names
from dkiscale.cohort.ledger import records
from dkiscale.cohort.ledger.documents import RECORDS
from dkiscale.cohort.ledger.plans import Entry, read_plans
from dkiscale.cohort.ledger.records import Record, Recorded
from dkiscale.cohort.ledger.remembered import places_of
from dkiscale.io.files.checksum import Seen
from dkiscale.io.files.location import Location, Memo, Status, each
from dkiscale.io.files.paths import locate, recall
from dkiscale.io.nifti.checksum import file_checksum

DONE, FAILED, SKIPPED, PENDING = "done", "failed", "skipped", "pending"
COLUMNS = ("scan", "status", "reason", "cause", "seconds", "log")
# Above this many scans, one listing of a bucket is quicker than one for each scan.
_LIST_ALL = 8


@dataclass(frozen=True, slots=True)
class State:
    entry: Entry
    status: str
    reason: str = ""
    failure: Finding | None = None
    record: Record | None = None  # if done; to spare memory, it lists only the store and bvec
    store: Location | None = None  # if done, and it has one
    touched: bool = False  # whether its outputs have been copied or rewritten since
    fate: str = ""  # if it has left the source

    def row(self) -> dict[str, Any]:
        logged = self.status == DONE or (self.status == FAILED and not self.entry.problem)
        log = names.log_key(self.entry.stem) if logged else ""
        code, seconds = self.failure and self.failure.code, self.record and self.record.seconds
        values = (self.entry.name, self.status, self.reason, code or "", seconds, log)
        return dict(zip(COLUMNS, values, strict=True))


def failed(entry: Entry, findings: Sequence[Finding]) -> State:
    return State(entry, FAILED, "\n".join(map(str, findings)), findings[0])


def is_cohort(path: PathLike | Location) -> bool:
    """Whether this is the output folder of a run."""
    return (locate(path) / RECORDS).exists()


def find_output(path: PathLike) -> Location:
    out = locate(path)
    out.check_service()
    if not is_cohort(out):
        remedy = "Give the OUT of `dkiscale run BIDS OUT participant`."
        raise InputError("no-cohort", out, "no cohort has been run into it.", remedy)
    return out


class Survey:
    """The output folder as it is now."""

    def __init__(self, out: Location) -> None:
        self.out, self.recorded = out, Recorded(out)
        self._memo = Memo()
        self._reachable: dict[str, bool] = {}

    def _can_reach(self, file: Location) -> bool:
        if file.local:
            return True
        bucket = "/".join(str(file).split("/")[:3])
        if bucket not in self._reachable:
            try:
                file.check_service()
                self._reachable[bucket] = True
            except InputError:
                self._reachable[bucket] = False
        return self._reachable[bucket]

    def _replaced_input(self, record: Record) -> str | None:
        """A file that is gone or out of reach outdates nothing: sources get archived."""
        for path, seen in record.inputs.values():
            with contextlib.suppress(OSError, InputError):
                if not self._can_reach(file := recall(path, self._memo)):
                    continue
                if file.local is None:
                    file.parent.children()  # One request answers for all of the scan's files.
                now = Seen.of(file.stat())
                if now.size >= 0 and now[:2] != seen[:2] and file_checksum(file) != seen.checksum:
                    return path
        return None

    def _why_pending(
        self, entry: Entry, record: Record, present: Mapping[str, Status], fresh: bool
    ) -> str:
        if record.outdated:
            return "The cohort's options have changed since it was fitted."
        if entry.fingerprint not in ("", record.fingerprint):
            return "Its inputs or options may have changed since it was fitted."
        if not record.is_whole(present):
            return "Some of its outputs are missing or have changed."
        if lacking := [kind for kind in entry.kinds if kind not in record.kinds]:
            return f"It has no {' or '.join(lacking)} output yet."
        if path := (None if fresh else self._replaced_input(record)):
            return f"An input has changed since it was fitted ({path.rpartition('/')[2]})."
        return ""

    def finished(self, entry: Entry, fresh: bool) -> State | None:
        """The state of a scan that has a record."""
        journal = records.journal_of(self.out, entry.stem)
        saving = entry.stem in self.recorded.saving
        record = records.read_record(
            self.out, entry.stem, journal.whole_receipt() if saving else None
        )
        if record is None:
            return None
        entry = entry._replace(name=entry.name or record.scan)
        present = journal.folder.remembering(self._memo).children()
        if saving:
            present = {n: status for n in record.files if (status := journal.whole(n).stat())}
        if reason := self._why_pending(entry, record, present, fresh):
            return State(entry, PENDING, reason)
        vectors = {role: found for role, found in record.inputs.items() if role == "bvec"}
        stores = {n: seen for n, seen in record.files.items() if n.endswith(names.STORE)}
        store = next((journal.whole(n) if saving else journal.folder / n for n in stores), None)
        slim = replace(record, files=stores, inputs=vectors)
        touched = saving or bool(record.touched(present))
        return State(entry, DONE, record=slim, store=store, touched=touched)

    def _departed(self, entry: Entry) -> State:
        fate, successor, columns = records.read_departure(self.out, entry.stem)
        entry = Entry(entry.name, entry.stem, columns=columns)
        state = self.finished(entry, fresh=True) or State(entry._replace(name=entry.stem), PENDING)
        reasons = {
            records.RETIRED: "It has left the source, and was retired.",
            records.REPLACED: f"It was renamed or joined (now {successor}).",
        }
        if fate in reasons:
            return State(state.entry, SKIPPED, reasons[fate], fate=fate)
        return replace(state, fate=fate)

    def _read_state(self, entry: Entry, fresh: bool) -> State:
        if not fresh and entry.stem in self.recorded.left and entry.stem in self.recorded.done:
            return self._departed(entry)
        if entry.skipped:
            return State(entry, SKIPPED, entry.skipped)
        if entry.problem:
            return failed(entry, [entry.problem])
        failure = state = None
        if entry.stem in self.recorded.failed:
            failure = records.read_failure(self.out, entry.stem)
        if failure and failure.fingerprint != entry.fingerprint:
            failure = None
        # Without a fingerprint, only a failure shows that an earlier record is out of date.
        if (entry.fingerprint or not failure) and entry.stem in self.recorded.done:
            state = self.finished(entry, fresh)
        if state and (state.status == DONE or not failure):
            return state
        entry = entry._replace(name=entry.name or entry.stem)
        return failed(entry, failure.findings) if failure else State(entry, PENDING)

    def states(self, entries: Sequence[Entry], fresh: bool = False) -> list[State]:
        """Entries are `fresh` if their inputs have only just been looked at."""

        def state(entry: Entry) -> State:
            try:
                return self._read_state(entry, fresh)
            except PermissionError as error:
                return State(entry._replace(name=entry.name or entry.stem), PENDING, str(error))

        done = len(self.recorded.done)
        if self.out.local is None and done and len(entries) > max(_LIST_ALL, done / 40):
            self.out.remembering(self._memo).walk()
        return list(each(state, entries, self.out))

    def everything(self, known: Iterable[State] = ()) -> list[State]:
        """Every scan that was planned or finished here. Those in `known` are not read again."""
        entries = {stem: Entry("", stem) for stem in self.recorded.done} | read_plans(self.out)
        found = {state.entry.stem: state for state in known}
        others = self.states([entry for stem, entry in entries.items() if stem not in found])
        for source in {entry.source for entry in entries.values()} - {"", str(self.out)}:
            others = self._following(others, source)
        return sorted([*found.values(), *others], key=lambda state: state.entry.stem)

    def _following(self, states: list[State], source: str) -> list[State]:
        """Scans that were made from another cohort count only while they count there."""
        for place in places_of(self.out, source):
            with contextlib.suppress(OSError, InputError):
                if place != self.out and self._can_reach(place) and is_cohort(place):
                    origins = {state.entry.name: state for state in Survey(place).everything()}
                    return [_after(state, origins.get(state.entry.name)) for state in states]
        return states


def _after(state: State, origin: State | None) -> State:
    if origin is None or state.status != DONE:
        return state
    if origin.status == DONE and state.fate:  # It was not done there when this folder was made.
        return State(state.entry, PENDING, "It was left out when this folder was last made.")
    if origin.status == DONE:
        return replace(state, fate=origin.fate)
    if origin.status == SKIPPED:
        return State(state.entry, SKIPPED, origin.reason, fate=origin.fate)
    return State(state.entry, PENDING, "The scan that it was made from is no longer done.")
