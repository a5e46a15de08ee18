"""A cohort as a table, and the job behind `dkiscale run BIDS OUT group`."""

import contextlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from dkiscale.base.errors import InputError
from dkiscale.base.types import PathLike
from dkiscale.cohort import names
from dkiscale.cohort.covariates import describe_scans
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.ledger.documents import RECORDS
from dkiscale.cohort.ledger.plans import PLANS
from dkiscale.cohort.ledger.pooling import pooled
from dkiscale.cohort.ledger.remembered import Origin, read_remembered
from dkiscale.cohort.ledger.status import DONE, SKIPPED, State, Survey, find_output
from dkiscale.cohort.ledger.status_table import refresh_status
from dkiscale.cohort.ledger.summary import warn_of_differences
from dkiscale.cohort.participants import PARTICIPANT
from dkiscale.cohort.participants_copy import copy_participants
from dkiscale.cohort.run.departures import decide_departures
from dkiscale.cohort.sessions import keep_sessions
from dkiscale.dataset.provenance import without_folders
from dkiscale.io.files.checksum import Seen, whole_checksum
from dkiscale.io.files.journal import Files
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import locate
from dkiscale.io.tables import format_table, read_table
from dkiscale.options.cohort import REPORT, ZARR
from dkiscale.pipeline.names import REPORT_NAME
from dkiscale.pipeline.receipts import hidden_receipt, is_first_release_page
from dkiscale.pipeline.save import save

_INDEX, _SUMMARY = "index.tsv", "summary.tsv"
_COPYING_NS = 2 * 10**9  # Copying a folder gives its files times this far apart, in any order.
_FIRST = ("scan", PARTICIPANT, "status", "reason")
_FILES = ("store", "report", "log", "labels")


def _is_whole(numbers: "pd.Series[float]") -> bool:
    given = numbers.dropna()
    return bool(((given % 1 == 0) & (given.abs() < 2**53)).all())


def _table(out: Location, states: Sequence[State]) -> pd.DataFrame:
    """A row for each scan, done or not. Paths are relative to OUT, and empty if there is none."""
    rows = []
    for state in states:
        record, stem, row = state.record, state.entry.stem, state.row()
        kinds, files = (record.kinds, record.files) if record else ([], {})
        rows.append(
            {
                **{name: row[name] for name in ("status", "reason", "log")},
                "store": names.output_key(stem, names.STORE, files) * (ZARR in kinds),
                "report": names.output_key(stem, names.REPORT, files) * (REPORT in kinds),
                "labels": state.entry.columns.get("labels", ""),
                "protocol": record.protocol if record else "",
                "warnings": len(record.findings) if record else 0,
                **(record.summary if record else {}),
            }
        )
    results = pd.DataFrame(rows, columns=None if rows else [*_FIRST[2:], *_FILES])
    # One missing value must not turn site 2 into site 2.0.
    described = describe_scans(out, states).drop(columns=["protocol", "verdict"])
    described = described.drop(columns=["session"] * bool(described["session"].isna().all()))
    whole = [n for n, cells in described.select_dtypes(float).items() if _is_whole(cells)]
    described = described.astype(dict.fromkeys(whole, "Int64"))
    clashing = {name: f"{name}_given" for name in described if name in results}
    table = pd.concat([described.rename(columns=clashing), results], axis=1)
    return table[[*_FIRST, *(name for name in table if name not in _FIRST)]]


def _index_row(state: State) -> dict[str, Any]:
    assert state.record is not None
    record, stem = state.record, state.entry.stem
    entities = names.entities_of(stem)
    return {
        "scan": state.entry.name,
        PARTICIPANT: f"sub-{entities.pop('sub')}",
        **entities,
        "prefix": names.output_key(stem, "", record.files),
        "store": names.output_key(stem, names.STORE, record.files) * (ZARR in record.kinds),
        "outputs": ",".join(record.kinds),
        "shape": "x".join(map(str, record.shape)),
        "fingerprint": record.fingerprint,
    }


def _labelled(states: list[State], selection: Selection, out: Location) -> list[State]:
    """A filter file is not applied: it may speak of entities that outputs' names have dropped."""
    labels = selection.labels_alone()
    if not labels.limits:
        return states
    chosen = [s for s in states if labels.takes(labels.entities(s.entry.name, s.entry.stem))]
    if not chosen:
        raise InputError(
            "no-scans", out, "has no scan with those labels.", "See status.tsv, or leave them out."
        )
    return chosen


def _first_release_tables(out: Location) -> Files:
    """It left no receipt for them, but each agrees with the index that was written with it."""
    present, ours = out.children(), []
    with contextlib.suppress(OSError, InputError):
        index = read_table((out / _INDEX).read_bytes(), _INDEX, ["scan", "prefix", "fingerprint"])
        ours.append(_INDEX)
        ours += [REPORT_NAME] * (
            REPORT_NAME in present and is_first_release_page(out / REPORT_NAME)
        )
        summary = read_table((out / _SUMMARY).read_bytes(), _SUMMARY, ["scan", "protocol"])
        # It was written just before the page, so a later change shows.
        untouched = present[_SUMMARY].mtime_ns <= present[REPORT_NAME].mtime_ns + _COPYING_NS
        same = [row.cells["scan"] for row in summary] == [row.cells["scan"] for row in index]
        ours += [_SUMMARY] * (same and untouched)
    return {name: Seen.of(present[name], whole_checksum(out / name)) for name in ours}


def run_group(
    source: PathLike, destination: PathLike, selection: Selection, missing: str | None = None
) -> list[State]:
    """Write index.tsv, summary.tsv and report.html from the records alone."""
    from dkiscale.report.cohort_page import cohort_page

    out, dataset = find_output(destination), locate(source)
    sources = read_remembered(out).sources
    if str(dataset) not in sources and not dataset.exists():  # Its own may have been archived.
        raise InputError("no-such-file", dataset, "no such folder or table.", "Check the path.")
    receipt = hidden_receipt(out / RECORDS, REPORT_NAME)
    if not receipt.file.exists():
        receipt = receipt._replace(read=partial(_first_release_tables, out))
    with save(out, [_INDEX, _SUMMARY, REPORT_NAME], True, receipt=receipt) as saving:
        everything = Survey(out).everything()
        if missing and _labelled(everything, selection, out):  # That may refuse.
            decide_departures(out, missing)
            everything = Survey(out).everything()
        states = _labelled(everything, selection, out)
        done = pooled(out, states)
        with contextlib.suppress(OSError):
            stems = {state.entry.stem for state in everything if state.status != SKIPPED}
            if str(dataset) in sources:
                copy_participants(out, dataset, stems, whole=True)
                keep_sessions(out, Origin.at(dataset), stems)
        table, first = _table(out, states), ["scan", PARTICIPANT]
        summary = table[table["status"] == DONE].drop(columns=[*_FIRST[2:], *_FILES])
        shown = table[table["status"] != SKIPPED]
        files = [state.failure.file for state in states if state.failure]
        reasons = without_folders(
            shown["reason"].tolist(), [*files, *sources, f"{out}/"], str(dataset)
        )
        (saving.stage / _INDEX).write_bytes(format_table(list(map(_index_row, done)), first))
        (saving.stage / _SUMMARY).write_bytes(format_table(summary.to_dict("records"), first))
        (saving.stage / REPORT_NAME).write_bytes(cohort_page(shown.assign(reason=reasons)).encode())
        saving.sources = [
            out / "participants.tsv",
            *(out / PLANS / n for n in (out / PLANS).names()[:9]),
        ]
    refresh_status(out, everything)
    warn_of_differences(states)
    return states
