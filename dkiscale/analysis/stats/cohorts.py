"""The scans of a test by voxel, from a cohort's folder or its Dataset."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd
import xarray as xr

from dkiscale.analysis.roi.statistics import scalar_maps
from dkiscale.analysis.stats.columns import with_identity
from dkiscale.analysis.stats.images import Scan
from dkiscale.base.errors import InputError
from dkiscale.base.words import some_of
from dkiscale.cohort.covariates import counted_scans
from dkiscale.cohort.open import check_alike
from dkiscale.dataset.grid import Grid, grid_of, restore_space
from dkiscale.io.files.location import Location
from dkiscale.io.store.reader import open_store


class Cohort(NamedTuple):
    """`maps` are variables that every scan has. `excluded` gives reasons by scan's name."""

    scans: pd.DataFrame
    excluded: dict[str, str]
    grid: Grid
    maps: list[str]
    has_fa: bool
    scan: Callable[[str], Scan]


def cohort_in_folder(out: Location, maps: Sequence[str] | None) -> Cohort:
    states, table, excluded = counted_scans(out)
    records = [state.record for state in states if state.record]
    check_alike(out, records)
    stores = {state.entry.name: Scan(state.store) for state in states if state.store}
    first = open_store(str(states[0].store))
    chosen = scalar_maps(first, maps or "mk", str(out))
    for name in chosen:
        if lacking := [record.scan for record in records if name not in record.images]:
            remedy = "Add it with `dkiscale maps`, and resample again if this is a template's."
            raise InputError("missing-map", out, f"{some_of(lacking)} has no {name}.", remedy)
    has_fa = all("fa" in record.images for record in records)
    reasons = {state.entry.name: state.reason for state in excluded}
    return Cohort(table, reasons, grid_of(first), chosen, has_fa, stores.__getitem__)


def cohort_in_dataset(dataset: xr.Dataset, maps: Sequence[str] | None) -> Cohort:
    if not dataset.sizes.get("scan") or "scan" not in dataset.indexes:
        cause = "This Dataset has no named scans along a dimension `scan`."
        raise InputError("bad-argument", "", cause, "Give the result of `open_cohort`.")
    dataset = restore_space(dataset)
    along = {str(n): v.values for n, v in dataset.variables.items() if v.dims == ("scan",)}
    table = pd.DataFrame(along).astype({"scan": str})
    if repeated := table["scan"][table["scan"].duplicated()].tolist():
        cause = f"This Dataset has {some_of(repeated)} more than once."
        raise InputError("listed-twice", "", cause, "Give each scan a name of its own.")
    chosen = scalar_maps(dataset.isel(scan=0), maps or "mk", "The Dataset")
    if shared := [name for name in chosen if "scan" not in dataset[name].dims]:
        cause = f"{some_of(shared)} is the same for every scan."
        raise InputError("missing-map", "", cause, "Test a map that has the dimension `scan`.")
    images = dataset[[name for name in {*chosen, "fa", "mask", "fit_flags"} if name in dataset]]
    images = images.drop_vars(along, errors="ignore")
    places = {name: place for place, name in enumerate(table["scan"])}
    return Cohort(
        with_identity(table),
        dict(dataset.attrs.get("excluded_scans", {})),
        grid_of(dataset),
        chosen,
        "fa" in dataset,
        lambda name: Scan(images.isel(scan=places[name])),
    )
