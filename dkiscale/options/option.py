"""How an option is declared, and the values that a user gave.

The command line, the Python verbs, a store's attributes, a cohort's fingerprint, the sidecars and
the methods paragraph all read these declarations.
"""

import inspect
import os
import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from dkiscale.base.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

# Gives an option its default, in place of the value that a cohort remembers.
RESET = "none"


@dataclass(frozen=True)
class Option:
    """`parse` takes text or a Python value, and gives the one spelling of it, fit for JSON.

    It raises ValueError, saying what to give instead. An option with no `metavar` is a switch.
    """

    name: str
    parse: Callable[[Any], Any]
    metavar: str
    help: str
    default: Any = None
    usual: str = ""  # what happens by default, where no one value says it
    listed: bool = False  # whether repeating it on the command line adds to a list
    repeated: bool = False  # whether it is given once for each item, which may hold commas
    is_file: bool = False  # whether text names a file, unless it is one of `keywords`
    keywords: tuple[str, ...] = ()
    words: str = ""  # a sentence for the methods paragraph, with {} for the value

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def shown_default(self) -> str:
        return self.usual or ("" if self.default is None or not self.metavar else str(self.default))

    def read(self, value: Any) -> Any:
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        if isinstance(value, str | tuple) and value in (RESET, (RESET,)):
            return self.default
        try:
            return self.parse(value)
        except InputError:
            raise
        except ValueError as error:
            given = textwrap.shorten(str(value), 60, placeholder="...") or "''"
            raise InputError("bad-option", "", f"{self.flag} {given}:", str(error)) from None


class Options:
    """Checked values, as attributes. `given` holds those that the user gave; None gives none."""

    def __init__(self, declared: Iterable[Option], values: Mapping[str, Any] | None = None) -> None:
        self.declared = {option.name: option for option in declared}
        values = values or {}
        if unknown := [name for name in values if name not in self.declared]:
            cause = f"There is no option {', '.join(unknown)}."
            raise InputError("bad-option", "", cause, f"Choose from: {', '.join(self.declared)}.")
        self.given = {n: self.declared[n].read(v) for n, v in values.items() if v is not None}

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("declared", ()):
            raise AttributeError(name)
        return self.given.get(name, self.declared[name].default)

    def only(self, declared: Iterable[Option]) -> Self:
        """Those options, with any values given here."""
        part = type(self)(declared)
        part.given = {name: value for name, value in self.given.items() if name in part.declared}
        return part

    def replace(self, **values: Any) -> Self:
        """A copy with other values, which are not checked."""
        changed = self.only(self.declared.values())
        changed.given |= values
        return changed

    def values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.declared}

    def chosen(self) -> dict[str, Any]:
        """The values in use. Leaving the others out lets a new option outdate no result."""
        return {n: v for n, v in self.values().items() if v is not None and v is not False}

    def files(self) -> dict[str, str]:
        """The paths that options name."""
        return {
            name: value
            for name, value in self.given.items()
            if isinstance(value, str)
            and self.declared[name].is_file
            and value not in self.declared[name].keywords
        }


def takes(*declared: Option) -> Callable[[Function], Function]:
    """Show these options in the signature and help of a function that takes `**options`."""

    def document(function: Any) -> Any:
        signature, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        *own, rest = signature.parameters.values()
        added = [inspect.Parameter(o.name, keyword, default=o.default) for o in declared]
        function.__signature__ = signature.replace(parameters=[*own, *added, rest])
        lines = (
            f"{o.name}: {o.help}" + f" By default {o.shown_default}." * bool(o.shown_default)
            for o in declared
        )
        described = "\n".join(textwrap.fill(line, 92, subsequent_indent="    ") for line in lines)
        before, returns, after = (inspect.getdoc(function) or "").partition("\n\nReturns:")
        function.__doc__ = f"{before}\n{textwrap.indent(described, '    ')}{returns}{after}"
        return function

    return document
