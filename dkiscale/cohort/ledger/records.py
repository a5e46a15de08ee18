"""The small files in OUT/records that say how each scan ended.

A scan is done when its record exists and the files that it lists have the sizes that it lists.
The record is written last, in one piece, so neither renaming nor locking is needed.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from dkiscale.cohort.names import folder_of
from dkiscale.io.files.location import Location, Status

RECORDS = "records"
DONE, FAILED = ".json", ".failed.json"


class Seen(NamedTuple):
    """A file as it was. While its size and version stay the same, so does its content."""

    size: int
    version: str
    checksum: str = ""

    @classmethod
    def of(cls, status: Status | None, checksum: str = "") -> "Seen":
        if status is None:
            return cls(-1, "", checksum)
        return cls(status.size, status.tag or str(status.mtime_ns), checksum)


class Input(NamedTuple):
    path: str
    seen: Seen


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


def fingerprint(options: Mapping[str, Any], inputs: Mapping[str, Input]) -> str:
    """Changes with any option, and with any input's place, size or time."""
    return digest([options, {role: (path, *seen[:2]) for role, (path, seen) in inputs.items()}])


@dataclass(frozen=True)
class Record:
    """Holds all that `status`, `group` and `open_cohort` need, so that they open no image."""

    scan: str
    stem: str
    fingerprint: str
    options: dict[str, Any]
    inputs: dict[str, Input]
    kinds: list[str]  # of output
    files: dict[str, Seen]
    shape: list[int]
    affine: list[list[float]]
    images: list[str]  # the variables in the store
    protocol: str
    warnings: list[str]
    summary: dict[str, float]
    seconds: float
    version: str

    def write(self, out: Location) -> None:
        record_file(out, self.stem).write_bytes(json.dumps(vars(self)).encode())

    def is_whole(self, present: Mapping[str, Status]) -> bool:
        return all(n in present and present[n].size == s.size for n, s in self.files.items())

    def touched(self, present: Mapping[str, Status]) -> list[str]:
        """Files of the right size that have been copied or written again since."""
        return [name for name, seen in self.files.items() if Seen.of(present[name])[1] != seen[1]]


class Failure(NamedTuple):
    fingerprint: str
    cause: str  # a few words, shared by failures of one kind
    reason: str

    def write(self, out: Location, stem: str) -> None:
        record_file(out, stem, FAILED).write_bytes(json.dumps(self._asdict()).encode())


def record_file(out: Location, stem: str, ending: str = DONE) -> Location:
    return out / f"{RECORDS}/{stem}{ending}"


def read_record(out: Location, stem: str) -> Record | None:
    """None if there is none, or it is damaged: either way the scan is not done."""
    try:
        found = json.loads(record_file(out, stem).read_bytes())
        found["files"] = {name: Seen(*seen) for name, seen in found["files"].items()}
        found["inputs"] = {r: Input(path, Seen(*s)) for r, (path, s) in found["inputs"].items()}
        return Record(**{name: found[name] for name in Record.__dataclass_fields__})
    except (FileNotFoundError, NotADirectoryError, ValueError, LookupError, TypeError):
        return None


def read_failure(out: Location, stem: str) -> Failure | None:
    try:
        return Failure(**json.loads(record_file(out, stem, FAILED).read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
        return None


def outputs_present(out: Location, stem: str) -> dict[str, Status]:
    return (out / folder_of(stem)).children()
