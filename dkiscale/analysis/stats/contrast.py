"""What `--test` asks, as a contrast of the model's columns.

The contrast is the difference that the tested column makes to the model's prediction, averaged
over the study's scans. Without interactions that is one coefficient. With them it does not depend
on which level is the reference, or on where a number's zero is.
"""

import difflib
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dkiscale.analysis.stats.formula import Factor, Model
from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.base.words import some_of

# A slope is a central difference over this share of the SD, which is exact up to a square.
_STEP = 1e-3
_UNQUOTED = "(?=(?:[^`]*`[^`]*`)*[^`]*$)"  # An even number of backquotes follows.


class Change(NamedTuple):
    """From the earlier of two `levels` to the later; or, with none, a rise of one unit."""

    factor: Factor
    levels: tuple[str, ...] = ()

    def __str__(self) -> str:
        if self.levels:
            return f"{self.levels[1]} minus {self.levels[0]} ({self.factor})"
        return f"the change for each unit of {self.factor}"

    def moves(self, factor: Factor) -> bool:
        """A change in a column moves every function of it. One in a function moves only that."""
        return factor == self.factor or Factor(factor.column) == self.factor


def near_misses(name: str, known: Iterable[str]) -> str:
    by_case = {column.casefold(): column for column in known}
    close = difflib.get_close_matches(name.casefold(), by_case, cutoff=0.6)
    return f"Did you mean {' or '.join(by_case[word] for word in close)}? " * bool(close)


def _bad(test: str, cause: str, remedy: str) -> InputError:
    return InputError("bad-test", "", f"--test {test}: {cause}", remedy)


def _levels(test: str, name: str, asked: str, known: Sequence[str]) -> tuple[str, ...]:
    """A level may hold a hyphen itself, so every way of cutting `asked` is tried."""
    if not asked and len(known) == 2:
        return tuple(known)
    cuts = [(asked[n + 1 :].strip(), asked[:n].strip()) for n, c in enumerate(asked) if c == "-"]
    found = [pair for pair in cuts if len({*pair} & {*known}) == 2]
    if len(found) == 1:
        return found[0]
    pair, shown = f"{known[1]}-{known[0]}", test.replace(f"={asked}", "", bool(asked))
    remedy = f"Name two, as in --test {shown.replace(name, f'{name}={pair}', 1)}."
    raise _bad(test, f"{name} has the levels {some_of(known, 12)}.", remedy)


def _name_and_levels(part: str, model: Model) -> tuple[str, str]:
    if part.strip() in model.columns:
        return part.strip(), ""
    name, *asked = re.split(f"={_UNQUOTED}", part, maxsplit=1)
    return name.strip(), "".join(asked).strip()


def _parts(test: str, model: Model, table: pd.DataFrame) -> list[str]:
    """A colon joins the factors of an interaction, unless it is within a name or a level."""
    name, asked = _name_and_levels(test, model)
    if (name := name.strip("`")) in table and (
        not asked or any(":" in str(level) and level in asked for level in table[name].unique())
    ):
        return [test]
    return re.split(f":{_UNQUOTED}", test)


def _change(test: str, part: str, model: Model, table: pd.DataFrame) -> Change:
    name, asked = _name_and_levels(part, model)
    factor = Factor(name) if name in model.columns else Factor.called(name)
    factor = factor or Factor(name.strip("`"))
    if factor.function == "poly":
        x = factor.column
        remedy = f"Test {x} for the mean slope, or I({x}^2) in {x} + I({x}^2) for a curve."
        raise _bad(test, f"{name} has several coefficients, and a test is of one.", remedy)
    if not (factor in model.factors if factor.is_one_number else factor.column in model.columns):
        remedy = f"{near_misses(name, model.columns)}Test one of its terms, or add this one."
        raise _bad(test, f"{name} is not in the model, {model.text!r}.", remedy)
    column = table[factor.column]
    factor = factor if factor.is_one_number else Factor(factor.column)
    if column.nunique() < 2:
        cause = f"{name} is {column.iloc[0]} in every scan that counts."
        raise _bad(test, cause, "Test a term that differs between scans.")
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Change(factor, _levels(test, name, asked, list(column.cat.categories)))
    if asked:
        remedy = f"Write factor({name}) in the model, or leave out the levels."
        raise _bad(test, f"{name} is a number, and has no levels.", remedy)
    return Change(factor)


def read_test(test: str, model: Model, table: pd.DataFrame) -> list[Change]:
    """One change, or one for each factor of an interaction."""
    changes = [_change(test, part, model, table) for part in _parts(test, model, table)]
    columns = {change.factor.column for change in changes}
    if len(columns) < len(changes) or not any(
        columns <= {factor.column for factor in term} for term in model.terms
    ):
        remedy = f"Add {' * '.join(sorted(columns))} to it."
        raise _bad(test, f"the model, {model.text!r}, has no such interaction.", remedy)
    return changes


def _moved(column: "pd.Series[Any]", change: Change, side: int) -> tuple["pd.Series[Any]", float]:
    """The column on one side of a change, and that side's weight."""
    if change.levels:
        return pd.Series(change.levels[side > 0], column.index, column.dtype), side
    step = _STEP * column.std()
    return column + side * step, side / (2 * step)


def contrast_of(
    changes: Sequence[Change], model: Model, table: pd.DataFrame
) -> tuple[Array, Array]:
    """The model's (scan, column) matrix, and the contrast."""
    code, parts = model.coding(table), []
    for sides in itertools.product((-1, 1), repeat=len(changes)):
        moved, functions, weights = table.copy(), {}, []
        for change, side in zip(changes, sides, strict=True):
            factor = change.factor
            column, weight = _moved(factor.values(table[factor.column]), change, side)
            if factor.function:
                functions[factor] = column
            else:
                moved[factor.column] = column
            weights.append(weight)
        parts.append(math.prod(weights) * code(model.inputs(moved) | functions).mean(axis=0))
    return code(model.inputs(table)), np.sum(parts, axis=0)
