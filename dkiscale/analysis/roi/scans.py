"""The columns that describe each scan of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_numeric_dtype

from dkiscale.analysis.members import Member
from dkiscale.base.types import PathLike
from dkiscale.cohort.covariates import IDENTITY, describe_scans
from dkiscale.cohort.discover.protocols import describe_protocol
from dkiscale.cohort.participants import PARTICIPANT
from dkiscale.dataset.grid import SPACE
from dkiscale.dataset.variables import scheme_of
from dkiscale.io.files.paths import locate
from dkiscale.io.store.stored import open_stored
from dkiscale.report.verdict import judge_store


def _of_dataset(dataset: xr.Dataset, members: Sequence[Member]) -> pd.DataFrame:
    """Its coordinates along `scan`, or those that one scan kept when it was selected."""
    columns: dict[str, Any] = {
        PARTICIPANT: [member.fields.get(PARTICIPANT) for member in members],
        "session": [member.fields.get("ses") for member in members],
    }
    if "gx" in dataset.coords and dataset["gx"].dims == ("volume",):
        columns["protocol"] = describe_protocol(scheme_of(dataset))
    if "scan" in dataset.coords:
        for name, coordinate in dataset.coords.items():
            if coordinate.dims == dataset["scan"].dims and name not in ("grid", *SPACE):
                columns[str(name)] = np.atleast_1d(coordinate.values)
    return pd.DataFrame({**columns, "scan": [member.name for member in members]})


def _as_text(cells: "pd.Series[Any]") -> "pd.Series[Any]":
    return cells.astype(str).where(cells.notna())


def scan_table(source: xr.Dataset | PathLike, members: Sequence[Member]) -> pd.DataFrame:
    """A row for each member: the `IDENTITY` columns, then its covariates."""
    if isinstance(source, xr.Dataset):
        table = _of_dataset(source, members)
    elif states := [member.state for member in members if member.state]:
        table = describe_scans(locate(source), states)
    else:
        verdict = judge_store(open_stored(source)).level
        table = _of_dataset(members[0].open(), members).assign(verdict=verdict)
    given = [name for name in table if name not in IDENTITY and table[name].notna().any()]
    table = table.reindex(columns=[*IDENTITY, *given])
    for name in table:
        if name in IDENTITY or not is_numeric_dtype(table[name]):
            table[name] = _as_text(table[name])
    return table
