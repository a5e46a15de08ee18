"""Which regions `roi` measures, which of their voxels count, and the table's layout."""

import ast
import re
from dataclasses import replace
from typing import Any, NamedTuple

from dkiscale.options.cohort import TRANSFORM
from dkiscale.options.maps import WITH_ERRORS
from dkiscale.options.option import Option
from dkiscale.options.parsers import choice, number

_SIGNS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_LONGEST = 500
_EXAMPLE = (
    'Compare maps with numbers, in quotes, as in "fa>0.2" or "fa>0.2 and md<0.0015". Write '
    "decimals with a point."
)


class Condition(NamedTuple):
    """A comparison of two maps or numbers, or conditions that "and" or "or" joins."""

    sign: str
    parts: tuple[Any, ...]

    @property
    def maps(self) -> list[str]:
        inner = (part.maps if isinstance(part, Condition) else [part] for part in self.parts)
        return list(dict.fromkeys(n for names in inner for n in names if isinstance(n, str)))


def _term(node: ast.expr) -> str | float:
    match node:
        case ast.Name(name):
            return name
        case ast.Constant(int(value) | float(value)):
            return float(value)
        case ast.UnaryOp(ast.USub(), ast.Constant(int(value) | float(value))):
            return -float(value)
    raise ValueError(_EXAMPLE)


def _condition(node: ast.expr) -> Condition:
    if isinstance(node, ast.BoolOp):
        sign = "and" if isinstance(node.op, ast.And) else "or"
        return Condition(sign, tuple(map(_condition, node.values)))
    if not isinstance(node, ast.Compare) or not all(type(op) in _SIGNS for op in node.ops):
        raise ValueError(_EXAMPLE)
    terms = list(map(_term, [node.left, *node.comparators]))
    links = [Condition(_SIGNS[type(op)], (*terms[n : n + 2],)) for n, op in enumerate(node.ops)]
    if not all(link.maps for link in links):
        raise ValueError(_EXAMPLE)
    return Condition("and", tuple(links))


def parse_condition(text: Any) -> Condition:
    """Python's parser gives the tree, of which nothing is ever run."""
    if not isinstance(text, str) or len(text) > _LONGEST or "#" in text:
        raise ValueError(_EXAMPLE)
    plain = re.sub(r"&&?|\bAND\b", " and ", re.sub(r"\|\|?|\bOR\b", " or ", text))
    plain = re.sub(r"(?<=\w)-(?=[a-zA-Z])", "_", plain).replace("≥", ">=").replace("≤", "<=")
    try:
        return _condition(ast.parse(" ".join(plain.split()), mode="eval").body)
    except (SyntaxError, ValueError, OverflowError, MemoryError):
        raise ValueError(_EXAMPLE) from None


def _expression(value: Any) -> str:
    parse_condition(value)
    return str(value)


STATISTICS = ("mean", "sd", "median", "q1", "q3", "se")
REGIONS = (
    replace(
        TRANSFORM,
        help="From ANTs or FSL, taking the atlas to the scan. Repeat it as for antsApplyTransforms "
        "-t, the one nearest the scan first; [FILE,1] inverts an affine. For a cohort, a pattern "
        "such as 'qsiprep/sub-{sub}/anat/*_from-MNI*_xfm.h5'.",
    ),
    Option("resample", bool, "", "Accept an atlas on another grid in the scan's space.", False),
    Option("erode", number(0, 100, whole=True), "N", "Peel N layers of voxels off each region.", 0),
    Option("where", _expression, "TEST", 'Keep only the voxels that pass it, as in "fa>0.2".'),
    replace(
        WITH_ERRORS,
        help="Fill the column se, the standard error of each mean. It can take longer than the "
        "fit. Maps that were made with --se get it anyway.",
    ),
    Option(
        "wide", bool, "", "Give each scan one row, with a column for each region and map.", False
    ),
    Option(
        "value", choice((*STATISTICS, "count")), "NAME", "The statistic in a wide table.", "mean"
    ),
)
