"""Where each scan of an output folder stands. It is worked out afresh from the records."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dkiscale.base.errors import InputError
from dkiscale.base.types import PathLike
from dkiscale.cohort import records
from dkiscale.cohort.files import each
from dkiscale.cohort.names import STORE, folder_of, log_key
from dkiscale.cohort.ledger.plans import Entry, read_plans
from dkiscale.cohort.ledger.records import RECORDS, Record
from dkiscale.io.files.location import Location, Status, locate
from dkiscale.io.tables import format_table

DONE, FAILED, SKIPPED, PENDING = "done", "failed", "skipped", "pending"
COLUMNS = ("scan", "status", "reason", "cause", "seconds", "log")
AMBIGUOUS = "its files could not be matched"
# Above this many scans, one listing of a bucket is quicker than one for each scan.
_LIST_ALL = 8


@dataclass(frozen=True, slots=True)
class State:
    entry: Entry
    status: str
    reason: str = ""
    cause: str = ""
    record: Record | None = None  # if done; to spare memory, it lists only the store and bvec
    touched: bool = False  # whether its outputs have been copied or rewritten since
    left_over: bool = False  # whether it is known only from its record, and from no run's plan

    def row(self) -> dict[str, Any]:
        logged = self.status == DONE or (self.status == FAILED and self.cause != AMBIGUOUS)
        log = log_key(self.entry.stem) if logged else ""
        seconds = self.record and self.record.seconds
        values = (self.entry.name, self.status, self.reason, self.cause, seconds, log)
        return dict(zip(COLUMNS, values, strict=True))


def is_cohort(path: PathLike) -> bool:
    """Whether this is the output folder of a run."""
    return (locate(path) / RECORDS).exists()


def find_output(path: PathLike) -> Location:
    out = locate(path)
    out.check_service()
    if not is_cohort(str(out)):
        raise InputError(
            f"{out}: no cohort has been run into it. Give the OUT of "
            "`dkiscale run BIDS OUT participant`."
        )
    return out


def _why_pending(entry: Entry, record: Record, present: Mapping[str, Status]) -> str:
    if entry.fingerprint not in ("", record.fingerprint):
        return "Its inputs or options may have changed since it was fitted."
    if not record.is_whole(present):
        return "Some of its outputs are missing or have changed."
    if lacking := [kind for kind in entry.kinds if kind not in record.kinds]:
        return f"It has no {' or '.join(lacking)} output yet."
    return ""


class Survey:
    """The output folder as it is now."""

    def __init__(self, out: Location) -> None:
        self.out = out
        self.recorded = recorded_names(out)
        self._folders: dict[str, dict[str, Status]] | None = None

    def _present(self, stem: str) -> Mapping[str, Status]:
        if self._folders is None:
            return records.outputs_present(self.out, stem)
        return self._folders.get(folder_of(stem), {})

    def _state(self, entry: Entry) -> State:
        try:
            return self._read_state(entry)
        except PermissionError as error:
            return State(entry._replace(name=entry.name or entry.stem), PENDING, str(error))

    def _read_state(self, entry: Entry) -> State:
        if entry.skipped:
            return State(entry, SKIPPED, entry.skipped)
        if entry.problem:
            return State(entry, FAILED, entry.problem, AMBIGUOUS)
        reason, failure = "", None
        if entry.stem + records.FAILED in self.recorded:
            failure = records.read_failure(self.out, entry.stem)
        if failure and failure.fingerprint != entry.fingerprint:
            failure = None
        # Without a fingerprint, only a failure shows that an earlier record is out of date.
        if (
            (entry.fingerprint or not failure)
            and entry.stem + records.DONE in self.recorded
            and (record := records.read_record(self.out, entry.stem))
        ):
            entry = entry if entry.name else entry._replace(name=record.scan)
            present = self._present(entry.stem)
            if not (reason := _why_pending(entry, record, present)):
                vectors = {role: found for role, found in record.inputs.items() if role == "bvec"}
                store = {n: seen for n, seen in record.files.items() if n.endswith(STORE)}
                slim = replace(record, files=store, inputs=vectors)
                return State(entry, DONE, record=slim, touched=bool(record.touched(present)))
        entry = entry._replace(name=entry.name or entry.stem)
        if failure:
            return State(entry, FAILED, failure.reason, failure.cause)
        return State(entry, PENDING, reason)

    def states(self, entries: Sequence[Entry]) -> list[State]:
        remote = self.out.local is None
        if remote and self.recorded and len(entries) > max(_LIST_ALL, len(self.recorded) / 40):
            self._folders = {}
            for key, status in self.out.walk().items():
                folder, _, name = key.rpartition("/")
                self._folders.setdefault(folder, {})[name] = status
        return list(each(self._state, entries, remote))

    def everything(self, known: Iterable[State] = ()) -> list[State]:
        """Every scan that was planned or finished here. Those in `known` are not read again."""
        entries = read_plans(self.out)
        planned = set(entries)
        for name in self.recorded:
            if name.endswith(records.DONE) and not name.endswith(records.FAILED):
                stem = name.removesuffix(records.DONE)
                entries.setdefault(stem, Entry("", stem))
        found = {state.entry.stem: state for state in known}
        others = self.states([entry for stem, entry in entries.items() if stem not in found])
        others = [s if s.entry.stem in planned else replace(s, left_over=True) for s in others]
        return sorted([*found.values(), *others], key=lambda state: state.entry.stem)


def recorded_names(out: Location) -> dict[str, Status]:
    return {n: status for n, status in (out / RECORDS).children().items() if n[0] != "."}


def refresh_status(out: Location, known: Sequence[State] = ()) -> list[State]:
    """Write status.tsv. If other jobs finished scans meanwhile, look again."""
    for _ in range(3):
        survey = Survey(out)
        states = survey.everything(known)
        try:
            (out / "status.tsv").write_bytes(format_table([s.row() for s in states], COLUMNS))
        except OSError:  # On a full or read-only disk, the user still needs the answer.
            break
        if recorded_names(out) == survey.recorded:
            break
    return states
