"""The options of deriving maps."""

from typing import Any

from dkiscale.options.option import Option
from dkiscale.options.parsers import choice, number, words

DEFAULT_MAPS = ("s0", "md", "ad", "rd", "fa", "mk", "ak", "rk", "mkt", "ka")
# Each of the adaptive integrator's rules, with its usual threshold and depth cap.
STOPPING_RULES = {"area": (0.003, 8), "printed": (0.001, 6)}
_DEEPEST = 12


def map_names(value: Any) -> list[str]:
    """Distinct names, spelt with hyphens."""
    if not words(value):
        raise ValueError("No map was named. `dkiscale list` shows them.")
    return list(dict.fromkeys(word.replace("_", "-") for word in words(value)))


def _by_rule(setting: int) -> str:
    return ", ".join(f"{values[setting]} for {rule}" for rule, values in STOPPING_RULES.items())


MAP_NAMES = Option(
    "maps", map_names, "A,B", "Maps to make, or all.", usual=",".join(DEFAULT_MAPS), listed=True
)
INTEGRATOR = Option(
    "integrator",
    str,
    "NAME",
    "How to average over the sphere: exact, adaptive or d-eigenvalues.",
    "exact",
)
ADAPTIVE = (
    Option(
        "threshold",
        number(above=True),
        "X",
        "For adaptive, the least variation of K that splits a triangle.",
        usual=_by_rule(0),
    ),
    Option(
        "stopping_rule",
        choice(STOPPING_RULES),
        "|".join(STOPPING_RULES),
        "For adaptive: test a triangle's area times the deviation of K, or the deviation alone "
        "as the paper prints it.",
        usual="area",
    ),
    Option(
        "max_depth",
        number(0, _DEEPEST, whole=True),
        "N",
        "For adaptive, the most splits in a row.",
        usual=_by_rule(1),
    ),
)
MAPPING = (MAP_NAMES, INTEGRATOR, *ADAPTIVE)
