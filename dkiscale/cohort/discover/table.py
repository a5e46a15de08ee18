"""Finding scans in a table of paths, for datasets that are not BIDS."""

import itertools
import os
import re
from collections import defaultdict
from collections.abc import Iterator

from dkiscale.base.errors import Finding, InputError
from dkiscale.cohort.discover.matching import find_witnesses
from dkiscale.cohort.discover.scans import Cohort, Scan, SeriesPaths
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.names import identifier, is_rounded, stem_from_text
from dkiscale.io.files.location import Location, Memo
from dkiscale.io.files.paths import image_stem, is_nifti_name, is_url, locate, recall
from dkiscale.io.gradients.reading import possible_tables
from dkiscale.io.scan.inheritance import inherited
from dkiscale.io.tables import Row, means_missing, read_table
from dkiscale.options.reading import AUTO_MASK

_PER_SERIES = ("dwi", "bval", "bvec", "grad")
_PER_SCAN = ("mask", "grad_dev", "labels")
_PLURALS = {"bvals": "bval", "bvecs": "bvec"}
_EASILY_MISNAMED = ("bval", "bvec", "mask", "grad_dev")
_FILE = re.compile(r"\.(nii|img|hdr|txt)|bval|bvec", re.IGNORECASE)
_PAIR_ENDINGS = (".hdr", ".img", ".hdr.gz", ".img.gz")
_LARGEST_TABLE_BYTES = 200_000_000


def _resolve(cell: str, folder: Location) -> str:
    """Relative paths start at the table's folder."""
    if is_url(cell) or cell.startswith("~"):
        return str(locate(cell))
    if folder.local is None:
        return cell if os.path.isabs(cell) else str(folder / cell.replace("\\", "/"))
    path = os.path.abspath(os.path.join(folder.local, cell))
    if "\\" in cell and not os.path.lexists(path):  # The table was made on Windows.
        return os.path.abspath(os.path.join(folder.local, cell.replace("\\", "/")))
    return path


def _series(row: Row, folder: Location, memo: Memo) -> SeriesPaths:
    dwi, bval, bvec, grad = (
        _resolve(row.cells[name], folder) if row.cells.get(name) else None for name in _PER_SERIES
    )
    assert dwi is not None
    image = recall(dwi, memo)
    if image.local is None:
        image.parent.children()  # One request answers for every file beside the image.
    beside = possible_tables(image) if not grad and not (bval and bvec) else []
    if dwi.endswith(_PAIR_ENDINGS):
        halves = (image.with_name(image_stem(image) + end) for end in _PAIR_ENDINGS)
        beside += [half for half in halves if half != image and half.exists()]
    sidecars, found = (tuple(map(str, files)) for files in (inherited(image, "json"), beside))
    return SeriesPaths(dwi, bval, bvec, grad, sidecars, found, find_witnesses(image, memo))


def _scan(name: str, stem: str, rows: list[Row], table: Location, memo: Memo) -> Scan:
    folder = table.parent
    columns = {}
    for column in rows[0].cells:
        if column != "scan" and column not in _PER_SERIES:
            cells = list(dict.fromkeys(row.cells[column] for row in rows if row.cells[column]))
            if column in _PER_SCAN:
                cells = [c if c == AUTO_MASK else _resolve(c, folder) for c in cells]
                if len(set(cells)) > 1:
                    problem = Finding(
                        "ambiguous-files",
                        str(table),
                        f"scan {name} has more than one {column}.",
                        "Give it one.",
                    )
                    return Scan(name, stem, problem=problem)
            columns[column] = "; ".join(dict.fromkeys(cells))
    mask, grad_dev = (columns.pop(column, "") or None for column in ("mask", "grad_dev"))
    series: list[SeriesPaths] = []
    for row in rows:
        where = f"{table}, line {row.line}"
        if not row.cells["dwi"]:
            problem = Finding(
                "no-image", where, "no image in the column dwi.", "Fill it in, or remove the row."
            )
            return Scan(name, stem, columns=columns, problem=problem)
        series.append(_series(row, folder, memo))
        if series[-1].dwi in (earlier.dwi for earlier in series[:-1]):
            cause = f"{series[-1].dwi} is listed twice for this scan."
            problem = Finding("listed-twice", where, cause, "Remove one row.")
            return Scan(name, stem, columns=columns, problem=problem)
    return Scan(name, stem, tuple(series), mask, grad_dev, columns)


def _group(rows: list[Row], table: Location) -> dict[str, list[Row]]:
    groups = defaultdict(list)
    owners: dict[str, str] = {}
    for row in rows:
        name, where = " ".join(row.cells["scan"].split()), f"{table}, line {row.line}"
        if not row.cells["dwi"] and name.lower() in ("", "total"):
            continue  # A row of units, notes or sums.
        stem = stem_from_text(name)
        if not stem:
            raise InputError(
                "bad-scan-name",
                where,
                f"the scan's name, {name!r}, has no digit or letter from A to Z.",
                "Name every row's scan; rows with one name are joined.",
            )
        if is_rounded(name):
            raise InputError(
                "bad-scan-name",
                where,
                f"{name} is a name that a spreadsheet has rounded.",
                "Format the column scan as text, restore the names, and save it again.",
            )
        # Some file systems ignore case.
        if (owner := owners.setdefault(stem.lower(), name)) != name:
            raise InputError(
                "bad-scan-name",
                where,
                f"the outputs of {owner!r} and {name!r} would both be named {stem}.",
                "Spell them alike to join them, or make their letters or digits differ.",
            )
        groups[identifier(name)].append(row)
    return groups


def _read_rows(table: Location) -> list[Row]:
    known = (*_PER_SERIES, *_PER_SCAN, *_PLURALS)
    rows = read_table(table.read_bytes(), str(table), ("scan", "dwi"), known)
    for plural, name in _PLURALS.items():
        for row in rows:
            if plural in row.cells:
                if name in row.cells:
                    raise InputError(
                        "listed-twice",
                        table,
                        f"has both {name} and {plural}.",
                        "Remove one column.",
                    )
                row.cells[name] = row.cells.pop(plural)
    for row, name in itertools.product(rows, (*_PER_SERIES, *_PER_SCAN)):
        if name in row.cells and means_missing(row.cells[name]):
            row.cells[name] = ""
    return rows


def covariates_in_table(table: Location) -> dict[str, dict[str, str]]:
    """By scan's name, the cells that name none of its files."""
    return {
        name: {
            column: "; ".join(dict.fromkeys(filter(None, (row.cells[column] for row in rows))))
            for column in rows[0].cells
            if column not in ("scan", *_PER_SERIES, *_PER_SCAN)
        }
        for name, rows in _group(_read_rows(table), table).items()
    }


def _unused_columns(rows: list[Row], table: Location) -> Iterator[Finding]:
    """Under a wrong heading, a scan's mask or vectors would be passed over without a word."""
    headings = rows[0].cells if rows else {}
    for heading, role in itertools.product(headings, _EASILY_MISNAMED):
        meant = role.replace("_", "") in re.sub("[^a-z]", "", heading.lower())
        if meant and role not in headings and any(_FILE.search(r.cells[heading]) for r in rows):
            cause = f"the column {heading} is not used in fitting."
            yield Finding(
                "unused-column", str(table), cause, f"If it should be, name it {role}.", "warning"
            )


def find_in_table(table: Location, size: int, selection: Selection, memo: Memo) -> Cohort:
    if selection.joined:
        raise InputError(
            "bad-option", table, "rows with one scan name are joined.", "Leave out --join."
        )
    if size > _LARGEST_TABLE_BYTES or is_nifti_name(table.name):
        raise InputError(
            "not-a-table",
            table,
            "not a table.",
            "Give a BIDS folder or a table; for one scan use `dkiscale fit`.",
        )
    rows = _read_rows(table)
    scans = []
    for name, of_scan in _group(rows, table).items():
        stem = stem_from_text(name)
        if selection.takes(selection.entities(name, stem)):
            scans.append(_scan(name, stem, of_scan, table, memo))
    return Cohort(str(table), scans, tuple(_unused_columns(rows, table)))
