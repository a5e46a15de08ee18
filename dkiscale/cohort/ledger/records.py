"""The small files in OUT/records that say how each scan ended.

A scan is done when its record exists and the files that it lists have the sizes that it lists.
The record is the scan's receipt, so it is written last, in one piece.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from dkiscale.base.errors import Finding
from dkiscale.base.version import VERSION
from dkiscale.cohort import names
from dkiscale.cohort.ledger.documents import RECORDS, digest, encode, read_document
from dkiscale.dataset.provenance import findings_of
from dkiscale.io.files.checksum import Seen
from dkiscale.io.files.journal import JOURNAL_ENDING, Journal
from dkiscale.io.files.location import Location, Status
from dkiscale.options.cohort import cohort_options

if TYPE_CHECKING:
    from dkiscale.report.verdict import Verdict

DONE, FAILED, LEFT = ".json", ".failed.json", ".left.json"
RUNNING = ".running"
# What became of a finished scan that is no longer in the source. The user chooses the middle two.
UNDECIDED, KEPT, RETIRED, REPLACED = "undecided", "keep", "retire", "replaced"


class Input(NamedTuple):
    path: str
    seen: Seen


def fingerprint(version: int, options: Mapping[str, Any], inputs: Mapping[str, Input]) -> str:
    """Changes with the task's result version, any option, and any input's place, size or time."""
    return digest([version, options, {r: (path, *seen[:2]) for r, (path, seen) in inputs.items()}])


# The role of the store from which a scan of another cohort was made.
MADE_FROM = "dwimap"


def images_among(inputs: Mapping[str, Input]) -> list[Input]:
    """The inputs that are the scan itself."""
    return [found for role, found in inputs.items() if role.startswith("dwi")]


@dataclass(frozen=True)
class Record:
    """Holds all that `status`, `group` and `open_cohort` need, so that they open no image."""

    scan: str
    stem: str
    fingerprint: str
    options: dict[str, Any]
    inputs: dict[str, Input]
    shape: list[int]
    affine: list[list[float]]
    images: list[str]  # the variables in the store
    result_version: int
    kinds: list[str] = field(default_factory=list)  # of output
    files: dict[str, Seen] = field(default_factory=dict)  # no checksum marks one that was edited
    protocol: str = ""
    findings: list[Finding] = field(default_factory=list)
    summary: dict[str, float] = field(default_factory=dict)
    verdict: dict[str, Any] = field(default_factory=dict)  # encoded; see `judged`
    thumbnail: str = ""
    reading: str = ""  # a digest of what the files around the images decided
    excluded: list[int] = field(default_factory=list)  # the volumes that exclusions.tsv left out
    saved: list[str] = field(default_factory=list)  # the images that the user added
    # The stores that this one grew from by gaining maps. What was made from them still holds.
    earlier_stores: list[Seen] = field(default_factory=list)
    outdated: bool = False  # whether the cohort's options have changed since
    seconds: float = 0
    version: str = VERSION
    job: str = ""  # in a queue
    node: str = ""
    started: str = ""  # in UTC
    cores: int = 1
    peak_memory: int = 0  # in bytes, of the scan's own process

    @property
    def judged(self) -> "Verdict":
        from dkiscale.report.verdict import Verdict, judge_summary

        if self.verdict:
            return Verdict.decoded(self.verdict)
        return judge_summary(self.summary, self.findings)

    def encoded(self) -> bytes:
        return encode(vars(self))

    def write(self, out: Location) -> None:
        record_file(out, self.stem).write_bytes(self.encoded())

    def stores(self) -> list[Seen]:
        """Each form that the store of this fit has had, from the first."""
        now = (seen for name, seen in self.files.items() if name.endswith(names.STORE))
        return [*self.earlier_stores, *now]

    def has_fit(self, checksum: str) -> bool:
        return any(seen.checksum == checksum for seen in self.stores())

    def is_whole(self, present: Mapping[str, Status]) -> bool:
        return all(n in present and present[n].size == s.size for n, s in self.files.items())

    def touched(self, present: Mapping[str, Status]) -> list[str]:
        """Files that have been copied or written again since."""
        return [n for n, seen in self.files.items() if Seen.of(present.get(n))[:2] != seen[:2]]


class Failure(NamedTuple):
    fingerprint: str
    findings: Sequence[Finding]

    def write(self, out: Location, stem: str) -> None:
        record_file(out, stem, FAILED).write_bytes(encode(self._asdict()))


class Departure(NamedTuple):
    """A finished scan that has left the source."""

    fate: str
    successor: str = ""  # the scan that it was renamed to, or joined into
    columns: Mapping[str, str] = {}  # its last row in a table of scans


def record_file(out: Location, stem: str, ending: str = DONE) -> Location:
    return out / f"{RECORDS}/{stem}{ending}"


def running_file(out: Location, stem: str) -> Location:
    return record_file(out, f".{stem}", RUNNING)


def journal_of(out: Location, stem: str) -> Journal:
    return Journal(out / names.folder_of(stem), stem, record_file(out, stem))


def _upgraded(found: dict[str, Any]) -> dict[str, Any]:
    """The first release kept options as they were typed, and warnings as text."""
    options, declared = found["options"], {option.name: option for option in cohort_options()}
    found["result_version"] = options.pop("result_version")
    options |= {name: declared[name].read(options[name]) for name in options.keys() & declared}
    options["maps"].sort()
    if "transforms" in options:  # of a resampled scan, whose other options are its fit's
        maps = options["resampled_maps"]
        found["options"] = {
            "inverses": [name.replace(" ", "").endswith(",1]") for name in options["transforms"]],
            "maps": maps and sorted(declared["maps"].read(maps)),
            "interpolation": options["interpolation"],
        }
    return {**found, "findings": findings_of(found)}


def read_record(out: Location, stem: str, file: Location | None = None) -> Record | None:
    """None if there is none, or it is damaged: either way the scan is not done."""
    found = read_document(file or record_file(out, stem)) or {}
    try:
        found = _upgraded(found) if found["format"] == 1 else found
        found["files"] = {name: Seen(*seen) for name, seen in found["files"].items()}
        found["inputs"] = {r: Input(path, Seen(*s)) for r, (path, s) in found["inputs"].items()}
        found["earlier_stores"] = [Seen(*seen) for seen in found.get("earlier_stores", ())]
        found["findings"] = [Finding(*fields) for fields in found.get("findings", ())]
        return Record(**{n: found[n] for n in found.keys() & Record.__dataclass_fields__})
    except (ValueError, LookupError, TypeError, AttributeError):
        return None


def has_grown(store: Location, seen: Seen) -> bool:
    """Whether a scan's store has only gained maps since it was `seen`."""
    stem, out = store.name.rpartition("_model-")[0], store.parent
    for _ in names.folder_of(stem).split("/"):
        out = out.parent
    record = read_record(out, stem)
    return record is not None and seen.checksum in (s.checksum for s in record.earlier_stores)


def read_failure(out: Location, stem: str) -> Failure | None:
    found = read_document(record_file(out, stem, FAILED))
    if found and found["format"] == 1:
        return Failure(found["fingerprint"], [Finding(found["cause"], "", found["reason"])])
    if not found:
        return None
    return Failure(found["fingerprint"], [Finding(*fields) for fields in found["findings"]])


def read_departure(out: Location, stem: str) -> Departure:
    found = read_document(record_file(out, stem, LEFT)) or {}
    return Departure(
        found.get("fate", UNDECIDED), found.get("successor", ""), found.get("columns", {})
    )


class Recorded:
    """The stems that have each kind of file in OUT/records, from one listing."""

    def __init__(self, out: Location) -> None:
        found = (out / RECORDS).children()
        self.running = {name[1:].removesuffix(RUNNING) for name in found if name.endswith(RUNNING)}
        self.listing = {
            name: status
            for name, status in found.items()
            # The cohort's tables and page have their journals here too.
            if name[0] != "." or (name.startswith(".sub-") and name.endswith(JOURNAL_ENDING))
        }
        self.failed, self.left, every = map(self._stems, (FAILED, LEFT, DONE))
        self.saving = {stem[1:] for stem in self._stems(JOURNAL_ENDING)}
        self.done = {
            stem for stem in every if not stem.endswith((".failed", ".left"))
        } | self.saving

    def _stems(self, ending: str) -> set[str]:
        return {name.removesuffix(ending) for name in self.listing if name.endswith(ending)}
