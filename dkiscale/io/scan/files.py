"""What the user named: a scan's files, and how to read them."""

import math
import numbers
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

from dkiscale.base.errors import InputError
from dkiscale.base.reading import B_UNITS, FRAMES, LENGTH_RULES, MOST_VOLUMES
from dkiscale.base.types import PathLike

AUTO_MASK = "auto"

# One file, or one for each series.
Paths = PathLike | Sequence[PathLike | None] | None


def _parse_volumes(given: str | int | Sequence[int]) -> tuple[int, ...]:
    """Volume numbers from text such as "3,17-20", or from numbers."""
    listed = isinstance(given, Iterable) and not isinstance(given, str)
    text = ",".join(map(str, given)) if listed else str(given)  # type: ignore[arg-type]
    volumes: set[int] = set()
    for part in dict.fromkeys(text.replace(",", " ").split()):
        match = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (1, 0)
        if not first <= last < MOST_VOLUMES:
            raise InputError(
                "bad-option",
                "",
                f"--exclude: {part[:30]!r} is not a volume or a rising range of them.",
                "Write, for example, 3,17-20; volumes count from 0.",
            )
        volumes.update(range(first, last + 1))
    return tuple(sorted(volumes))


def _check_choice(option: str, value: str | None, choices: Sequence[str]) -> None:
    if value is not None and value not in choices:
        raise InputError(
            "bad-option",
            "",
            f"{option} {value}: not understood.",
            f"Choose from {', '.join(choices)}.",
        )


@dataclass(frozen=True)
class Reading:
    """How to read a scan's files. These options suit every scan of a cohort alike.

    Making one checks it and gives each option one spelling, which suits JSON.
    """

    b_units: str | None = None
    vector_length: str | None = None
    grad_frame: str | None = None
    flip: str | None = None  # for example "xz"
    max_b: float | None = None
    exclude: str | Sequence[int] | None = None  # becomes a tuple
    rescale: bool = False

    def __post_init__(self) -> None:
        flip = re.sub(r"[\s,'()\[\]]", "", str(self.flip or "").lower())  # Text, or a list.
        if set(flip) - set("xyz") or len(set(flip)) < len(flip):
            raise InputError(
                "bad-option", "", f"--flip {self.flip}: give x, y or z, or several, such as x,z."
            )
        units = self.b_units and self.b_units.replace("^", "").replace("²", "2")
        spelt = {
            "b_units": units and re.sub("[\u00b5\u03bc]", "u", units),
            "vector_length": self.vector_length and self.vector_length.replace("ize", "ise"),
            "flip": "".join(sorted(flip)) or None,
            "exclude": None if self.exclude is None else _parse_volumes(self.exclude) or None,
        }
        for name, value in spelt.items():
            object.__setattr__(self, name, value)
        _check_choice("--b-units", self.b_units, list(B_UNITS))
        _check_choice("--vector-length", self.vector_length, LENGTH_RULES)
        _check_choice("--grad-frame", self.grad_frame, FRAMES)
        positive = isinstance(self.max_b, numbers.Real) and 0 < self.max_b < math.inf
        if self.max_b is not None and not positive:
            raise InputError(
                "bad-option", "", f"--max-b {self.max_b!r}: give a positive b-value, in s/mm^2."
            )

    def chosen(self) -> dict[str, Any]:
        """The options that were given."""
        values = {option.name: getattr(self, option.name) for option in fields(self)}
        return {k: list(v) if isinstance(v, tuple) else v for k, v in values.items() if v}


class SeriesFiles(NamedTuple):
    """One image and its text files. Those that are None are looked for beside the image."""

    dwi: Path
    bval: Path | None
    bvec: Path | None
    grad: Path | None


def _file(name: str, given: Any) -> PathLike | None:
    """A path or a URL, with any ~ expanded."""
    if given is None:
        return None
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            "bad-option",
            "",
            f"`{name}` takes a file's path, not {type(given).__name__}.",
            "Give the path or, for what is already in memory, use create_dataset.",
        )
    return os.path.expanduser(given) if os.fspath(given).startswith("~") else given


def _listed(paths: Paths) -> list[PathLike | None]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths or ())


@dataclass(frozen=True)
class ScanFiles:
    """The files of one scan. Several series are joined in the order given.

    `bval`, `bvec` and `grad` are each absent, or have an entry, which may be None, for each
    series. They are `inherited` if a cohort found them, and the user did not choose them. `mask`
    is a file, or the text "auto".
    """

    dwi: PathLike | Sequence[PathLike]
    bval: Paths = None
    bvec: Paths = None
    mask: PathLike | None = None
    reading: Reading = field(default_factory=Reading)
    grad: Paths = None
    inherited: bool = False

    def __post_init__(self) -> None:
        for name in SeriesFiles._fields:
            given = getattr(self, name)
            several = isinstance(given, Sequence | Iterator) and not isinstance(given, str)
            paths = tuple(_file(name, one) for one in given) if several else _file(name, given)
            object.__setattr__(self, name, paths)
        object.__setattr__(self, "mask", _file("mask", self.mask))

    @property
    def images(self) -> list[str]:
        """The series' images, as they were written."""
        return [os.fspath(path) for path in _listed(self.dwi) if path is not None]

    @property
    def auto_mask(self) -> bool:
        return isinstance(self.mask, str) and self.mask == AUTO_MASK

    def series(self) -> list[SeriesFiles]:
        count = len(self.images)
        if not count:
            raise InputError("bad-option", "", "No image was given.", "Name the diffusion series.")
        columns = []
        for name in SeriesFiles._fields[1:]:
            given = _listed(getattr(self, name)) or [None] * count
            if len(given) != count:
                raise InputError(
                    "count-mismatch",
                    ", ".join(self.images),
                    f"{count} series, but {len(given)} given with --{name}.",
                    f"Repeat --{name} for each series, in the same order, with - for any that "
                    "needs none.",
                )
            columns.append([None if path in (None, "-") else Path(path or "") for path in given])
        return [SeriesFiles(Path(d), *rest) for d, *rest in zip(self.images, *columns, strict=True)]
