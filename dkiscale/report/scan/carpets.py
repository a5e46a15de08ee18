"""Charts with a cell for each slice of each volume, whose values a reader can point at."""

import base64
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dkiscale.base.types import Array
from dkiscale.math.scheme import Scheme
from dkiscale.report.charts import Chart
from dkiscale.report.panels import Key, Panel
from dkiscale.report.pictures import HEAT, SIGNED, scalar_picture
from dkiscale.report.slices import SliceSummary
from dkiscale.report.spoilt import Spoilt

_MOST_PIXELS = 256  # along each side of the picture
_MOST_CELLS = 40_000  # whose values the page holds; beyond that, neighbouring slices share one
_NO_VALUE = -(2**15)


class Carpet(NamedTuple):
    name: str
    panel: Panel
    cells: dict[str, Any]  # for the page's script


def _worst(values: Array, starts: Array, axis: int) -> Array:
    most, least = (pick.reduceat(values, starts, axis) for pick in (np.fmax, np.fmin))
    return np.where(most >= -least, most, least)


def _cells(values: Array) -> dict[str, Any]:
    """Tenths of a per cent as little-endian 16-bit integers, slice by slice."""
    step = math.ceil(values.size / _MOST_CELLS)
    pooled = _worst(values, np.arange(0, len(values), step), 0)
    tenths = np.nan_to_num((10 * pooled).round(), nan=_NO_VALUE).astype("<i2")
    return {"slices": len(values), "step": step, "tenths": base64.b64encode(tenths.data).decode()}


def _carpet(name: str, title: str, values: Array, key: Key, marked: Sequence[int]) -> Carpet:
    shown, (ramp, low, high, _) = values, key
    # Where there are more slices or volumes than pixels, a pixel shows the worst of its own.
    for axis, size in enumerate(values.shape):
        shown = _worst(shown, np.unique(np.arange(_MOST_PIXELS) * size // _MOST_PIXELS), axis)
    picture = scalar_picture(shown[::-1], np.isfinite(shown[::-1]), low, high, ramp, "#d5d9e0")
    limits = (-0.5, values.shape[1] - 0.5), (-0.5, len(values) - 0.5)
    chart = Chart(*limits, ("volume", "slice"), (340, 230), "xy").picture(picture).marks(marked)
    note = "a triangle marks a spoilt volume" * bool(marked)
    return Carpet(name, Panel(f"{title} by slice and volume", chart, note, key), _cells(values))


def carpets(
    summary: SliceSummary, scheme: Scheme, numbers: Array, spoilt: Sequence[Spoilt]
) -> dict[str, Any]:
    """A volume that was left out keeps its column, which is blank."""

    def widened(fitted: Array) -> Array:
        values = np.full((len(fitted), int(numbers[-1]) + 1), np.nan)
        values[:, numbers] = fitted
        return values

    charts, marked = [], [entry.volume for entry in spoilt]
    if summary.mean_residuals is not None:
        values, key = widened(100 * summary.mean_residuals), (SIGNED, -10, 10, "%")
        charts.append(_carpet("residuals", "Measured minus fitted", values, key, marked))
    if summary.outlier_percent is not None:
        values, key = widened(summary.outlier_percent), (HEAT, 0, 50, "%")
        charts.append(_carpet("outliers", "Outliers", values, key, marked))
    bvals = [None if np.isnan(b) else round(b) for b in widened(scheme.bvals[None])[0].tolist()]
    return {"charts": charts, "bvals": bvals}
