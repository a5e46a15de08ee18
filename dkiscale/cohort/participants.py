"""participants.tsv and sessions.tsv, and the columns that they give each scan."""

import re
from collections.abc import Mapping

from dkiscale.base.errors import InputError
from dkiscale.cohort.names import entities_of, identifier, stem_from_text, subject_of
from dkiscale.io.files.location import Location
from dkiscale.io.tables import Row, means_missing, read_table

PARTICIPANT, _SESSION_ID = "participant_id", "session_id"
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


def read_sessions(file: Location) -> dict[str, Cells]:
    """One participant's rows, by session label. Empty if there is no such file."""
    try:
        rows = read_table(file.read_bytes(), str(file), [_SESSION_ID], [PARTICIPANT])
    except (FileNotFoundError, NotADirectoryError):
        return {}
    found: dict[str, Cells] = {}
    for row in rows:
        row.cells.pop(PARTICIPANT, None)
        label = identifier(row.cells.pop(_SESSION_ID).strip('"').removeprefix("ses-"))
        if label and found.setdefault(label, row.cells) != row.cells:
            cause = f"ses-{label} is listed again, with other values."
            remedy = "Give each session one row."
            raise InputError("listed-twice", f"{file}, line {row.line}", cause, remedy)
    return found


def overlaid(*layers: Mapping[str, str]) -> Cells:
    """Every column, with its last value. NA and the like do not hide an earlier one."""
    found: Cells = {}
    for layer in layers:
        for name, cell in layer.items():
            if not found.get(name) or not means_missing(cell):
                found[name] = cell or found.get(name, "")
    return found


def scan_columns(participants: Participants, stem: str, *own: Mapping[str, str]) -> Cells:
    """A scan's values: its participant's, then its session's, then its `own` from other tables.

    A scan that names no session gets the values on which its participant's rows agree.
    """
    rows = participants.get(subject_of(stem), {})
    headings = next(iter(rows.values()), {})
    if session := entities_of(stem).get("ses"):
        listed = rows.get(session, {})
    else:
        given = {name: {row[name] for row in rows.values()} - {""} for name in headings}
        listed = {name: cells.pop() for name, cells in given.items() if len(cells) == 1}
    found = overlaid(dict.fromkeys(headings, ""), rows.get("", {}), listed, *own)
    return {n: identifier(cell) if _IDENTIFYING.fullmatch(n) else cell for n, cell in found.items()}
