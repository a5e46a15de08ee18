"""The statistics of one scan's maps in each label."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.dataset.grid import SPACE
from dkiscale.dataset.variables import variable_for
from dkiscale.maps.registry import MAPS
from dkiscale.options.parsers import words_of

COLUMNS = (
    *("scan", "label", "name", "map", "count", "missing", "flagged"),
    *("mean", "sd", "median", "q1", "q3"),
)
_DIAGNOSTICS = ("residual", "outliers")  # Every fit has them, asked for or not.
_QUANTILES = {"median": 0.5, "q1": 0.25, "q3": 0.75}


def scalar_maps(dataset: xr.Dataset, names: str | Iterable[str] | None, source: str) -> list[str]:
    """The variables that `names` asks for; by default, the maps with one number to a voxel."""
    scalars = [str(name) for name in dataset if set(dataset[name].dims) == set(SPACE)]
    scalars = [name for name in scalars if name not in ("mask", "fit_flags")]
    if names is None or words_of(names, "map") == ["all"]:
        declared = [entry.variable for entry in MAPS.values() if entry.variable in scalars]
        chosen = [name for name in declared if names or name not in _DIAGNOSTICS] or scalars
    else:
        words = words_of(names, "map")
        chosen = list(dict.fromkeys(variable_for(word, scalars) for word in words))
    absent = [name for name in chosen if name not in scalars]
    if absent or not chosen:
        raise InputError(
            "missing-map",
            source,
            f"has no scalar map {', '.join(absent) or 'to use'}.",
            f"Choose from {', '.join(scalars) or 'none'}, or derive more with `dkiscale maps`.",
        )
    return chosen


def _statistics(values: Array) -> tuple[float, ...]:
    """The mean, the sample SD and `_QUANTILES`, interpolated linearly."""
    count = len(values)
    if not count:
        return (np.nan,) * 5
    ordered = np.sort(values).astype(np.float64)
    places = [share * (count - 1) for share in _QUANTILES.values()]
    quantiles = np.interp(places, np.arange(count), ordered)
    return ordered.mean(), ordered.std(ddof=1) if count > 1 else np.nan, *quantiles


def region_rows(
    images: Mapping[str, Array], maps: list[str], labels: Array, present: Array
) -> pd.DataFrame:
    """A row for each of the `present` labels and each map. `images` has `mask`, `fit_flags` if
    there are any, and the maps, all shaped like `labels`.
    """
    voxels = np.nonzero(labels)
    order = np.argsort(labels[voxels], kind="stable")
    voxels = tuple(axis[order] for axis in voxels)
    starts = np.searchsorted(labels[voxels], present)
    spans = list(map(slice, starts, [*starts[1:], None]))
    inside = images["mask"][voxels]
    flagged = inside & (images["fit_flags"][voxels] > 0 if "fit_flags" in images else False)

    rows = []
    for name in maps:
        values = images[name][voxels]
        known = inside & np.isfinite(values)
        shown = name.replace("_", "-") if name.replace("_", "-") in MAPS else name
        for label, span in zip(present, spans, strict=True):
            found = values[span][known[span]]
            counts = len(found), len(known[span]) - len(found), np.count_nonzero(flagged[span])
            rows.append((label, shown, *counts, *_statistics(found)))
    table = pd.DataFrame(rows, columns=[name for name in COLUMNS if name not in ("scan", "name")])
    return table.sort_values("label", kind="stable", ignore_index=True)
