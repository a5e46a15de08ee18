"""A cohort's scans with what is known of each. Every table of scans starts here.

A scan's value is, in rising precedence, its participant's in participants.tsv, its session's there,
its session's in sessions.tsv, and its own in a table of paths. Each is read from the source while
that can be reached, and otherwise from what the last run kept.
"""

import contextlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from dkiscale.base.errors import warn
from dkiscale.base.words import some_of
from dkiscale.cohort import names
from dkiscale.cohort.discover.table import covariates_in_table
from dkiscale.cohort.ledger.plans import read_plans
from dkiscale.cohort.ledger.pooling import finished_scans
from dkiscale.cohort.ledger.remembered import Origin, origins_of
from dkiscale.cohort.ledger.status import State
from dkiscale.cohort.participants import PARTICIPANT, Cells, scan_columns
from dkiscale.cohort.participants_copy import current_participants
from dkiscale.cohort.sessions import current_sessions, kept_sessions
from dkiscale.io.files.location import Location
from dkiscale.io.tables import means_missing

IDENTITY = ("scan", PARTICIPANT, "session", "protocol", "verdict")


class Counted(NamedTuple):
    """The scans that an analysis takes. `table` has a row for each, in their order."""

    states: list[State]
    table: pd.DataFrame
    excluded: list[State]


def _table_columns(origins: Sequence[Origin]) -> dict[str, Cells]:
    """By scan's name, its cells in the table of paths that it came from, perhaps by a template."""
    found: dict[str, Cells] = {}
    for origin in origins:
        with contextlib.suppress(OSError):
            if origin.is_cohort:
                planned = {e.name: dict(e.columns) for e in read_plans(origin.place).values()}
                found |= planned | _table_columns(origin.origins)
            elif not origin.place.is_dir():
                found |= covariates_in_table(origin.place)
    return found


def given_cells(out: Location, states: Sequence[State]) -> list[Cells]:
    """Each scan's covariates, as the user wrote them."""
    origins = origins_of(out, {state.entry.source for state in states})
    participants, columns = current_participants(out, origins), _table_columns(origins)
    sessions = current_sessions(out, origins, [state.entry.stem for state in states])
    found, unlisted = [], set()
    for state in states:
        name, stem = state.entry.name, state.entry.stem
        own = {n: c for n, c in columns.get(name, state.entry.columns).items() if n != "labels"}
        found.append(scan_columns(participants, stem, sessions.get(stem, {}), own))
        if state.record and not any(scan_columns(participants, stem).values()):
            subject = names.subject_of(stem)
            unlisted.add(name if len(participants.get(subject, ())) > 1 else subject)
    rows = (cells for by_session in participants.values() for cells in by_session.values())
    if unlisted and any(any(cells.values()) for cells in rows):
        cause = f"{out}/participants.tsv has no values for {some_of(sorted(unlisted))}."
        warn("participant-not-listed", "", cause)
    return found


def covariate_files(out: Location) -> list[Location]:
    """Files than which a table of covariates should be no more readable."""
    return [out / "participants.tsv", *kept_sessions(out)[:1]]


def typed(cells: "pd.Series[Any]") -> "pd.Series[Any]":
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


def _identity(state: State, cells: Cells) -> dict[str, str | None]:
    """A scan whose name has no session may have been given one in a table."""
    entities, record = names.entities_of(state.entry.stem), state.record
    subject, session = f"sub-{entities.pop('sub', '')}", cells.pop("session", "")
    judged = (record.protocol or None, record.judged.level) if record else (None, None)
    values = (state.entry.name, subject, entities.get("ses") or session or None, *judged)
    return {**dict(zip(IDENTITY, values, strict=True)), **entities}


def describe_scans(out: Location, states: Sequence[State]) -> pd.DataFrame:
    """A row for each scan: the `IDENTITY` columns, its name's entities, and its covariates."""
    given = given_cells(out, states)
    own = [_identity(state, cells) for state, cells in zip(states, given, strict=True)]
    table = pd.DataFrame(own, columns=None if own else IDENTITY)
    for name, cells in pd.DataFrame(given, dtype=object).items():
        table[name if name not in table else f"{name}_given"] = typed(cells)
    return table


def with_whole_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """For writing: one missing value must not turn site 2 into site 2.0."""
    given = {name: cells.dropna() for name, cells in table.select_dtypes(float).items()}
    whole = [n for n, cells in given.items() if ((cells % 1 == 0) & (cells.abs() < 2**53)).all()]
    return table.astype(dict.fromkeys(whole, "Int64"))


def counted_scans(out: Location, scans: str | Iterable[str] | None = None) -> Counted:
    """The named scans, or all that count, with a warning of how many do not."""
    states, excluded = finished_scans(out, scans)
    return Counted(states, describe_scans(out, states), excluded)
