"""participants.tsv, and the columns that it gives each scan."""

import re
from collections.abc import Iterable, Mapping

from dkiscale.base.errors import InputError
from dkiscale.cohort.names import entities_of, identifier, stem_from_text
from dkiscale.io.files.location import Location
from dkiscale.io.tables import Row, format_table, means_missing, read_table

PARTICIPANT = "participant_id"
_SESSION = re.compile(r"ses(sion)?([ _-]?id)?", re.IGNORECASE)
_IDENTIFYING = re.compile(r"(.*[ _-])?(id|sub|subject|ses|session|visit|run|site)", re.IGNORECASE)

Cells = dict[str, str]
# By `sub-` name, then by session label, which is "" for a row about all of them.
Participants = dict[str, dict[str, Cells]]


def _subject(cell: str, of_table: bool) -> str:
    label = identifier(cell.strip('"').removeprefix("sub-"))
    return label and (stem_from_text(f"sub-{label}") if of_table else f"sub-{label}")


def _sessions(rows: list[Row], subjects: list[str]) -> list[str]:
    """Each row's. With one row to a participant, a column of sessions may be only a note."""
    column = next((name for row in rows[:1] for name in row.cells if _SESSION.fullmatch(name)), "")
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


def _write_if_changed(file: Location, content: bytes) -> None:
    if not file.exists() or file.read_bytes() != content:
        file.write_bytes(content)


def _updated(kept: dict[str, Cells], given: dict[str, Cells]) -> dict[str, Cells]:
    """One participant's rows in the copy, with the source's values."""
    rows = kept | {session: kept.get(session, {}) | cells for session, cells in given.items()}
    if "" in kept and "" not in given:  # The source now has a row for each session.
        theirs = next(iter(given.values()))
        added = {name: cell for name, cell in rows.pop("").items() if name not in theirs}
        rows = {session: cells | _filled(added) | _filled(cells) for session, cells in rows.items()}
    return rows


def copy_participants(out: Location, dataset: Location, stems: Iterable[str]) -> None:
    """Bring along the participants.tsv in a dataset's folder or beside its table, if there is one.

    Rows and columns that the user added to the copy stay.
    """
    of_table = (status := dataset.stat()) is not None and not status.is_dir
    source = (dataset.parent if of_table else dataset) / "participants.tsv"
    copy = out / source.name
    if str(copy) == str(source) or not source.exists():  # The user's own is never rewritten.
        return
    rows = read_participants(copy)
    for subject, given in read_participants(source, of_table).items():
        rows[subject] = _updated(rows.get(subject, {}), given)
    rows |= {subject: {"": {}} for stem in stems if (subject := stem.split("_")[0]) not in rows}
    table = [{PARTICIPANT: name, **cells} for name in sorted(rows) for cells in rows[name].values()]
    _write_if_changed(copy, format_table(table, [PARTICIPANT]))
    if (sidecar := source.parent / "participants.json").exists():
        _write_if_changed(out / sidecar.name, sidecar.read_bytes())
