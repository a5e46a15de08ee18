"""The charts on a scan's page. `numbers` are the fitted volumes' places in the input."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from markupsafe import Markup

from dkiscale.base.types import Array
from dkiscale.math.scheme import Scheme
from dkiscale.report.charts import Chart, dot, span_of, svg, swatch, text
from dkiscale.report.pictures import SHELLS, Ramp, ramp_colours
from dkiscale.report.scales import Scale
from dkiscale.report.slices import SliceSummary

_BINS = 60

Key = tuple[Ramp, float, float, str]


@dataclass(frozen=True)
class Panel:
    title: str
    chart: Chart | Markup
    note: str = ""
    key: Key | None = None


def histogram(name: str, values: Array, scale: Scale) -> Panel:
    limits = scale.low / scale.factor, scale.high / scale.factor
    counts = np.histogram(values[np.isfinite(values)].astype(np.float32), _BINS, limits)[0]
    chart = Chart((scale.low, scale.high), span_of(counts), (scale.units, ""), (250, 130))
    chart.bars(np.linspace(scale.low, scale.high, _BINS + 1), counts)
    beyond = {"below": values < limits[0], "above": values > limits[1], "missing": values != values}
    notes = [f"{100 * where.mean():.3g}% {side}" for side, where in beyond.items() if where.any()]
    return Panel(name.replace("_", "-"), chart, ", ".join(notes))


def _colours(scheme: Scheme) -> list[str]:
    """Each volume's, by its shell."""
    places = scheme.shells / max(scheme.shell_count - 1, 1)
    return [f"#{colour.tobytes().hex()}" for colour in ramp_colours(SHELLS, places)]


def _hints(scheme: Scheme, numbers: Array) -> list[str]:
    return [
        f"volume {volume}, b = {b:.0f}" for volume, b in zip(numbers, scheme.bvals, strict=True)
    ]


def _by_volume(
    scheme: Scheme, numbers: Array, values: Array, label: str, size: tuple[int, int] = (340, 200)
) -> Chart:
    chart = Chart((-0.5, numbers[-1] + 0.5), span_of(values), ("volume", label), size, "x")
    return chart.dots(numbers, values, _colours(scheme), _hints(scheme, numbers), scheme.shells)


def shell_rows(scheme: Scheme) -> list[dict[str, Any]]:
    colours, rows = _colours(scheme), []
    for shell in range(scheme.shell_count):
        members = np.flatnonzero(scheme.shells == shell)
        ends = scheme.bvals[members].min(), scheme.bvals[members].max()
        bvals = " to ".join(dict.fromkeys(f"{b:.0f}" for b in ends))
        mark = swatch(colours[members[0]], shell)
        rows.append({"bvals": bvals, "volumes": len(members), "swatch": mark})
    return rows


def _directions(scheme: Scheme, numbers: Array) -> Markup:
    """The axes on the upper hemisphere, in Lambert's equal-area projection."""
    upper = scheme.directions * np.where(scheme.directions[:, 2:] < 0, -1, 1)
    places = [180, 125] + upper[:, :2] * [108, -108] / np.sqrt(1 + upper[:, 2:])
    parts = [Markup('<circle class="rule" cx="180" cy="125" r="108"/>')]
    parts += [text(180, 11, "A"), text(180, 247, "P"), text(62, 129, "L"), text(298, 129, "R")]
    colours, hints = _colours(scheme), _hints(scheme, numbers)
    # Larger dots lie beneath smaller ones, so a direction that shells share shows as rings.
    for volume in np.argsort(-scheme.shells, kind="stable"):
        if upper[volume].any() and not scheme.baselines[volume]:
            radius = round(1 + 4 * scheme.shells[volume] / max(scheme.shell_count - 1, 1), 1)
            parts.append(
                dot(places[volume, 0], places[volume, 1], colours[volume], hints[volume], radius)
            )
    return svg((360, 250), "gradient directions", parts)


def scheme_panels(scheme: Scheme, numbers: Array) -> list[Panel]:
    return [
        Panel(
            "Directions", _directions(scheme, numbers), "from above; even spacing is even coverage"
        ),
        Panel("Order", _by_volume(scheme, numbers, scheme.bvals, "b (s/mm²)", (360, 250))),
    ]


def gain_panel(gain: Array, scheme: Scheme, numbers: Array) -> Panel:
    percent, none = 100 * (gain - 1), (gain == 1).all()
    note = "no step or drift was found" if none else "each volume was divided by this"
    chart = _by_volume(scheme, numbers, percent, "% above the baselines' mean", (360, 250))
    return Panel("Scanner's gain", chart, note)


def residual_panels(summary: SliceSummary, scheme: Scheme, numbers: Array) -> list[Panel]:
    panels = []
    if summary.residuals is not None:
        rms = 100 * np.sqrt(summary.by_volume(summary.residuals**2))
        chart = _by_volume(scheme, numbers, rms, "%")
        panels.append(Panel("RMS residual by volume", chart, "as a share of each voxel's peak"))
    if summary.outlier_percent is not None:
        chart = _by_volume(scheme, numbers, summary.by_volume(summary.outlier_percent), "%")
        panels.append(Panel("Outliers by volume", chart, "as a share of the voxels"))
    return panels


def removed_panel(removed: Array, scheme: Scheme, numbers: Array) -> Panel:
    return Panel("Removed from each volume", _by_volume(scheme, numbers, removed, "RMS"))


def variance_panel(variances: Array, kept: int) -> Panel:
    variances = variances[variances > 0]
    labels = ("component", "log₁₀ variance")
    chart = Chart((0.5, len(variances) + 1), span_of(np.log10(variances)), labels, counted="x")
    numbers = np.arange(1, len(variances) + 1)
    colours = [SHELLS[1] if number <= kept else SHELLS[0] for number in numbers]
    chart.dots(numbers, np.log10(variances), colours, [f"{value:.3g}" for value in variances])
    return Panel("Variance of each component", chart, f"the first {kept}, in blue, were kept")
