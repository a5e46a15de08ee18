"""A cohort as a table, and the job behind `dkiscale run BIDS OUT group`."""

import contextlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from dkiscale.base.errors import InputError
from dkiscale.base.types import PathLike
from dkiscale.cohort import names
from dkiscale.cohort.covariates import covariate_files, describe_scans, with_whole_numbers
from dkiscale.cohort.derivative import write_bidsignore
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.ledger.documents import RECORDS
from dkiscale.cohort.ledger.exclusions import COLUMNS, EXCLUSIONS
from dkiscale.cohort.ledger.plans import PLANS
from dkiscale.cohort.ledger.pooling import pooled
from dkiscale.cohort.ledger.records import read_record
from dkiscale.cohort.ledger.remembered import COPYING_NS, Origin, read_remembered
from dkiscale.cohort.ledger.status import DONE, EXCLUDED, SKIPPED, State, Survey, find_output
from dkiscale.cohort.ledger.status_table import refresh_status
from dkiscale.cohort.ledger.summary import warn_of_differences
from dkiscale.cohort.methods import CohortMethods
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
from dkiscale.report.cohort_page import cohort_page
from dkiscale.report.outliers import suggestions
from dkiscale.report.wording import volume_list

_INDEX, _SUMMARY = "index.tsv", "summary.tsv"
_SUGGESTED, _METHODS = f"suggested-{EXCLUSIONS}", "methods.txt"
WRITTEN = (_INDEX, _SUMMARY, _SUGGESTED, _METHODS, REPORT_NAME)
_FIRST = ("scan", PARTICIPANT, "status", "reason")
_FOR_THE_PAGE = ("store", "report", "log", "labels", "remedy", "thumbnail", "grounds")


def _results(out: Location, state: State) -> dict[str, Any]:
    """Paths are relative to OUT, and empty if there is none."""
    record, stem, row = state.record, state.entry.stem, state.row()
    # An excluded scan's page shows why, but its measures must not move the others' yardstick.
    shown = read_record(out, stem) if state.status == EXCLUDED else record
    kinds, files = (shown.kinds, shown.files) if shown else ([], {})
    return {
        **{name: row[name] for name in ("status", "reason", "log")},
        "remedy": state.failure.remedy if state.failure else "",
        "store": names.output_key(stem, names.STORE, files) * (ZARR in kinds),
        "report": names.output_key(stem, names.REPORT, files) * (REPORT in kinds),
        "thumbnail": shown.thumbnail if shown else "",
        "grounds": record.judged.grounds if record else "",
        "labels": state.entry.columns.get("labels", ""),
        "protocol": record.protocol if record else "",
        "warnings": len(record.findings) if record else 0,
        **({**record.summary, **record.judged.columns()} if record else {}),
        "excluded_volumes": volume_list(state.exclusion.volumes) if state.exclusion else "",
    }


def _table(out: Location, states: Sequence[State]) -> pd.DataFrame:
    """A row for each scan, done or not."""
    rows = [_results(out, state) for state in states]
    results = pd.DataFrame(rows, columns=None if rows else [*_FIRST[2:], *_FOR_THE_PAGE])
    described = describe_scans(out, states).drop(columns=["protocol", "verdict"])
    described = described.drop(columns=["session"] * bool(described["session"].isna().all()))
    clashing = {name: f"{name}_given" for name in described if name in results}
    table = pd.concat([with_whole_numbers(described).rename(columns=clashing), results], axis=1)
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
        untouched = present[_SUMMARY].mtime_ns <= present[REPORT_NAME].mtime_ns + COPYING_NS
        same = [row.cells["scan"] for row in summary] == [row.cells["scan"] for row in index]
        ours += [_SUMMARY] * (same and untouched)
    return {name: Seen.of(present[name], whole_checksum(out / name)) for name in ours}


def _contents(
    out: Location, states: Sequence[State], places: Sequence[str], title: str
) -> dict[str, bytes]:
    """Each of the files. Messages name others from the first of `places`, and by no full path."""
    done, table, first = pooled(out, states), _table(out, states), ["scan", PARTICIPANT]
    summary = table[table["status"] == DONE].drop(columns=[*_FIRST[2:], *_FOR_THE_PAGE])
    shown = table[table["status"] != SKIPPED]
    hidden = [*(state.failure.file for state in states if state.failure), *places, f"{out}/"]
    texts = {n: without_folders(shown[n].tolist(), hidden, places[0]) for n in ("reason", "remedy")}
    methods = CohortMethods(states) if done else None
    return {
        _INDEX: format_table(list(map(_index_row, done)), first),
        _SUMMARY: format_table(summary.to_dict("records"), first),
        _SUGGESTED: format_table(suggestions(table), COLUMNS),
        _METHODS: (methods.as_text() if methods else "No scan is done.\n").encode(),
        REPORT_NAME: cohort_page(shown.assign(**texts), title, methods).encode(),
    }


def run_group(
    source: PathLike | None,
    destination: PathLike | Location,
    selection: Selection,
    missing: str | None = None,
    title: str | None = None,
) -> list[State]:
    """Write the cohort's tables, methods and page. `source` defaults to its own."""
    out = find_output(destination)
    sources = read_remembered(out).sources
    dataset = locate(source or next(iter(sources), out))
    if str(dataset) not in sources and not dataset.exists():  # Its own may have been archived.
        raise InputError("no-such-file", dataset, "no such folder or table.", "Check the path.")
    receipt = hidden_receipt(out / RECORDS, REPORT_NAME)
    if not receipt.file.exists():
        receipt = receipt._replace(read=partial(_first_release_tables, out))
    with save(out, WRITTEN, True, receipt=receipt) as saving:
        everything = Survey(out).everything()
        if missing and _labelled(everything, selection, out):  # That may refuse.
            decide_departures(out, missing)
            everything = Survey(out).everything()
        states = _labelled(everything, selection, out)
        for name, content in _contents(
            out, states, [str(dataset), *sources], title or "Cohort"
        ).items():
            (saving.stage / name).write_bytes(content)
        with contextlib.suppress(OSError):
            write_bidsignore(out)
            stems = {state.entry.stem for state in everything if state.status != SKIPPED}
            if str(dataset) in sources:
                copy_participants(out, dataset, stems, whole=True)
                keep_sessions(out, Origin.at(dataset), stems)
        saving.sources = [
            *covariate_files(out),
            *(out / PLANS / n for n in (out / PLANS).names()[:9]),
        ]
    refresh_status(out, everything)
    warn_of_differences(states)
    return states
