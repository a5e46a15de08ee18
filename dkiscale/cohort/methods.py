"""A methods paragraph for a cohort, from its records."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from dkiscale.base.words import count_of
from dkiscale.cohort.ledger.documents import digest
from dkiscale.cohort.ledger.records import MADE_FROM, Record
from dkiscale.cohort.ledger.status import DONE, EXCLUDED, FAILED, PENDING, State
from dkiscale.cohort.names import subject_of
from dkiscale.io.store.arrays import StoredArray
from dkiscale.io.store.format import Manifest
from dkiscale.io.store.stored import StoredScan, open_stored
from dkiscale.maps.registry import MAPS
from dkiscale.report.methods import Methods
from dkiscale.report.wording import listed

_MOST_LISTED = 8
_DROPPED = {"blank-volume", "noise-volume", "trace-volume", "odd-baseline"}


def _were(count: int) -> str:
    return f"{count_of(count)} {'was' if count == 1 else 'were'}"


def _commonest(counts: Counter[str], form: str, rest: str) -> str:
    """`form` takes a value and its number of scans. Rare values are counted together."""
    parts = [form.format(value, count_of(n)) for value, n in counts.most_common(_MOST_LISTED)]
    if others := counts.total() - sum(n for _, n in counts.most_common(_MOST_LISTED)):
        parts.append(form.format(rest, count_of(others)))
    return "; ".join(parts)


def _protocol(record: Record) -> str:
    shells = [shell.split(":") for shell in record.protocol.split()]
    parts = [f"{count} at b = {b}" for b, count in shells]
    words = f"{sum(int(count) for _, count in shells)} volumes ({listed(parts)} s/mm²)"
    if MADE_FROM in record.inputs:
        return words
    sizes = np.linalg.norm(np.array(record.affine)[:3, :3], axis=0)
    voxels = " \N{MULTIPLICATION SIGN} ".join(f"{size:.3g}" for size in sizes)
    return f"{words} and voxels of {voxels} mm"


def _shared_options(record: Record) -> dict[str, Any]:
    return {n: v for n, v in record.options.items() if n not in ("maps", "mask", "keep_dwi")}


def _typical(done: Sequence[tuple[State, Record]]) -> StoredScan:
    """A stand-in for a store: the commonest options, and the images that every scan has."""
    marks = [digest(_shared_options(record)) for _, record in done]
    state, record = done[marks.index(Counter(marks).most_common(1)[0][0])]
    options = _shared_options(record)
    if MADE_FROM in record.inputs and state.store:  # Only its store knows how it was fitted.
        options = open_stored(state.store).attrs["options"]
    integrated = {entry.variable for entry in MAPS.values() if entry.integrated}
    arrays = {}
    for name in set.intersection(*(set(record.images) for _, record in done)):
        attrs = {"integrator": options.get("integrator")} if name in integrated else {}
        arrays[name] = StoredArray(name, (), (), (), "float32", False, attrs)
    return StoredScan(state.store, Manifest(arrays, {}, {"options": options}))  # type: ignore[arg-type]


class CohortMethods(Methods):
    """Of all of a cohort's scans, at least one of which is done."""

    def __init__(self, states: Sequence[State]) -> None:
        done = [(state, state.record) for state in states if state.record]
        self._states, self._records = states, [record for _, record in done]
        super().__init__(_typical(done))

    def _data(self) -> list[str]:
        records = self._records
        people = count_of(len({subject_of(record.stem) for record in records}), "participant")
        versions = listed(sorted({record.version for record in records}))
        sentences = [
            f"Diffusion MRI data ({count_of(len(records))} of {people}) were analysed with "
            f"dkiscale {versions}."
        ]
        protocols = Counter(_protocol(record) for record in records if record.protocol)
        if len(protocols) == 1:
            sentences.append(f"Each scan had {next(iter(protocols))}.")
        elif protocols:
            each = _commonest(protocols, "{1} had {0}", "other protocols")
            sentences.append(f"There were {len(protocols)} protocols: {each}.")
        if own := self._of_every_scan():
            sentences.append(f"That omits {count_of(len(own), 'volume')} left out of every scan.")
        return [*sentences, *self._left_out(), *self._corrections()]

    def _of_every_scan(self) -> set[int]:
        """The volumes of --exclude. A resampled store's options have its own among them."""
        return set() if "template" in self._options else set(self._options.get("exclude") or ())

    def _despite(self) -> dict[str, str]:
        fired = Counter(code for r in self._records for code in {f.code for f in r.findings})
        return {code: _were(count) for code, count in sorted(fired.items())}

    def _left_out(self) -> list[str]:
        statuses = Counter(state.status for state in self._states)
        whole, partly = (
            Counter(s.exclusion.reason for s in self._states if s.exclusion and s.status == status)
            for status in (EXCLUDED, DONE)
        )
        unchecked = any(state.unchecked for state in self._states)
        sentences = [] if unchecked else ["No scan was excluded."]
        if whole:
            reasons = _commonest(whole, "{} ({})", "other reasons")
            sentences = [f"Besides these, {_were(whole.total())} excluded: {reasons}."]
        if unchecked:
            sentences.append("[Add what was excluded before resampling: that record is elsewhere.]")
        if statuses[FAILED]:
            sentences.append(f"Processing failed for {count_of(statuses[FAILED], 'other scan')}.")
        if statuses[PENDING]:
            others = count_of(statuses[PENDING], "other scan")
            sentences.append(
                f"This leaves out {others}." if unchecked else f"Work is unfinished for {others}."
            )
        if partly:
            rows = (s.exclusion for s in self._states if s.exclusion and s.status == DONE)
            volumes = sum(len({*row.volumes} - self._of_every_scan()) for row in rows)
            reasons = _commonest(partly, "{} ({})", "other reasons")
            scans = count_of(partly.total())
            sentences.append(f"From {scans}, volumes were left out, {volumes} in all: {reasons}.")
        if dropped := sum(any(f.code in _DROPPED for f in r.findings) for r in self._records):
            sentences.append(
                f"From {count_of(dropped)}, volumes that a check found unusable were left out."
            )
        return sentences

    def _corrections(self) -> list[str]:
        options, sentences = self._options, self._reading()
        if options.get("max_b"):
            sentences.append(f"Shells above b = {options['max_b']:g} s/mm² were left out.")
        if masked := sum("mask" in record.options for record in self._records):
            sentences.append(f"For {count_of(masked)}, a mask was made by thresholding the signal.")
        if options.get("rescale"):
            sentences.append("Each series was matched to the first's baselines by a smooth field.")
        if options.get("gain") == "auto":
            sentences.append("Any steps and drift in the scanner's gain were divided out.")
        marks = Counter(digest(_shared_options(record)) for record in self._records)
        if odd := marks.total() - max(marks.values()):
            sentences.append(f"The options were as follows, except in {count_of(odd)}.")
        return sentences

    def _fitting(self) -> list[str]:
        by_scan = ["The fit allowed for the noise floor, unless a scan showed that it had none."]
        return super()._fitting() + by_scan * (self._options.get("noise_floor") == "auto")

    def as_text(self) -> str:
        cited = (f"[{number}] {reference}" for number, reference in enumerate(self.references, 1))
        return "\n".join([self.text, "", *cited, ""])
