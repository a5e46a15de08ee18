"""Keeping a cohort's participants.tsv in step with its source's.

The receipt holds the cells as they were last copied. A cell that differs from those is the user's.
"""

import contextlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from dkiscale.cohort.ledger import records
from dkiscale.cohort.ledger.documents import RECORDS, encode, read_document
from dkiscale.cohort.ledger.plans import PLANS
from dkiscale.cohort.ledger.remembered import COPYING_NS, Origin, is_of_first_release
from dkiscale.cohort.names import entities_of
from dkiscale.cohort.participants import (
    PARTICIPANT,
    SESSION,
    Cells,
    Participants,
    read_participants,
)
from dkiscale.io.files.access import allowed_mode, restrict
from dkiscale.io.files.checksum import Seen, whole_checksum
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import locate
from dkiscale.io.tables import as_text, format_table
from dkiscale.pipeline.receipts import Receipt
from dkiscale.pipeline.save import Saving, save

_TABLE, _SIDECAR = "participants.tsv", "participants.json"
_RECEIPT = f"{RECORDS}/participants/copied.json"
# By subject and session, with a space between them.
Rows = dict[str, Cells]


def _rows(participants: Participants) -> Rows:
    rows = {}
    for subject, sessions in participants.items():
        for session, cells in sessions.items():
            # With its prefix, a session stays one even where its participant has no other row.
            named = {
                name: f"ses-{session}" for name in cells if session and SESSION.fullmatch(name)
            }
            rows[f"{subject} {session}"] = cells | named
    return rows


def _about(rows: Rows, stems: Iterable[str]) -> set[str]:
    """The keys of the rows that describe these scans."""
    scans = {(stem.split("_")[0], entities_of(stem).get("ses", "")) for stem in stems}
    subjects = {subject for subject, _ in scans}
    return {
        f"{subject} {session}"
        for subject, session in (key.split(" ", 1) for key in rows)
        if {(subject, session), (subject, "")} & scans or (not session and subject in subjects)
    }


def _columns(rows: Rows) -> list[str]:
    return list(dict.fromkeys(name for cells in rows.values() for name in cells))


def _merged(copy: Rows, before: Rows, now: Rows) -> Rows:
    """`now`, with whatever the user has changed in the copy since it was `before`."""
    ours, theirs = _columns(before), _columns(copy)
    removed = set(ours) - set(theirs) if copy else set()
    rows = {key: {n: c for n, c in cells.items() if n not in removed} for key, cells in now.items()}
    for key, cells in copy.items():
        old = before.get(key, {})
        edits = {n: c for n, c in cells.items() if as_text(c) != as_text(old.get(n, ""))}
        if edits or key in rows:
            named = {n: c for n, c in cells.items() if n not in ours or SESSION.fullmatch(n)}
            rows[key] = named | rows.get(key, {}) | edits
    kept = set(_columns(rows))
    order = [name for name in dict.fromkeys([*theirs, *_columns(rows)]) if name in kept]
    return {key: {name: rows[key].get(name, "") for name in order} for key in sorted(rows)}


def _together(by_source: Mapping[str, Rows]) -> Rows:
    return {key: cells for rows in by_source.values() for key, cells in rows.items()}


def _taken(
    out: Location, given: Rows, before: Rows, stems: Collection[str], whole: bool
) -> tuple[Rows, set[str]]:
    """The source's rows that belong in the copy, and the subjects that need a row."""
    recorded = records.Recorded(out)
    fates = {stem: records.read_departure(out, stem).fate for stem in recorded.left - {*stems}}
    gone = {stem for stem, fate in fates.items() if fate in (records.RETIRED, records.REPLACED)}
    counted = {*stems, *recorded.done} - gone
    keys = _about(given, counted) | (set() if whole else before.keys() - _about(before, gone))
    columns = _columns(given)
    archived = {  # Their rows may have left the source with them.
        key: {name: cell for name, cell in before[key].items() if name in columns}
        for key in _about(before, fates.keys() - gone)
    }
    rows = archived | {key: cells for key, cells in given.items() if key in keys}
    return rows, {stem.split("_")[0] for stem in counted}


def _given_now(origin: Origin) -> Rows:
    if origin.is_cohort:
        return _rows(current_participants(origin.place, origin.origins))
    return _rows(read_participants(origin.folder / _TABLE, origin.folder != origin.place))


def _first_copied(out: Location, source: Location, given: Rows, copy: Rows) -> Rows:
    """What the first release copied, as it kept no receipt.

    It let the source's cells win. So they do still, unless the copy has been edited since.
    """
    plans = (status.mtime_ns + COPYING_NS for status in (out / PLANS).children().values())
    theirs, ours = source.stat(), (out / _TABLE).stat()
    if not ours or ours.mtime_ns > max([*plans, theirs.mtime_ns if theirs else 0]):
        return given if ours else {}
    columns = _columns(given)
    return {k: {n: c for n, c in copy[k].items() if n in columns} for k in copy.keys() & given}


def current_participants(out: Location, origins: Sequence[Origin]) -> Participants:
    """The rows as a run would leave them now. Nothing is written."""
    copy, last = _rows(held := read_participants(out / _TABLE)), read_document(out / _RECEIPT)
    if last is None and (out / _TABLE).exists() and not is_of_first_release(out):
        return held
    before = (last or {}).get("rows", {})
    now = dict(before)
    for origin in (origin for origin in origins if origin.folder != out):
        recorded = locate(origin.source)
        key = str((recorded if origin.folder == origin.place else recorded.parent) / _TABLE)
        with contextlib.suppress(PermissionError):
            given = _given_now(origin)
            if last is None:
                before[key] = _first_copied(out, origin.folder / _TABLE, given, copy)
            # Those of scans that have been archived may have left the source with them.
            archived = _about(before.get(key, {}), records.Recorded(out).left if given else ())
            now[key] = {row: before[key][row] for row in archived} | given or before.get(key, {})
    found: Participants = {}
    for row, cells in _merged(copy, _together(before), _together(now)).items():
        subject, session = row.split(" ", 1)
        found.setdefault(subject, {})[session] = cells
    return found


def _stage(saving: Saving, name: str, content: bytes, always: bool = False) -> None:
    file = saving.folder / name
    if always or not file.exists() or file.read_bytes() != content:
        (saving.stage / name).write_bytes(content)
        saving.claim([name], overwrite=True)


def copy_participants(
    out: Location,
    dataset: Location,
    stems: Collection[str],
    whole: bool,
    former: Collection[str] = (),
) -> None:
    """Bring along the rows about the cohort's scans, from a dataset's folder or beside its table.

    `stems` are the scans that are planned: if `whole`, all of this source's. `former` are the
    places that the source has moved from.
    """
    of_table = not dataset.is_dir()
    source, copy = (dataset.parent if of_table else dataset) / _TABLE, out / _TABLE
    file, sidecar = out / _RECEIPT, source.with_name(_SIDECAR)
    if not dataset.exists() or copy.resolve() == source.resolve():
        return
    if not file.exists() and (
        not source.exists() or (copy.exists() and not is_of_first_release(out))
    ):
        return  # A table that the user put there is never rewritten.
    given, mode = _given_now(Origin.at(dataset)), allowed_mode([source, copy], out)
    if folder := file.parent.local:
        folder.mkdir(parents=True, exist_ok=True)
        restrict(folder, mode)
    fields: dict[str, Any] = {}

    def listed() -> dict[str, Seen]:
        present = (out / name for name in (_TABLE, _SIDECAR) if (out / name).exists())
        return {one.name: Seen.of(one.stat(), whole_checksum(one)) for one in present}

    receipt = Receipt(file, listed, lambda _: encode(fields))
    with save(out, [], True, lead=_TABLE, receipt=receipt) as saving:
        saving.keep, saving.sources = True, [source, copy]
        last = read_document(file) or {}
        held = _rows(read_participants(copy))
        by_source: dict[str, Rows] = dict(
            last["rows"]
            if "rows" in last
            else {str(source): _first_copied(out, source, given, held)}
        )
        before = _together(by_source)
        for folder_before in (locate(place) for place in former):
            old = str((folder_before.parent if of_table else folder_before) / _TABLE)
            moved = {**by_source.pop(old, {}), **by_source.get(str(source), {})}
            by_source[str(source)] = moved
        taken, subjects = _taken(out, given, by_source.get(str(source), {}), stems, whole)
        others = {s: {k: rows[k] for k in rows.keys() - taken} for s, rows in by_source.items()}
        fields["rows"] = {s: rows for s, rows in {**others, str(source): taken}.items() if rows}
        rows = _merged(held, before, _together(fields["rows"]))
        rows |= {f"{name} ": {} for name in subjects - {key.split()[0] for key in rows}}
        fields["sidecar"] = last.get("sidecar")
        with contextlib.suppress(FileNotFoundError):
            if _SIDECAR not in saving.listed or saving.listed[_SIDECAR].checksum in (
                fields["sidecar"],
                whole_checksum(sidecar),
            ):
                _stage(saving, _SIDECAR, sidecar.read_bytes())
                fields["sidecar"] = whole_checksum(sidecar)
        table = [{PARTICIPANT: key.split()[0], **rows[key]} for key in sorted(rows)]
        changed = any(last.get(name) != value for name, value in fields.items())
        _stage(saving, _TABLE, format_table(table, [PARTICIPANT]), always=changed)
    for path in filter(None, (copy.local, folder)):
        restrict(path, mode)
