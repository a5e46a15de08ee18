"""The kinds of value that options and arguments take. See `Option.parse`."""

import math
import numbers
import os
import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from dkiscale.base.errors import InputError


def _number(value: Any, least: float, most: float, whole: bool, above: bool) -> Any:
    if isinstance(value, str):
        try:
            value = int(value) if whole else float(value)
        except ValueError:
            value = None
    is_number = isinstance(value, numbers.Integral if whole else numbers.Real)
    if is_number and least <= value <= most and value < math.inf and not (above and value == least):
        return int(value) if whole else float(value)
    lower = f"above {least:g}" if above else f"of at least {least:g}"
    upper = f" and at most {most:g}" if most < math.inf else ""
    raise ValueError(f"Give {'a whole number' if whole else 'a number'} {lower}{upper}.")


def number(
    least: float = 0, most: float = math.inf, *, whole: bool = False, above: bool = False
) -> Callable[[Any], Any]:
    """A finite number from `least` (or, with `above`, beyond it) to `most`."""
    return partial(_number, least=least, most=most, whole=whole, above=above)


def _choice(value: Any, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Choose from: {', '.join(choices)}.")
    return value


def choice(choices: Iterable[str]) -> Callable[[Any], str]:
    return partial(_choice, choices=choices)


def path(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f"Give a file's path, not a {type(value).__name__}.")
    return value


def words(value: Any) -> list[str]:
    """Words given singly, in a list, or with commas or spaces between them."""
    listed = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    listed = [os.fspath(word) if isinstance(word, os.PathLike) else word for word in listed]
    for word in listed:
        if not isinstance(word, str | numbers.Real):
            raise ValueError(
                f'Choose by name, not by a {type(word).__name__}. Give a list, or text as in "a,b".'
            )
    return re.findall(r"[^\s,]+", " ".join(map(str, listed)))


def size(value: Any) -> int:
    """Bytes in a size such as 500MB, 4G or 16MiB. A bare number counts bytes."""
    from dask.utils import parse_bytes

    try:
        count = parse_bytes(value) if re.match(r"\s*\.?\d", str(value)) else 0
    except (ValueError, OverflowError):
        count = 0
    if count <= 0:
        raise ValueError("That is not a size. Write a positive one, such as 500MB or 4GiB.")
    if isinstance(value, str) and value.strip().isdigit() and count < 1000:
        raise ValueError(f"That would be so many bytes. Add a unit, as in {count}MB.")
    return count


def check_choice(what: str, value: Any, choices: Iterable[str]) -> None:
    """For an argument that only Python takes."""
    if not isinstance(value, str) or value not in choices:
        remedy = f"Choose from: {', '.join(choices)}."
        raise InputError("bad-argument", "", f"There is no {what} {value!r}.", remedy)


def check_number(what: str, value: Any, *limits: Any, **kind: bool) -> None:
    """Likewise. The other arguments are those of `number`."""
    try:
        number(*limits, **kind)(None if isinstance(value, str) else value)
    except ValueError as error:
        raise InputError("bad-argument", "", f"The {what} is {value}.", str(error)) from None


def words_of(names: Any, kind: str) -> list[str]:
    """`words`, for an argument that only Python takes."""
    try:
        return [] if names is None else words(names)
    except ValueError as error:
        raise InputError("bad-argument", "", f"That names no {kind}.", str(error)) from None
