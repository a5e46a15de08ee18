"""Differences between sites or protocols, which no scan's own score can show."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from dkiscale.base.words import count_of
from dkiscale.report.quality import MEASURES
from dkiscale.report.wording import figure

_COMPARED = ("median_md", "median_fa", "median_mk", "median_msd", "median_msk", "snr")
_LEAST_SCANS, _CHANCE = 2, 0.01


class Difference(NamedTuple):
    percent: float
    clear: bool  # whether chance is unlikely to explain it
    words: str


def _difference(values: pd.Series, groups: pd.Series, kind: str) -> Difference | None:
    """Between the groups with the highest mean and the lowest."""
    from scipy.stats import f_oneway

    parts = {name: part for name, part in values.groupby(groups) if len(part) >= _LEAST_SCANS}
    if len(parts) < 2:
        return None
    means = pd.Series({name: part.mean() for name, part in parts.items()})
    high, low = means.idxmax(), means.idxmin()
    if not 0 < means[low] < means[high]:
        return None
    spare = sum(len(part) - 1 for part in parts.values())
    spread = (sum((len(part) - 1) * part.var() for part in parts.values()) / spare) ** 0.5
    gap, scatters = means[high] - means[low], spread > 1e-9 * means[high]
    percent = 100 * gap / means[low]

    def group(name: object) -> str:
        return f"{kind} {name} ({figure(means[name])}, {count_of(len(parts[name]))})"

    label = MEASURES[str(values.name)].label
    words = f"{label} is {percent:.1f}% higher for {group(high)} than for {group(low)}."
    if scatters:
        words += f" That is {gap / spread:.1f} times the standard deviation within a {kind}."
    clear = not scatters or f_oneway(*parts.values()).pvalue < _CHANCE
    return Difference(percent, bool(clear), words)


def differences(measures: pd.DataFrame, groups: pd.Series, kind: str) -> Iterator[str]:
    """Sentences on a `kind` of group. Measures that are NaN do not count."""
    names = [name for name in _COMPARED if name in measures]
    found = [d for n in names if (d := _difference(measures[n].dropna(), groups, kind))]
    yield from (difference.words for difference in found if difference.clear)
    if not found:
        yield f"Too few scans share a {kind} to compare {kind}s."
    elif not any(difference.clear for difference in found):
        yield f"The {kind}s differ no more than chance would explain. At most: {max(found).words}"
