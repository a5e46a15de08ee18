"""OUT/exclusions.tsv, in which the user leaves out scans or volumes. dkiscale never writes it."""

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from dkiscale.base.errors import InputError
from dkiscale.base.words import some_of
from dkiscale.cohort.names import identifier
from dkiscale.io.files.location import Location
from dkiscale.io.tables import Row, read_table, table_text
from dkiscale.options.reading import EXCLUDE

EXCLUSIONS, ALL = "exclusions.tsv", "all"
COLUMNS = ("scan", "volumes", "reason")
NO_REASON = "no reason given"
# What an editor or a spreadsheet makes of the name.
_MISNAMED = re.compile(r"exclusions?(\.(tsv|csv|txt|xlsx?|ods))+", re.IGNORECASE)
# A word processor's dashes, and any spaces around them.
_DASH = re.compile(r"\s*[-\u2010-\u2015\u2212]\s*")
# A spreadsheet takes 3-5 for a date, and may save it as 03-05.
_DATE = re.compile(r"0\d-\d\d|\d\d-0\d")


class Exclusion(NamedTuple):
    """All that the rows say of one scan. `line` is that of the first."""

    whole: bool
    volumes: tuple[int, ...]
    reason: str
    line: int


def _volumes(cell: str) -> tuple[int, ...]:
    """Raises ValueError, saying what is wrong."""
    text = _DASH.sub("-", identifier(cell) if "," not in cell else cell).replace(";", ",")
    if _DATE.fullmatch(text):
        raise ValueError(f"{cell!r} looks like a date. Format the column as text.")
    if not (volumes := EXCLUDE.parse(text)):
        raise ValueError("it names no volume.")
    return tuple(volumes)


class Exclusions:
    """The file as it is now. Without one, nothing is left out."""

    def __init__(self, out: Location) -> None:
        self.file = out / EXCLUSIONS
        self._rows: dict[str, list[Exclusion]] = {}
        for row in self._read():
            name = identifier(" ".join(row.cells["scan"].split()))
            self._rows.setdefault(name, []).append(self._parsed(row))

    def _read(self) -> list[Row]:
        try:
            content = self.file.read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return []
        if not table_text(content, str(self.file)).strip():
            return []
        return read_table(content, str(self.file), COLUMNS[:2], COLUMNS[2:])

    def refuse_misnamed(self) -> None:
        """A file of nearly this name would be passed over, and its scans pooled."""
        for name in () if self.file.exists() else self.file.parent.names():
            if _MISNAMED.fullmatch(name):
                cause, remedy = "would not be read.", f"Save it as text, named {EXCLUSIONS}."
                raise InputError("bad-exclusion", self.file.with_name(name), cause, remedy)

    def refusal(self, line: int, cause: str, remedy: str) -> InputError:
        return InputError("bad-exclusion", f"{self.file}, line {line}", cause, remedy)

    def _parsed(self, row: Row) -> Exclusion:
        cell, reason = row.cells["volumes"], " ".join(row.cells.get("reason", "").split())
        if not row.cells["scan"]:
            raise self.refusal(row.line, "it names no scan.", "Copy a name from status.tsv.")
        if cell.lower() == ALL:
            return Exclusion(True, (), reason, row.line)
        try:
            volumes = _volumes(cell)
        except ValueError as error:
            remedy = f"The column volumes takes {ALL}, or numbers from 0 such as 3,17-20."
            raise self.refusal(row.line, str(error), remedy) from None
        if re.match(r"\d+(-\d+)?$", reason):
            cause = f"its reason is {reason}, which looks like more of its volumes."
            raise self.refusal(row.line, cause, "Put tabs between the columns, and give a reason.")
        return Exclusion(False, volumes, reason, row.line)

    def rows_of(self, name: str, stem: str) -> list[Exclusion]:
        """A scan goes by its name, or by the start of its files' names."""
        rows = (row for key in {name, stem} for row in self._rows.get(key, ()))
        return sorted(rows, key=lambda row: row.line)

    def of(self, name: str, stem: str) -> Exclusion | None:
        if not (rows := self.rows_of(name, stem)):
            return None
        rows = [row for row in rows if row.whole] or rows
        volumes = sorted({volume for row in rows for volume in row.volumes})
        reason = "; ".join(dict.fromkeys(row.reason for row in rows if row.reason)) or NO_REASON
        return Exclusion(rows[0].whole, tuple(volumes), reason, rows[0].line)

    def volumes_of(self, name: str, stem: str) -> list[int]:
        """Those that its fit leaves out, whether or not the whole scan is excluded too."""
        return sorted({volume for row in self.rows_of(name, stem) for volume in row.volumes})

    def unknown(self, names: Iterable[str]) -> list[str]:
        """The scans of the rows that have none of these names."""
        known = set(names) if self._rows else set()
        return [name for name in self._rows if name not in known]

    def require_known(self, names: Sequence[str]) -> None:
        for name in self.unknown(names):
            near = some_of(list(dict.fromkeys(_near(name, names))))
            remedy = f"Did you mean {near}? " * bool(near) + "status.tsv has the scans' names."
            raise self.refusal(self._rows[name][0].line, f"there is no scan {name!r}.", remedy)


def _near(name: str, names: Sequence[str]) -> Iterator[str]:
    longer = sorted(n for n in names if n.startswith((f"{name}_", f"sub-{name}")))
    yield from longer or difflib.get_close_matches(name, names, 1)
