"""participants.tsv, and the columns that it gives each scan."""

import re
from collections.abc import Mapping

from dkiscale.base.errors import InputError
from dkiscale.cohort.names import entities_of, identifier, stem_from_text
from dkiscale.io.files.location import Location
from dkiscale.io.tables import Row, means_missing, read_table

PARTICIPANT = "participant_id"
SESSION = re.compile(r"ses(sion)?([ _-]?id)?", re.IGNORECASE)
_IDENTIFYING = re.compile(r"(.*[ _-])?(id|sub|subject|ses|session|visit|run|site)", re.IGNORECASE)

Cells = dict[str, str]
# By `sub-` name, then by session label, which is "" for a row about all of them.
Participants = dict[str, dict[str, Cells]]


def _subject(cell: str, of_table: bool) -> str:
    label = identifier(cell.strip('"').removeprefix("sub-"))
    return label and (stem_from_text(f"sub-{label}") if of_table else f"sub-{label}")


def _sessions(rows: list[Row], subjects: list[str]) -> list[str]:
    """Each row's. With one row to a participant, a column of sessions may be only a note."""
    column = next((name for row in rows[:1] for name in row.cells if SESSION.fullmatch(name)), "")
    cells = [row.cells.get(column, "").strip('"') for row in rows]
    named = list(filter(None, subjects))
    if len(set(named)) == len(named) and not any(cell.startswith("ses-") for cell in cells):
        return [""] * len(rows)
    return ["" if means_missing(cell) else identifier(cell.removeprefix("ses-")) for cell in cells]


def read_participants(file: Location, of_table: bool = False) -> Participants:
    """Empty if there is no such file. Beside a table of scans, names become labels as theirs do."""
    try:
        rows = read_table(file.read_bytes(), str(file), [PARTICIPANT])
    except FileNotFoundError:
        return {}
    subjects = [_subject(row.cells.pop(PARTICIPANT), of_table) for row in rows]
    found: Participants = {}
    for row, subject, session in zip(rows, subjects, _sessions(rows, subjects), strict=True):
        if subject and found.setdefault(subject, {}).setdefault(session, row.cells) != row.cells:
            raise InputError(
                "listed-twice",
                f"{file}, line {row.line}",
                f"{subject}{f' ses-{session}' * bool(session)} is listed again, with other values.",
                "Give each participant one row, or one for each session with a column session_id.",
            )
    return found


def _filled(cells: Mapping[str, str]) -> Cells:
    return {name: cell for name, cell in cells.items() if cell}


def scan_columns(participants: Participants, stem: str, own: Mapping[str, str]) -> Cells:
    """A scan's values: its participant's, then its session's, then its `own` from a table of scans.

    A scan that names no session gets the values on which its participant's rows agree.
    """
    rows = participants.get(stem.split("_")[0], {})
    headings = next(iter(rows.values()), {})
    if session := entities_of(stem).get("ses"):
        listed = _filled(rows.get(session, {}))
    else:
        given = {name: {row[name] for row in rows.values()} - {""} for name in headings}
        listed = {name: cells.pop() for name, cells in given.items() if len(cells) == 1}
    found = dict.fromkeys(headings, "") | rows.get("", {}) | listed | _filled(own)
    return {n: identifier(cell) if _IDENTIFYING.fullmatch(n) else cell for n, cell in found.items()}
