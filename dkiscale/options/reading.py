"""The options and limits in reading a scan."""

import re
from typing import Any

from dkiscale.options.checks import ACCEPT
from dkiscale.options.option import Option
from dkiscale.options.parsers import choice, number, path, words

# What a b-value in each unit is in s/mm^2.
B_UNITS = {"s/mm2": 1.0, "ms/um2": 1e3, "s/m2": 1e-6}
LENGTH_RULES = ("normalise", "scale")
AUTO_MASK = "auto"
# One spelling for each order of the axes.
SWAPS = (None, "xy", "xz", "yz", "xy,xz", "xy,yz")

MOST_TEXT_BYTES = 4_000_000  # in a gradient table or a sidecar
MOST_VOLUMES = 20_000
MOST_VOXELS = 1_000_000_000  # in one volume
MOST_AXIS_VOXELS = 10_000_000


def _b_units(value: Any) -> str:
    plain = str(value).replace("^", "").replace("²", "2")
    return choice(B_UNITS)(re.sub("[\u00b5\u03bc]", "u", plain))


def _length_rule(value: Any) -> str:
    return choice(LENGTH_RULES)(str(value).replace("ize", "ise"))


def _axes(value: Any) -> str | None:
    axes = "".join(words(value or "")).lower()
    if set(axes) - set("xyz") or len(set(axes)) < len(axes):
        raise ValueError("Give x, y or z, or several, such as x,z.")
    return "".join(sorted(axes)) or None


def rearranged(flip: str | None, swap: str | None) -> list[list[int]]:
    """The matrix that negates some components of a vector, and then swaps pairs in turn."""
    rows = {a: [(a == b) * (-1 if a in (flip or "") else 1) for b in "xyz"] for a in "xyz"}
    for one, other in re.findall("([xyz])([xyz])", swap or ""):
        rows[one], rows[other] = rows[other], rows[one]
    return list(rows.values())


def _pairs(value: Any) -> str | None:
    axes = "".join(words(value or "")).lower()
    if not re.fullmatch(r"(xy|yx|xz|zx|yz|zy)*", axes):
        raise ValueError("Give two axes, such as xy, or pairs to swap in turn, such as xy,yz.")
    return next(swap for swap in SWAPS if rearranged(None, swap) == rearranged(None, axes))


def _volumes(value: Any) -> list[int] | None:
    volumes: set[int] = set()
    for part in dict.fromkeys(words(value)):
        match = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (1, 0)
        if not first <= last < MOST_VOLUMES:
            raise ValueError(
                f"{part[:30]!r} is not a volume or a rising range of them. Write, for example, "
                "3,17-20; volumes count from 0."
            )
        volumes.update(range(first, last + 1))
    return sorted(volumes) or None


TABLE = (
    Option("b_units", _b_units, "|".join(B_UNITS), "The table's units.", usual="s/mm2"),
    Option(
        "vector_length",
        _length_rule,
        "|".join(LENGTH_RULES),
        "For vectors that are not of unit length: normalise keeps b, and scale multiplies it by "
        "the squared length.",
    ),
    Option(
        "grad_frame",
        choice(("image", "voxel", "world")),
        "image|voxel|world",
        "The axes of the table's vectors.",
        usual="those of its format",
    ),
)
EXCLUDE = Option(
    "exclude", _volumes, "LIST", "Leave out volumes, from 0, such as 3,17-20.", listed=True
)
VOLUMES = (
    Option("max_b", number(above=True), "B", "Leave out the shells above this, in s/mm2."),
    EXCLUDE,
)
GAIN = Option(
    "gain",
    choice(("auto", "off")),
    "auto|off",
    "Correct steps and drift in the scanner's gain.",
    "auto",
)
# These suit every scan of a cohort alike.
READING = (
    *TABLE,
    Option("flip", _axes, "AXES", "Negate the table's x, y or z, such as x or x,z.", listed=True),
    Option("swap", _pairs, "AXES", "Then swap two of them, such as xy or xy,yz.", listed=True),
    *VOLUMES,
    GAIN,
    Option(
        "rescale",
        bool,
        "",
        "Match each series' baselines to the first's, by a smooth field.",
        False,
    ),
    ACCEPT,
)
MASK = Option(
    "mask",
    path,
    "FILE",
    "Voxels to process, or auto.",
    usual="all that hold signal",
    is_file=True,
    keywords=(AUTO_MASK,),
)
