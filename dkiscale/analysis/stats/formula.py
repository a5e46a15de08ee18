"""R's model formulas, through formulaic, which is never given a user's text to evaluate.

formulaic would run anything but a plain name as Python. So it only splits the formula into terms
here. Each factor is matched against a short list, and the matrix is made from names of our own.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import formulaic
import numpy as np
import pandas as pd

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array

_NAME = r"(?P<column>[^\W\d][\w.]*|`[^`]+`)"
_CALLS = tuple(
    re.compile(pattern)
    for pattern in (
        rf"(?:as\.)?(?P<function>factor|C|log|sqrt|scale)\( *{_NAME} *\)",
        rf"(?P<function>I)\( *{_NAME} *(?:\^|\*\*) *(?P<degree>[2-9]) *\)",
        rf"(?P<function>poly)\( *{_NAME} *, *(?:degree *= *)?(?P<degree>[1-9]) *\)",
    )
)
_ODD_NAMES = (
    "A model may use factor(x), log(x), sqrt(x), scale(x), I(x^2) and poly(x, 2). Put a name that "
    "has odd characters, or is a word of Python's such as class, in `backquotes`."
)
_EXAMPLE = 'Name columns as in --model "group + age + site", or "group * session + age".'


class Factor(NamedTuple):
    """A column, or a function of one."""

    column: str
    function: str = ""
    degree: int = 1

    @classmethod
    def called(cls, text: str) -> Self | None:
        for call in filter(None, (pattern.fullmatch(text) for pattern in _CALLS)):
            function = {"C": "factor"}.get(call["function"], call["function"])
            return cls(call["column"].strip("`"), function, int(call.groupdict().get("degree", 1)))
        return None

    def __str__(self) -> str:
        forms = {"": "{1}", "I": "I({1}^{2})", "poly": "poly({1}, {2})"}
        return forms.get(self.function, "{0}({1})").format(self.function, self.column, self.degree)

    @property
    def is_one_number(self) -> bool:
        """Whether it is a function that has a slope of its own."""
        return self.function in ("log", "sqrt", "I")

    def values(self, column: "pd.Series[Any]") -> "pd.Series[Any]":
        if not self.is_one_number:
            return column
        with np.errstate(all="ignore"):
            return (
                column**self.degree if self.function == "I" else getattr(np, self.function)(column)
            )


def without_quoted(text: str) -> str:
    """Each name in backquotes is replaced by a plain one, so that what is left is operators."""
    return re.sub("`[^`]*`", "_", text)


def _bad(text: str, cause: str, remedy: str = _EXAMPLE) -> InputError:
    return InputError("bad-model", "", f"--model {text!r}: {cause}", remedy)


def _factor(text: str, parsed: Any) -> Factor:
    if parsed.eval_method.name == "LOOKUP":
        return Factor(parsed.expr)
    if factor := Factor.called(parsed.expr):
        return factor
    raise _bad(text, f"{parsed.expr} is not a column, or a known function of one.", _ODD_NAMES)


@dataclass(frozen=True)
class Model:
    """Each term is a product of factors. The intercept has none."""

    text: str
    terms: tuple[tuple[Factor, ...], ...]

    @classmethod
    def parse(cls, text: str) -> Self:
        text = " ".join(text.split())
        bare = without_quoted(text)
        if re.search(r"^ ?\+|\+ ?\+", bare):  # formulaic would take the + for a sign.
            remedy = "If it was in `backquotes`, the shell took it: put the model in single quotes."
            raise _bad(text, "a term is missing beside a +.", remedy)
        if re.search("`[01]`", text):
            raise _bad(text, "a column named 0 or 1 would be lost.", "Rename it.")
        if "|" in bare:
            remedy = "Leave it out: repeat visits and unequal variances are allowed for already."
            raise _bad(text, "there are no random effects here.", remedy)
        if "~" in bare.lstrip("~"):
            remedy = "Give only what follows the ~, and name the maps with --maps."
            raise _bad(text, "it has a left-hand side.", remedy)
        try:
            # To Python, `as` is a keyword.
            parsed = formulaic.Formula(re.sub(r"\bas\.factor\(", "factor(", text))
        except SyntaxError:  # It lets the errors of Python's parser out.
            raise _bad(text, "a function in it cannot be read.", _ODD_NAMES) from None
        except Exception as error:
            raise _bad(text, f"{str(error).partition(chr(10))[0].rstrip('.')}.") from None
        terms = ([f for f in term.factors if f.expr != "1"] for term in parsed)
        return cls(text, tuple(tuple(_factor(text, f) for f in term) for term in terms))

    @cached_property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(factor.column for factor in self.factors))

    def without(self, column: str) -> Self:
        kept = (term for term in self.terms if all(f.column != column for f in term))
        return type(self)(self.text, tuple(kept))

    def inputs(self, table: pd.DataFrame) -> dict[Factor, "pd.Series[Any]"]:
        return {factor: factor.values(table[factor.column]) for factor in self.factors}

    def _frame(self, inputs: Mapping[Factor, Any]) -> pd.DataFrame:
        return pd.DataFrame({f"v{n}": inputs[factor] for n, factor in enumerate(self.factors)})

    def _written(self, term: Iterable[Factor]) -> str:
        forms = {"scale": "scale(v{})", "poly": "poly(v{}, {})"}
        names = (forms.get(f.function, "v{}").format(self.factors.index(f), f.degree) for f in term)
        return ":".join(names) or "1"

    def coding(self, table: pd.DataFrame) -> Callable[[Mapping[Factor, Any]], Array]:
        """A function from `inputs` to the (scan, column) matrix, coded as for this table."""
        safe = " + ".join(["0", *map(self._written, self.terms)])
        options = {"context": {}, "na_action": "ignore", "output": "numpy"}
        spec = formulaic.model_matrix(safe, self._frame(self.inputs(table)), **options).model_spec
        return lambda inputs: np.asarray(spec.get_model_matrix(self._frame(inputs)), float)
