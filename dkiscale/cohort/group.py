"""A cohort as a table, and the job behind `dkiscale run BIDS OUT group`."""

import contextlib
from collections.abc import Sequence
from typing import Any

import pandas as pd

from dkiscale.base.errors import InputError, warn
from dkiscale.base.types import PathLike
from dkiscale.cohort import names
from dkiscale.cohort.participants import (
    PARTICIPANT,
    copy_participants,
    read_participants,
    scan_columns,
)
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.fitting.task import REPORT, ZARR
from dkiscale.cohort.ledger.status import DONE, State, find_output, refresh_status
from dkiscale.cohort.ledger.summary import cohort_warnings, some_of
from dkiscale.io.files.location import Location, locate
from dkiscale.io.tables import format_table, means_missing

_FIRST = ("scan", PARTICIPANT, "status", "reason")
_FILES = ("store", "report", "log", "labels")


def _typed(cells: "pd.Series[Any]") -> "pd.Series[Any]":
    """Numbers, if all are. A code such as 007 stays text, as do the ambiguous 1,234 and an
    identifier with more digits than a float keeps.
    """
    cells = cells.mask(cells == "")
    given = cells.mask(cells.astype(str).map(means_missing, na_action="ignore").astype(bool))
    text = given.dropna().astype(str)
    if len(text) and not text.str.match(r"0\d|\d{16}").any():
        with contextlib.suppress(ValueError):
            commas = text.str.fullmatch(r"-?\d+(,(\d{1,2}|\d{4,}))?").all()
            return pd.to_numeric(given.str.replace(",", ".") if commas else given)
    return cells


def describe_scans(out: Location, states: Sequence[State]) -> pd.DataFrame:
    """A row for each scan: its name, its entities, and the columns that the user gave."""
    participants = read_participants(out / "participants.tsv")
    own, given, unlisted = [], [], []
    for state in states:
        entities = names.entities_of(state.entry.stem)
        subject = f"sub-{entities.pop('sub', '')}"
        own.append({"scan": state.entry.name, PARTICIPANT: subject, **entities})
        columns = {k: v for k, v in state.entry.columns.items() if k != "labels"}
        given.append(scan_columns(participants, state.entry.stem, columns))
        if state.record and not any(scan_columns(participants, state.entry.stem, {}).values()):
            several = len(participants.get(subject, ())) > 1
            unlisted.append(state.entry.name if several else subject)
    rows = (cells for sessions in participants.values() for cells in sessions.values())
    if unlisted and any(any(cells.values()) for cells in rows):
        cause = f"{out}/participants.tsv has no values for {some_of(sorted(set(unlisted)))}."
        warn([], "participant-not-listed", "", cause)
    table = pd.DataFrame(own, columns=None if own else ["scan", PARTICIPANT])
    for name, cells in pd.DataFrame(given, dtype=object).items():
        table[name if name not in table else f"{name}_given"] = _typed(cells)
    return table


def _table(out: Location, states: Sequence[State]) -> pd.DataFrame:
    """A row for each scan, done or not. Paths are relative to OUT, and empty if there is none."""
    rows = []
    for state in states:
        record, stem, row = state.record, state.entry.stem, state.row()
        kinds = record.kinds if record else []
        rows.append(
            {
                **{name: row[name] for name in ("status", "reason", "log")},
                "store": names.output_key(stem, names.STORE) * (ZARR in kinds),
                "report": names.output_key(stem, names.REPORT) * (REPORT in kinds),
                "labels": state.entry.columns.get("labels", ""),
                "protocol": record.protocol if record else "",
                "warnings": len(record.warnings) if record else 0,
                **(record.summary if record else {}),
            }
        )
    results = pd.DataFrame(rows, columns=None if rows else [*_FIRST[2:], *_FILES])
    # One missing value must not turn site 2 into site 2.0.
    described = describe_scans(out, states).convert_dtypes(
        infer_objects=False, convert_string=False, convert_boolean=False, convert_floating=False
    )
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
        "prefix": names.output_key(stem, ""),
        "store": names.output_key(stem, names.STORE) * (ZARR in record.kinds),
        "outputs": ",".join(record.kinds),
        "shape": "x".join(map(str, record.shape)),
        "fingerprint": record.fingerprint,
    }


def _labelled(states: list[State], selection: Selection, out: Location) -> list[State]:
    """A filter file is not applied: it may speak of entities that outputs' names have dropped."""
    labels = Selection(selection.participant_label, selection.session_label)
    if not labels.limits:
        return states
    chosen = [s for s in states if labels.takes(labels.entities(s.entry.name, s.entry.stem))]
    if not chosen:
        raise InputError(
            "no-scans", out, "has no scan with those labels.", "See status.tsv, or leave them out."
        )
    return chosen


def run_group(source: PathLike, destination: PathLike, selection: Selection) -> list[State]:
    """Write index.tsv, summary.tsv and report.html from the records alone."""
    from dkiscale.report.cohort_page import cohort_page

    out, dataset = find_output(destination), locate(source)
    states = _labelled(refresh_status(out), selection, out)
    done = [state for state in states if state.status == DONE]
    if not dataset.exists():
        raise InputError("missing-file", dataset, "no such folder or table.", "Check the path.")
    copy_participants(out, dataset, {state.entry.stem.split("_")[0] for state in done})
    table = _table(out, states)
    first = ["scan", PARTICIPANT]
    (out / "index.tsv").write_bytes(format_table(list(map(_index_row, done)), first))
    summary = table[table["status"] == DONE].drop(columns=[*_FIRST[2:], *_FILES])
    (out / "summary.tsv").write_bytes(format_table(summary.to_dict("records"), first))
    (out / "report.html").write_bytes(cohort_page(table[table["status"] != "skipped"]).encode())
    for message in cohort_warnings(states):
        warn([], "scans-differ", "", message)
    return states
