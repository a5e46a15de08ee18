"""Where each scan of an output folder stands. It is worked out afresh from the records."""

import contextlib
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dkiscale.base.errors import Finding, InputError
from dkiscale.base.types import PathLike
from dkiscale.cohort import names
from dkiscale.cohort.ledger import records
from dkiscale.cohort.ledger.documents import RECORDS
from dkiscale.cohort.ledger.exclusions import EXCLUSIONS, Exclusion, Exclusions
from dkiscale.cohort.ledger.plans import Entry, read_plans, unselected_scans
from dkiscale.cohort.ledger.records import MADE_FROM, Record, Recorded
from dkiscale.cohort.ledger.remembered import origins_of
from dkiscale.cohort.ledger.running import Marker
from dkiscale.io.files.checksum import Seen
from dkiscale.io.files.location import Location, Memo, Status, each
from dkiscale.io.files.paths import locate, recall
from dkiscale.io.nifti.checksum import file_checksum
from dkiscale.report.wording import volume_list

DONE, FAILED, SKIPPED, PENDING = "done", "failed", "skipped", "pending"
EXCLUDED = "excluded"
RUNNING = "running"  # only for `status`: an analysis goes by the records alone
COLUMNS = ("scan", "status", "reason", "cause", "seconds", "log")
# Above this many scans, one listing of a bucket is quicker than one for each scan.
_LIST_ALL = 8
# Fields of a record that take much of its memory, and seldom differ between scans.
_OFTEN_ALIKE = ("options", "images", "kinds", "shape", "affine")
_LEFT_OUT = "It was left out when this folder was last made."


@dataclass(frozen=True, slots=True)
class State:
    entry: Entry
    status: str
    reason: str = ""
    failure: Finding | None = None
    record: Record | None = None  # if done; to spare memory, it lists few files and inputs
    store: Location | None = None  # if done, and it has one
    touched: bool = False  # whether its outputs have been copied or rewritten since
    fate: str = ""  # if it has left the source
    exclusion: Exclusion | None = None  # what exclusions.tsv says of it
    stale: bool = False  # whether the scan that it was made from has changed since
    unchecked: bool = False  # whether the cohort that it was made from is out of reach
    marker: Marker | None = None  # if it is running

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


def find_output(path: PathLike | Location) -> Location:
    out = locate(path)
    out.check_service()
    if not is_cohort(out):
        remedy = "Give the OUT of `dkiscale run BIDS OUT participant`."
        raise InputError("no-cohort", out, "no cohort has been run into it.", remedy)
    return out


class Survey:
    """The output folder as it is now."""

    def __init__(self, out: Location, recorded: Recorded | None = None) -> None:
        self.out, self.recorded = out, recorded or Recorded(out)
        self.exclusions = Exclusions(out)
        self._memo = Memo()
        self._reachable: dict[str, bool] = {}
        self._held: dict[str, Any] = {}

    def _shared(self, value: Any) -> Any:
        """One copy for all the scans that have this value."""
        return self._held.setdefault(repr(value), value)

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
        for role, (path, seen) in record.inputs.items():
            if role == MADE_FROM:  # Its cohort knows better, wherever that has moved to.
                continue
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
        if record.excluded != self.exclusions.volumes_of(entry.name, entry.stem):
            return f"Its rows in {EXCLUSIONS} have changed since it was fitted."
        if entry.fingerprint not in ("", record.fingerprint):
            return "Its inputs or options may have changed since it was fitted."
        if not record.is_whole(present):
            return "Some of its outputs are missing or have changed."
        if lacking := [kind for kind in entry.kinds if kind not in record.kinds]:
            return f"It has no {' or '.join(lacking)} output yet."
        if path := (None if fresh else self._replaced_input(record)):
            return f"An input has changed since it was fitted ({path.rpartition('/')[2]})."
        return ""

    def _refuse_volumes(self, entry: Entry) -> None:
        for row in self.exclusions.rows_of(entry.name, entry.stem):
            if row.volumes:
                remedy = f"Move the row to the {EXCLUSIONS} of the cohort that was fitted."
                raise self.exclusions.refusal(row.line, "resampled maps have no volumes.", remedy)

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
        if MADE_FROM in record.inputs:
            self._refuse_volumes(entry)
        present = journal.folder.remembering(self._memo).children()
        if saving:
            present = {n: status for n in record.files if (status := journal.whole(n).stat())}
        if reason := self._why_pending(entry, record, present, fresh):
            return State(entry, PENDING, reason)
        inputs = {role: f for role, f in record.inputs.items() if role in ("bvec", MADE_FROM)}
        stores = {n: seen for n, seen in record.files.items() if n.endswith(names.STORE)}
        store = next((journal.whole(n) if saving else journal.folder / n for n in stores), None)
        alike = {name: self._shared(getattr(record, name)) for name in _OFTEN_ALIKE}
        summary = {sys.intern(name): value for name, value in record.summary.items()}
        slim = replace(record, files=stores, inputs=inputs, summary=summary, **alike)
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

    def _decided(self, state: State) -> State:
        """The state, given what the user has excluded."""
        exclusion = self.exclusions.of(state.entry.name, state.entry.stem)
        if exclusion and state.fate == records.REPLACED:
            cause, remedy = f"{state.entry.name}: {state.reason}", "Give the row its new name."
            raise self.exclusions.refusal(exclusion.line, cause, remedy)
        if exclusion is None or state.status == SKIPPED:
            return state
        if exclusion.whole:
            return State(state.entry, EXCLUDED, exclusion.reason, exclusion=exclusion)
        noun = "volumes" if len(exclusion.volumes) > 1 else "volume"
        without = f"Without {noun} {volume_list(exclusion.volumes)} ({exclusion.reason})"
        reason = without if state.status == DONE else state.reason
        return replace(state, reason=reason, exclusion=exclusion)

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
        return list(map(self._decided, each(state, entries, self.out)))

    def everything(self, known: Iterable[State] = ()) -> list[State]:
        """Every scan that was planned or finished here. Those in `known` are not read again."""
        entries = {stem: Entry("", stem) for stem in self.recorded.done} | read_plans(self.out)
        found = {state.entry.stem: state for state in known}
        others = self.states([entry for stem, entry in entries.items() if stem not in found])
        origins = origins_of(self.out, {entry.source for entry in entries.values()})
        cohorts = {o.source: Survey(o.place).everything() for o in origins if o.is_cohort}
        for theirs in cohorts.values():
            others = _following(others, found.values(), theirs)
        followed = {state.entry.name for theirs in cohorts.values() for state in theirs}
        others = [s if s.entry.name in followed else _orphaned(s, cohorts) for s in others]
        states = sorted([*found.values(), *others], key=lambda state: state.entry.stem)
        self.exclusions.refuse_misnamed()
        named = [name for state in states for name in (state.entry.name, state.entry.stem)]
        if self.exclusions.unknown(named):
            self.exclusions.require_known([*named, *unselected_scans(self.out)])
        return states


def _following(states: list[State], known: Iterable[State], origins: list[State]) -> list[State]:
    """Scans that were made from another cohort count only while they count there, unchanged."""
    by_name = {origin.entry.name: origin for origin in origins}
    here = {state.entry.name for state in (*states, *known)}
    absent = [
        State(Entry(o.entry.name, o.entry.stem, columns=o.entry.columns), PENDING, _LEFT_OUT)
        for o in origins
        if o.entry.name not in here and o.status in (DONE, EXCLUDED)
    ]
    return [_after(state, by_name.get(state.entry.name)) for state in (*states, *absent)]


def _orphaned(state: State, reached: Collection[str]) -> State:
    """None of the cohorts that were `reached` has this scan. One that was left out stays out."""
    if state.record is None or MADE_FROM not in state.record.inputs:
        return state
    if state.fate:
        return State(state.entry, PENDING, _LEFT_OUT)
    if state.entry.source in reached:
        reason = "The cohort that it was made from no longer has it."
        return State(state.entry, PENDING, reason, stale=True)
    return replace(state, unchecked=True)


def _is_made_from(record: Record, origin: Record) -> bool:
    used = record.inputs[MADE_FROM].seen
    if used.checksum:
        return origin.has_fit(used.checksum)
    # The first release took no checksum, and a copy has another time.
    same_size = [seen for seen in origin.stores() if seen.size == used.size]
    return any(s.version == used.version or origin.version == record.version for s in same_size)


def _after(state: State, origin: State | None) -> State:
    if origin is None or state.status == EXCLUDED:
        return state
    if origin.status in (SKIPPED, EXCLUDED):
        return replace(origin, entry=state.entry)
    if state.record is None:
        return state
    if origin.record is None:
        # Once a rerun has gone on without it, it is left out here as it is there.
        reason = "The scan that it was made from is no longer done."
        return State(state.entry, PENDING, reason, stale=not state.fate)
    if not _is_made_from(state.record, origin.record):
        reason = "The scan that it was made from has been fitted again."
        return State(state.entry, PENDING, reason, stale=True)
    if state.fate:
        return State(state.entry, PENDING, _LEFT_OUT, stale=True)
    state = replace(state, unchecked=origin.unchecked)
    return replace(state, fate=origin.fate, reason=origin.reason, exclusion=origin.exclusion)
