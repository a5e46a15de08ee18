"""The pictures on a test's page."""

from typing import Any

import numpy as np
import pandas as pd

from dkiscale.analysis.stats.clusters import as_image
from dkiscale.analysis.stats.study import Study
from dkiscale.analysis.stats.voxels import PLOTTED_CLUSTERS, MapResult
from dkiscale.base.types import Array
from dkiscale.dataset.grid import Grid
from dkiscale.options.stats import ALPHA
from dkiscale.report.charts import Chart
from dkiscale.report.mosaics import Mosaic
from dkiscale.report.pictures import Ramp, colour_picture, ramp_colours
from dkiscale.report.scales import Scale
from dkiscale.report.views import Slicer, View

# Unlike a ramp through white, every strong effect stands out from grey anatomy.
_EFFECTS: Ramp = ("#9df5ff", "#1464e6", "#383838", "#e02a1e", "#ffe95c")
# Okabe and Ito's, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
_SLICES = 6
_MOST_DOTS = 1000
_AXIS_LETTERS = 42


def _views(result: MapResult, grid: Grid) -> list[View]:
    """Even slices, each moved if a large cluster would otherwise not be seen."""
    slicer = Slicer(grid, result.coverage > 0)
    plane = slicer.main_plane()
    every = slicer.spread(plane, slicer.depth(plane))
    shown = [every.index(view) for view in slicer.spread(plane, _SLICES)]
    labels, needed = as_image(result.labels, result.chosen, 0), set()
    for label in range(1, min(len(shown), PLOTTED_CLUSTERS, len(result.clusters)) + 1):
        sizes = np.array([np.count_nonzero(view.cut(labels) == label) for view in every])
        if not sizes[shown].any():
            best = int(sizes.argmax())
            nearest = np.argsort(abs(np.subtract(shown, best)))
            shown[next(place for place in nearest if shown[place] not in needed)] = best
        needed.add(shown[sizes[shown].argmax()])
    return [every[place] for place in sorted(shown)]


def effect_mosaics(
    name: str, units: str, result: MapResult, grid: Grid, anatomy: tuple[str, Array]
) -> list[Mosaic]:
    """`anatomy` is the name and the mean image of the map that lies underneath."""
    effect = as_image(result.values["effect"], result.chosen, np.nan)
    significant = as_image(result.labels > 0, result.chosen, False)
    strong = effect[significant if significant.any() else np.isfinite(effect)]
    limit = float(f"{np.percentile(abs(strong), 98):.2g}") or 1.0
    under, mean = anatomy
    white = float(np.percentile(mean[result.coverage > 0], 99.5)) or 1.0

    def pictures(coloured: Array) -> Any:
        for view in views:
            places = np.nan_to_num(view.cut(effect)) / (2 * limit) + 0.5
            grey = 0.85 * np.clip(view.cut(mean) / white, 0, 1)[..., None]
            colours = ramp_colours(_EFFECTS, places) / 255
            yield view, colour_picture(np.where(view.cut(coloured)[..., None], colours, grey))

    views, scale = _views(result, grid), Scale(-limit, limit, units)
    rows = {
        name: (f"effect where family-wise p ≤ {ALPHA}, over the mean {under.upper()}", significant),
        f"{name}-everywhere": ("effect in every tested voxel", np.isfinite(effect)),
    }
    return [
        Mosaic(title, description, list(pictures(coloured)), scale, _EFFECTS)
        for title, (description, coloured) in rows.items()
    ]


def _padded(values: Array) -> tuple[float, float]:
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    margin = 0.08 * (high - low) or 1.0
    return low - margin, high + margin


class Plotter:
    """Plots a value of each scan: coloured and shaped by the tested factor, and placed by site.

    A tested number, or the second factor of an interaction, takes the place of site.
    """

    def __init__(self, study: Study) -> None:
        factors = [study.table[c.factor.column] for c in study.changes if c.levels]
        numbers = [study.table[c.factor.column] for c in study.changes if not c.levels]
        if study.sites is not None and study.sites.name not in study.tested:
            factors.append(study.sites.astype("category"))
        # Scans are in order of participant, so an even step through them is a fair sample.
        self.step = -(-len(study.table) // _MOST_DOTS)
        everyone = pd.Series("all", study.table.index, "category", "scans")
        self._hue = (factors or [everyone])[0]
        self._across = (numbers or factors[1:] or factors)[0]

    @property
    def legend(self) -> list[tuple[str, str]]:
        levels = enumerate(self._hue.cat.categories)
        return [(_COLOURS[n % len(_COLOURS)], f"{self._hue.name} {level}") for n, level in levels]

    def _places(self) -> tuple[Array, tuple[float, float], list[str]]:
        if self._across.dtype != "category":
            return self._across.to_numpy(), _padded(self._across.to_numpy()), []
        names, hues = list(self._across.cat.categories), len(self._hue.cat.categories)
        spread = np.random.default_rng(0).uniform(0.2, 0.8, len(self._hue))
        if self._across is not self._hue:
            spread = (self._hue.cat.codes.to_numpy() + spread) / hues
        places = self._across.cat.codes.to_numpy() + 0.8 * (spread - 0.5)
        room = max(2, _AXIS_LETTERS // len(names))
        short = [name if len(name) <= room else f"{name[: room - 1]}…" for name in names]
        # Where names will not fit, the levels are numbered in the order of the design's table.
        if len(set(short)) < len(names) or 2 * len(names) > _AXIS_LETTERS:
            return places + 1, (0.5, len(names) + 0.5), []
        return places, (-0.5, len(names) - 0.5), short

    def chart(self, values: Array, label: str) -> Chart:
        places, limits, names = self._places()
        colours = np.array([colour for colour, _ in self.legend])[self._hue.cat.codes]
        scans = zip(self._hue.index, self._hue, self._across, values, strict=True)
        hints = [f"{scan} ({hue}, {across}): {value:.4g}" for scan, hue, across, value in scans]
        some = slice(None, None, self.step)
        counted = "x" * (self._across.dtype == "category")
        labels = str(self._across.name), label
        chart = Chart(limits, _padded(values), labels, counted=counted, names=names)
        groups = self._hue.cat.codes.to_numpy()[some]
        return chart.dots(places[some], values[some], colours[some].tolist(), hints[some], groups)
