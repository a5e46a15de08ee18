"""Tables of text, read as spreadsheets save them and written so that spreadsheets keep them."""

import csv
import io
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from dkiscale.base.errors import InputError
from dkiscale.io.text import decode

NO_VALUE = "n/a"
_DELIMITERS = "\t,;|"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FORMULA = re.compile(r"[=+\-@]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
# As R, pandas, Stata, SQL, spreadsheets and people write it.
_NO_VALUE = re.compile(
    r"|n[./]?[ad]\.?|<na>|na[nt]|null|none|nil|missing|unknown|not (available|applicable|known)"
    r"|\.[a-z]?|\\n|[-\u2013\u2014?]+|#(n/a|null!|value!|div/0!|num!|ref!)",
    re.IGNORECASE,
)
# How far down to look for the header, past titles and notes.
_HEADER_LINES = 30

_Record = tuple[int, list[str]]


class Row(NamedTuple):
    line: int
    cells: dict[str, str]  # Empty and missing cells are "".


def means_missing(cell: str) -> bool:
    """Ask only where a number, a file or a session is due: elsewhere None or NA may be a value."""
    return bool(_NO_VALUE.fullmatch(cell))


def clean_cell(cell: str) -> str:
    """Without padding, or the marks that keep a spreadsheet from reading text as a number."""
    cell = cell.strip().strip("\u200b\ufeff")
    if quoted := re.fullmatch(r'="(.*)"|\'([\d=+\-@].*)', cell):
        cell = quoted[1] or quoted[2] or ""
    return "" if cell.lower() in (NO_VALUE, "#n/a") else cell


def _column(cell: str, known: Sequence[str]) -> str:
    plain = re.sub(r"[\s-]+", "_", clean_cell(cell).lower())
    return plain if plain in known else clean_cell(cell)


def _records(text: str, delimiter: str) -> Iterator[list[str]]:
    """Each row's cells. A quote that does not enclose a whole cell is a character like any other,
    where the csv module would let it swallow the rows that follow.
    """
    end = f"[{delimiter}\n]"
    cells = []
    for found in re.finditer(rf' *(?:"((?:[^"]|"")*+)" *|(.*?))({end})', text + "\n"):
        cells.append(found[2] if found[1] is None else found[1].replace('""', '"'))
        if found[3] == "\n":
            yield cells
            cells = []


def _find_header(lines: Sequence[str], required: Sequence[str], source: str) -> tuple[int, str]:
    for number, line in enumerate(lines[:_HEADER_LINES]):
        for delimiter in (*sorted(_DELIMITERS, key=line.count, reverse=True), " "):
            cells = next(_records(line, delimiter))
            if set(required) <= {_column(cell, required) for cell in cells}:
                return number, delimiter
    first = next((line.strip() for line in lines if line.strip()), "")
    found = f"It starts with {first[:80]!r}" if first else "It is empty"
    raise InputError(
        "missing-column",
        source,
        f"no row names the column{'s' * (len(required) > 1)} {' and '.join(required)}. {found}.",
        "Add a header row.",
    )


def _hides_rows(cells: Sequence[str], delimiter: str) -> bool:
    """Whether a cell of several lines could as well be the rows between two stray quotes."""
    return any(
        line.count(delimiter) >= (min(place, 1) if delimiter == "\t" else place)
        for place, cell in enumerate(cells)
        for line in cell.split("\n")[1:]
    )


def _numbered(lines: Sequence[str], start: int, delimiter: str, source: str) -> Iterator[_Record]:
    line = start + 1
    for cells in _records("".join(lines[start:]), delimiter):
        last = line + sum(cell.count("\n") for cell in cells)
        if _hides_rows(cells, delimiter):
            raise InputError(
                "stray-quote",
                f"{source}, line {line}",
                f"a quote opens here and closes on line {last}, so these lines are either one "
                "row or several.",
                "Remove the quotes, or the line breaks between them.",
            )
        yield line, cells
        line = last + 1


def _rows(
    lines: list[str], source: str, required: Sequence[str], known: Sequence[str]
) -> Iterator[Row]:
    start, delimiter = _find_header(lines, required, source)
    records = _numbered(lines, start, delimiter, source)
    header = [_column(cell, known) for cell in next(records)[1]]
    for name in filter(None, header):
        if header.count(name) > 1:
            raise InputError(
                "listed-twice", source, f"two columns are named {name}.", "Remove or rename one."
            )
    for line, found in records:
        cells = list(map(clean_cell, found))
        repeats_header = [_column(cell, known) for cell in found] == header
        # A name such as #12 and a colour such as #ff0000 are values, not comments.
        if not any(cells) or re.match(r"#+(\s|$)", cells[0]) or repeats_header:
            continue
        if any(cells[len(header) :]):
            raise InputError(
                "count-mismatch",
                f"{source}, line {line}",
                f"has {len(cells)} cells, but the header has {len(header)}.",
                f"Put quotes around any cell that holds {delimiter!r}.",
            )
        cells += [""] * len(header)
        yield Row(line, {name: cell for name, cell in zip(header, cells, strict=False) if name})


def table_text(content: bytes, source: str) -> str:
    if content.startswith(_WORKBOOKS):
        raise InputError(
            "not-text", source, "a spreadsheet's own format.", "Save it as CSV or TSV text."
        )
    return decode(content, source, "Save the table as CSV or TSV.")


def read_table(
    content: bytes, source: str, required: Sequence[str], optional: Sequence[str] = ()
) -> list[Row]:
    """The rows below the header. Required and optional columns are matched in any case."""
    lines = list(io.StringIO(table_text(content, source), newline=None))
    return list(_rows(lines, source, required, [*required, *optional]))


def as_text(value: Any) -> str:
    """A cell on one line, which a spreadsheet will not take for a formula."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return NO_VALUE
    text = " ".join(str(value).split())
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        return f"'{text}"
    return text or NO_VALUE


def format_table(rows: Sequence[Mapping[str, Any]], columns: Sequence[str] = ()) -> bytes:
    """TSV with these columns first, then any others that the rows have."""
    names = list(dict.fromkeys([*columns, *(name for row in rows for name in row)]))
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(map(as_text, names))
    writer.writerows([as_text(row.get(name)) for name in names] for row in rows)
    return text.getvalue().encode(errors="replace")
