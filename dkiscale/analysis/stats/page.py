"""The page that shows a test's design and results."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from dkiscale.analysis.stats.figures import Plotter, effect_mosaics
from dkiscale.analysis.stats.regions import Regions
from dkiscale.analysis.stats.study import Study
from dkiscale.analysis.stats.voxels import PLOTTED_CLUSTERS, MapResult
from dkiscale.analysis.stats.words import Paragraph, finding_of
from dkiscale.base.types import Array
from dkiscale.dataset.grid import Grid
from dkiscale.maps.registry import MAPS
from dkiscale.options.stats import WILD
from dkiscale.report.charts import swatch
from dkiscale.report.mosaics import Mosaic
from dkiscale.report.pages import render
from dkiscale.report.panels import Panel
from dkiscale.report.scales import DIFFUSIVITY

_MOST_ROWS = 30
_MOST_LEVELS = 12
# Each column's heading and format.
_CLUSTERS = {
    "cluster": ("Cluster", "d"),
    "voxels": ("Voxels", ",d"),
    "volume_mm3": ("mm³", ",.0f"),
    **{axis: (f"Peak {axis}", ".1f") for axis in "xyz"},
    "mean_effect": ("Mean effect", ".3g"),
    "t": ("Peak t", ".2f"),
    "p_fwe": ("Family-wise p", ".2g"),
}
_REGIONS = {
    "name": ("Region", ""),
    "count": ("Scans", ",d"),
    "effect": ("Effect", ".3g"),
    "low": ("95% from", ".3g"),
    "high": ("95% to", ".3g"),
    "t": ("t", ".2f"),
    "p": ("p", ".2g"),
    "p_fdr": ("FDR", ".2g"),
    "p_fwe": ("Family-wise p", ".2g"),
}


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[str]]
    more: Sequence[list[str]] = ()  # rows that are folded away, except in print


class Section(NamedTuple):
    """What the page shows of one map."""

    name: str
    units: str
    finding: str
    table: Table
    panels: list[Panel]
    mosaics: list[Mosaic]


def units_of(name: str) -> str:
    """Empty for a map that has none, or is the user's own."""
    return MAPS[name].units if name in MAPS and MAPS[name].units != "1" else ""


def _table(rows: pd.DataFrame, columns: Mapping[str, tuple[str, str]]) -> Table:
    cells = [
        [
            "n/a" if pd.isna(row[name]) else format(row[name], form)
            for name, (_, form) in columns.items()
        ]
        for row in rows.to_dict("records")
    ]
    headings = [heading for heading, _ in columns.values()]
    return Table(headings, cells[:_MOST_ROWS], cells[_MOST_ROWS:])


def _panel(plotter: Plotter, name: str, values: Array, title: str, p: float) -> Panel:
    diffusivity = units_of(name) == "mm^2/s"
    label = f"{name} ({DIFFUSIVITY.units})" if diffusivity else name
    chart = plotter.chart(values * (DIFFUSIVITY.factor if diffusivity else 1), label)
    return Panel(title, chart, f"family-wise p = {p:.2g}")


def voxel_section(
    name: str, result: MapResult, study: Study, grid: Grid, anatomy: tuple[str, Array]
) -> Section:
    plotter, units = Plotter(study), units_of(name)
    panels = [
        _panel(plotter, name, means, f"Cluster {row.cluster}", row.p_fwe)
        for means, row in zip(result.means, result.clusters.itertuples(), strict=False)
    ]
    finding = finding_of(name, "voxel", result.values["effect"], result.values["p_fwe"])
    mosaics = effect_mosaics(name, units, result, grid, anatomy)
    return Section(name, units, finding, _table(result.clusters, _CLUSTERS), panels, mosaics)


def region_section(name: str, rows: pd.DataFrame, study: Study, regions: Regions) -> Section:
    plotter, rows = Plotter(study), rows.sort_values(["p_fwe", "p"])
    values = regions.values.loc[name, study.table.index]
    panels = [
        _panel(plotter, name, values.loc[row.label].to_numpy(), row.name, row.p_fwe)
        for row in rows.dropna(subset="effect").head(PLOTTED_CLUSTERS).itertuples()
    ]
    finding = finding_of(name, "region", rows["effect"].to_numpy(), rows["p_fwe"].to_numpy())
    return Section(name, units_of(name), finding, _table(rows, _REGIONS), panels, [])


def _design(study: Study) -> Table:
    """The sizes of the tested groups, and every other column within each."""
    levelled = [change.factor.column for change in study.changes if change.levels][:1]
    table = study.table
    if study.sites is not None and study.sites.name not in table:
        table = table.assign(**{str(study.sites.name): study.sites.astype("category")})
    groups = [
        (f"{n} {level}", own) for n in levelled for level, own in table.groupby(n, observed=True)
    ]
    headings, parts = zip(*groups[:_MOST_LEVELS], ("All", table), strict=True)
    rows = [
        ["Participants", *(f"{study.people[part.index].nunique():,}" for part in parts)],
        ["Scans", *(f"{len(part):,}" for part in parts)],
    ]
    for name in table.columns.drop(levelled):
        if table[name].dtype != "category":
            cells = (f"{part[name].mean():.4g} ± {part[name].std():.3g}" for part in parts)
            rows.append([f"{name} (mean ± SD)", *cells])
        elif len(levels := table[name].cat.categories) > 3 * _MOST_LEVELS:
            rows.append([f"Levels of {name}", *(f"{part[name].nunique():,}" for part in parts)])
        else:
            for level in levels:
                counts = (f"{(part[name] == level).sum():,}" for part in parts)
                rows.append([f"Scans with {name} {level}", *counts])
    return Table(["Measure", *headings], rows)


def stats_page(study: Study, sections: list[Section], methods: Paragraph, unit: str) -> str:
    plotter, (scans, columns) = Plotter(study), study.design.basis.shape
    return render(
        "stats.html",
        title=f"Test of {':'.join(study.tested)} by {unit}",
        study=study,
        unit=unit,
        df=study.design.complete.df[0] if study.options.method == WILD else scans - columns,
        design=_design(study),
        sections=sections,
        legend=[(swatch(colour, n), name) for n, (colour, name) in enumerate(plotter.legend)],
        step=plotter.step,
        methods=methods,
    )
