"""Where each of a scan's measures lies against its usual range."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from dkiscale.dataset.grid import Grid
from dkiscale.report.quality import MEASURES, Measure

# What five real scans and eighteen simulated adult heads span, rounded outwards.
# `python -m docs.scripts.verdicts` prints them.
USUAL = {
    "snr": (25, 60),
    "outlier_percent": (0, 2),
    "worst_slice_percent": (0, 15),
    "slice_misfit": (1, 4),
    "shell_misfit_percent": (0, 5),
    "noisy_mk_percent": (0, 1),
    "noisy_ka_percent": (0, 1),
    "dark_percent": (0, 2),
    "implausible_percent": (0, 1),
    "constrained_percent": (0, 30),
    "missed_percent": (0, 1),
    "median_md": (0.75, 1),
    "median_fa": (0, 0.4),
    "median_mk": (0.6, 0.9),
    "median_msd": (0.75, 1),
    "median_msk": (0.6, 0.9),
}
_BRAIN_MM3 = (1e6, 2e6)


class Placed(NamedTuple):
    measure: Measure
    value: float
    low: float
    high: float

    @property
    def side(self) -> str:
        return "low" if self.value < self.low else "high" if self.value > self.high else "usual"

    @property
    def percent(self) -> float:
        """Along a bar whose middle half is the usual range."""
        return min(max(25 + 50 * (self.value - self.low) / (self.high - self.low), 0), 100)


def placed_measures(values: Mapping[str, float], grid: Grid) -> list[Placed]:
    brain = tuple(float(f"{size / math.prod(grid.voxel_size):.2g}") for size in _BRAIN_MM3)
    usual = {**USUAL, "voxels": brain}
    return [Placed(MEASURES[name], value, *usual[name]) for name, value in values.items()]
