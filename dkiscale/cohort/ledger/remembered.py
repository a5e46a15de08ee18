"""The options and sources that a cohort remembers from one run to the next."""

import contextlib
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from dkiscale.base.errors import InputError
from dkiscale.cohort.ledger.documents import RECORDS, digest, encode, read_document
from dkiscale.cohort.ledger.plans import PLANS, read_plans
from dkiscale.cohort.ledger.records import Record, Recorded, images_among, read_record
from dkiscale.cohort.names import entities_of
from dkiscale.io.files.location import Location, each
from dkiscale.io.files.paths import locate
from dkiscale.options.cohort import NIFTI, REPORT, ZARR
from dkiscale.options.reading import AUTO_MASK

COPYING_NS = 2 * 10**9  # Copying a folder gives its files times this far apart, in any order.
_FILE = f"{RECORDS}/cohort/options.json"


class Remembered(NamedTuple):
    options: dict[str, Any]
    sources: list[str]
    # Of the first release, which kept options only in each scan's record, and might mix them.
    inferred: bool = False

    def write(self, out: Location) -> None:
        near = [source for source in self.sources if out.local and os.path.isabs(source)]
        relative = {source: os.path.relpath(source, str(out)) for source in near}
        content = encode({"options": self.options, "sources": self.sources, "relative": relative})
        if not (out / _FILE).exists() or (out / _FILE).read_bytes() != content:
            (out / _FILE).write_bytes(content)


def _places_of(out: Location, source: str) -> list[Location]:
    """Where a source may be: first where it would be had it moved along with the output."""
    relative = (read_document(out / _FILE) or {}).get("relative", {}).get(source)
    moved = [locate(os.path.join(str(out), relative))] if relative and out.local else []
    return [*moved, locate(source)]


class Origin(NamedTuple):
    """A source of a cohort's scans that can be reached now."""

    source: str  # as the cohort's records name it
    place: Location
    folder: Location  # where its participants.tsv is
    is_cohort: bool
    origins: Any = ()  # if it is a cohort, its own

    @classmethod
    def at(cls, place: Location, source: str = "") -> "Origin":
        source = source or str(place)
        if not place.is_dir():
            return cls(source, place, place.parent, False)
        if not (place / PLANS).names():
            return cls(source, place, place, False)
        remembered = read_document(place / _FILE)
        plans = () if remembered else read_plans(place).values()
        sources = remembered["sources"] if remembered else {entry.source for entry in plans}
        return cls(source, place, place, True, origins_of(place, sources))


def origins_of(out: Location, sources: Iterable[str]) -> list[Origin]:
    """Those of the sources that have not been archived."""
    found = []
    for source in sorted(set(sources) - {"", str(out)}):
        for place in _places_of(out, source):
            with contextlib.suppress(OSError, InputError):
                place.check_service()
                if place != out and place.exists():
                    found.append(Origin.at(place, source))
                    break
    return found


def every_record(out: Location, stems: set[str]) -> Iterator[Record]:
    return filter(None, each(lambda stem: read_record(out, stem), sorted(stems), out))


def first_record(out: Location, stems: set[str]) -> Record | None:
    """For a look at one finished scan, where any stands for the rest."""
    return read_record(out, min(stems)) if stems else None


def _joined(record: Record, sources: list[str]) -> set[str]:
    """The entities that a BIDS scan's images have, and its outputs lack."""
    inside = tuple(f"{source}/sub-" for source in sources)
    paths = (path for path, _ in images_among(record.inputs) if path.startswith(inside))
    named = {key for path in paths for key in entities_of(path.rpartition("/")[2])}
    return named - entities_of(record.stem).keys() - {"desc"}


def _from_records(out: Location) -> Remembered:
    """The commonest options of the finished scans."""
    if not (done := Recorded(out).done):
        return Remembered({}, [])
    sources = sorted({entry.source for entry in read_plans(out).values()})
    counts: Counter[str] = Counter()
    examples, masks, join, signal = {}, set(), set(), True
    for record in every_record(out, done):
        options = {n: v for n, v in record.options.items() if n not in ("mask", "keep_dwi")}
        options |= {"report": REPORT in record.kinds}
        options["outputs"] = [kind for kind in (NIFTI, ZARR) if kind in record.kinds]
        counts[digest(options)] += 1
        examples[digest(options)] = options
        masks.add(record.options.get("mask"))
        join |= _joined(record, sources)
        signal &= "keep_dwi" in record.options
    if not counts:
        return Remembered({}, [])
    more = {"mask": AUTO_MASK in masks and AUTO_MASK, "join": sorted(join), "keep_dwi": signal}
    options = examples[counts.most_common(1)[0][0]] | {n: v for n, v in more.items() if v}
    return Remembered(options, sources, inferred=True)


def read_remembered(out: Location) -> Remembered:
    found = read_document(out / _FILE)
    return Remembered(found["options"], found["sources"]) if found else _from_records(out)


def is_of_first_release(out: Location) -> bool:
    """Whether no later release has run this cohort yet."""
    return not (out / _FILE).exists() and bool((out / PLANS).names())
