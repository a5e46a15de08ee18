"""The options and sources that a cohort remembers from one run to the next."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from dkiscale.cohort.ledger.documents import RECORDS, digest, encode, read_document
from dkiscale.cohort.ledger.plans import PLANS, read_plans
from dkiscale.cohort.ledger.records import Record, Recorded, read_record
from dkiscale.io.files.location import Location, each
from dkiscale.options.cohort import NIFTI, REPORT, ZARR
from dkiscale.options.reading import AUTO_MASK

_FILE = f"{RECORDS}/cohort/options.json"
_SHARED_ROLES = ("sigma", "grad_dev", "bval", "bvec", "grad", "mask")


class Remembered(NamedTuple):
    options: dict[str, Any]
    sources: list[str]
    # By role, files that all of a first-release cohort's scans have, perhaps through an option.
    shared: Mapping[str, str] = {}

    def write(self, out: Location) -> None:
        content = encode({"options": self.options, "sources": self.sources})
        if not (out / _FILE).exists() or (out / _FILE).read_bytes() != content:
            (out / _FILE).write_bytes(content)


def every_record(out: Location, stems: set[str]) -> Iterator[Record]:
    return filter(None, each(lambda stem: read_record(out, stem), sorted(stems), out))


def _from_records(out: Location) -> Remembered:
    """The first release kept options only in each scan's record. Take the commonest."""
    counts: Counter[str] = Counter()
    examples, shared, masks = {}, None, set()
    for record in every_record(out, Recorded(out).done):
        options = {name: value for name, value in record.options.items() if name != "mask"}
        options |= {"report": REPORT in record.kinds}
        options["outputs"] = [kind for kind in (NIFTI, ZARR) if kind in record.kinds]
        counts[digest(options)] += 1
        examples[digest(options)] = options
        masks.add(record.options.get("mask"))
        files = {(role, record.inputs[role].path) for role in record.inputs.keys() & _SHARED_ROLES}
        shared = files if shared is None else shared & files
    if not counts:
        return Remembered({}, [])
    options = examples[counts.most_common(1)[0][0]] | (
        {"mask": AUTO_MASK} if AUTO_MASK in masks else {}
    )
    sources = sorted({entry.source for entry in read_plans(out).values()})
    return Remembered(options, sources, dict(shared or ()))


def read_remembered(out: Location) -> Remembered:
    found = read_document(out / _FILE)
    return Remembered(found["options"], found["sources"]) if found else _from_records(out)


def is_of_first_release(out: Location) -> bool:
    """Whether no later release has run this cohort yet."""
    return not (out / _FILE).exists() and bool((out / PLANS).names())
