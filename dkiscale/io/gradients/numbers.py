"""Tables of numbers in text files, however they are spelt."""

import re
from typing import NamedTuple

import numpy as np

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.io.files.location import Location
from dkiscale.io.gradients.b_matrices import bruker_rows
from dkiscale.io.text import read_text

# Stricter than float(), which would take 1_000.
_NUMBER = re.compile(r"[-+]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[ed][-+]?[0-9]+)?|nan|inf)")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+,[0-9]+(?:e[-+]?[0-9]+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
# A spreadsheet's #N/A, #REF! and #DIV/0! are cells, and start no comment.
_COMMENT = re.compile(r"%|#(?!n/a\b|(?:ref|div/0|value|num|null)!|name\?)")
_MISSING = ("n/a", "na", "#n/a")
_PLAIN = str.maketrans({"\u2212": "-", **dict.fromkeys("\"'[];\ufeff\u200b\x1a", " ")})


class Numbers(NamedTuple):
    numbers: Array  # (row, column)
    heading: list[list[str]]  # the words, in lower case, of each line above the numbers


def _has_decimal_commas(lines: list[list[str]]) -> bool:
    """Whether commas lie within numbers, which something else sets apart."""
    numeric = [words for words in lines if words and re.match(r"[-+]?[0-9.]", words[0])]
    marked = [word for words in numeric for word in words if "," in word]
    if not marked or not all(map(_DECIMAL_COMMA.fullmatch, marked)):
        return False
    in_a_column = all(len(words) == 1 for words in numeric)
    if in_a_column and len(numeric) <= 3:  # the table of two volumes
        return False
    if all(map(_THOUSANDS.fullmatch, marked)) or any("." in w for ws in numeric for w in ws):
        raise ValueError(
            f"the comma in {marked[0][:20]} could mark decimals, thousands or two numbers; write "
            "decimals with a point, and thousands with nothing"
        )
    return True


def parse_table(text: str) -> Numbers:
    """Raises ValueError, saying what is wrong."""
    text = bruker_rows(text) or text
    parts = [_COMMENT.split(line, maxsplit=1) for line in text.lower().splitlines()]
    parts = [[piece.translate(_PLAIN) for piece in pieces] for pieces in parts]
    comma = "." if _has_decimal_commas([pieces[0].split() for pieces in parts]) else " "
    heading: list[list[str]] = []
    rows: list[list[float]] = []
    for line, (content, *comment) in enumerate(parts, start=1):
        words = ["nan" if w in _MISSING else w for w in content.replace(",", comma).split()]
        wrong = [word for word in words if not _NUMBER.fullmatch(word)]
        # A line that is mostly numbers is a spoilt row, and must not pass for a title.
        title = bool(wrong) and wrong[0] == words[0] and 2 * len(wrong) >= len(words)
        if not rows and (not words or (title and not re.match(r"[-+.0-9]", words[0]))):
            heading.append(" ".join([content, *comment]).replace(",", " ").split())
        elif wrong:
            raise ValueError(f"line {line} has {wrong[0][:20]!r}, which is not a number")
        elif words:
            if rows and len(words) != len(rows[0]):
                raise ValueError(
                    f"line {line} has {len(words)} numbers, but the first row has {len(rows[0])}"
                )
            rows.append([float(word.replace("d", "e")) for word in words])
    if not rows:
        raise ValueError("it holds no numbers" if text.strip() else "the file is empty")
    return Numbers(np.array(rows), [words for words in heading if words])


def read_numbers(path: Location, remedy: str) -> Numbers:
    text = read_text(path, remedy)
    try:
        return parse_table(text)
    except ValueError as error:
        raise InputError("damaged-table", path, f"{error}.", remedy) from None
