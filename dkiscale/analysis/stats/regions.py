"""The test by region, on a table from `roi`."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from dkiscale.analysis.roi.statistics import COLUMNS
from dkiscale.analysis.stats.columns import with_identity
from dkiscale.analysis.stats.core.inference import infer
from dkiscale.analysis.stats.study import Study
from dkiscale.base.errors import InputError
from dkiscale.base.extras import require_extra
from dkiscale.base.words import some_of
from dkiscale.cohort.covariates import IDENTITY, typed
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import readable_file
from dkiscale.io.tables import clean_cell, means_missing, table_text
from dkiscale.options.option import Options

_KEYS = ["scan", "label", "map"]
_FROM_ROI = "Give a table from `dkiscale roi`, made without --wide."
RESULT_COLUMNS = (
    *("label", "name", "map", "count", "effect", "se", "low", "high"),
    *("t", "df", "p", "p_fdr", "p_fwe", "contrast"),
)


def _each_distinct(cells: "pd.Series[Any]", function: Any) -> "pd.Series[Any]":
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    return function(pd.Series(distinct)).take(codes).set_axis(cells.index)


def read_region_table(file: Location) -> pd.DataFrame:
    """Cells are text, unless it is Parquet. `read_table` is too slow for a million rows."""
    content = readable_file(file).read_bytes()
    try:
        if content.startswith(b"PAR1"):
            require_extra("pyarrow", "parquet", "Reading Parquet")
            return pd.read_parquet(io.BytesIO(content))
        text = table_text(content, str(file)).lstrip("\r\n")
        delimiter = max("\t,;", key=text[: text.find("\n")].count)
        table = pd.read_csv(io.StringIO(text), sep=delimiter, dtype=object, keep_default_na=False)
    except InputError:
        raise
    except (ValueError, OSError) as error:
        cause = f"cannot be read as a table ({str(error).strip()})."
        raise InputError("bad-table", file, cause, _FROM_ROI) from None
    table = table.rename(columns=clean_cell).reset_index(drop=True).fillna("")
    for name in table.columns.difference(["sd", "q1", "q3", "se"]):
        table[name] = _each_distinct(table[name], lambda cells: cells.map(clean_cell))
    return table[(table != "").any(axis=1)]


class Regions(NamedTuple):
    """`values` has a row for each map and label, and a column for each scan."""

    values: pd.DataFrame
    names: "pd.Series[str]"  # by label
    scans: pd.DataFrame


def _measured(table: pd.DataFrame, column: str, source: str) -> "pd.Series[float]":
    cells = table[column]
    if pd.api.types.is_numeric_dtype(cells):
        return cells.astype(float)
    # These are never thousands, so a comma is a decimal one.
    numbers = pd.to_numeric(cells.astype(str).str.replace(",", "."), errors="coerce")
    for row in cells.index[numbers.isna() & cells.notna()]:
        if not means_missing(str(cells[row])):
            scan, label, name = table.loc[row, _KEYS]
            cause = f"the {column} of {name} in label {label} of {scan} is {cells[row]!r}."
            raise InputError("not-a-number", source, cause, "Give a number, or n/a.")
    return numbers


def _scans_of(table: pd.DataFrame, needed: Sequence[str], source: str) -> pd.DataFrame:
    """The columns that are the same in all of a scan's rows, as any `needed` ones must be."""
    cells = table[[name for name in table if name not in COLUMNS]]
    by_scan = cells.mask(cells.isin([""])).groupby(table["scan"])
    several = by_scan.nunique() > 1
    steady = ~several.any()
    for name in steady.index[~steady].intersection([*IDENTITY, *needed]):
        cause = f"{name} differs between the rows of {some_of([*several.index[several[name]]])}."
        raise InputError("listed-twice", source, cause, f"Give each scan one {name}.")
    return with_identity(by_scan.first().loc[:, steady].reset_index())


def regions_in(
    table: pd.DataFrame, source: str, options: Options, needed: Sequence[str]
) -> Regions:
    """`needed` are the model's columns."""
    table = table.rename(columns=str).reset_index(drop=True)
    if absent := [name for name in (*_KEYS, options.value) if name not in table]:
        cause = f"has no column {some_of(absent, 4)}. Its first row names {some_of([*table])[:80]}."
        raise InputError("missing-column", source, cause, _FROM_ROI)
    if table.empty or (table[_KEYS].isna() | (table[_KEYS] == "")).any(axis=None):
        cause = "has no rows." if table.empty else "has a row with no scan, label or map."
        raise InputError("bad-table", source, cause, _FROM_ROI)
    held = table["map"].unique().tolist()
    spelt = {name.replace("_", "-"): name for name in held}
    maps = held if options.maps in (None, ["all"]) else options.maps
    if unknown := [name for name in maps if name.replace("_", "-") not in spelt]:
        remedy = f"Choose from {', '.join(held)}."
        raise InputError("missing-map", source, f"has no map {some_of(unknown)}.", remedy)
    maps = list(dict.fromkeys(spelt[name.replace("_", "-")] for name in maps))
    table = table[table["map"].isin(maps)]
    table = table.assign(
        scan=table["scan"].astype(str), label=_each_distinct(table["label"].astype(str), typed)
    )
    for scan, label, name in table.loc[table.duplicated(_KEYS), _KEYS].head(1).values:
        cause = f"has more than one row for {name} in label {label} of {scan}."
        raise InputError("listed-twice", source, cause, "Give each scan, label and map one row.")
    long = table[_KEYS].assign(value=_measured(table, options.value, source))
    values = long.pivot(index=["map", "label"], columns="scan", values="value").loc[maps]
    named = table.get("name", table["label"]).astype(object).groupby(table["label"]).first()
    names = named.mask(named.isna() | (named == ""), named.index.to_series()).astype(str)
    return Regions(values, names, _scans_of(table, needed, source))


def compare_regions(regions: Regions, study: Study) -> pd.DataFrame:
    """A row for each map and label, with `RESULT_COLUMNS`."""
    parts = []
    for name in regions.values.index.unique("map"):
        values = regions.values.loc[name, study.table.index]
        found = infer(values.to_numpy(), study.design, study.options)
        if found is None:
            cause = f"no region of {name} has values that vary, in enough of the scans."
            raise InputError("nothing-to-test", study.source, cause, "Leave that map out.")
        reach = found["se"] * special.stdtrit(found["df"], 0.975)
        parts.append(
            pd.DataFrame(found).assign(
                label=values.index,
                name=regions.names[values.index].to_numpy(),
                map=name,
                count=np.isfinite(values.to_numpy()).sum(axis=1),
                low=found["effect"] - reach,
                high=found["effect"] + reach,
                contrast=study.contrast,
            )
        )
    return pd.concat(parts, ignore_index=True)[list(RESULT_COLUMNS)]
