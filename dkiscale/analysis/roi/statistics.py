"""The statistics of one scan's maps in a region."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.dataset.grid import SPACE
from dkiscale.dataset.variables import variable_for
from dkiscale.maps.registry import MAPS
from dkiscale.options.parsers import words_of

COLUMNS = (
    *("scan", "label", "name", "map", "count", "missing", "flagged"),
    *("mean", "sd", "median", "q1", "q3", "se"),
)
_DIAGNOSTICS = ("residual", "outliers")  # Every fit has them, asked for or not.
_QUANTILES = np.array([0.5, 0.25, 0.75])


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


def shown_name(variable: str) -> str:
    return name if (name := variable.replace("_", "-")) in MAPS else variable


def _plain(ordered: Array) -> Array:
    """Of rows that are sorted and finite."""
    count = ordered.shape[1]
    places = _QUANTILES * (count - 1)
    below = places.astype(int)
    low, high = (
        ordered[:, n].astype(np.float64) for n in (below, np.minimum(below + 1, count - 1))
    )
    mean = ordered.mean(axis=1, dtype=np.float64)
    deviations = ordered - mean[:, None]
    variance = np.einsum("mv,mv->m", deviations, deviations) / (count - 1 or np.nan)
    return np.column_stack([mean, np.sqrt(variance), low + (high - low) * (places - below)])


def _weighted(values: Array, weights: Array) -> Array:
    """With equal weights these are the plain ones, and scaling the weights changes none."""
    if len(values) < 2:
        return _plain(values[None])[0]
    order = np.argsort(values)
    values, shares = values[order].astype(np.float64), weights[order] / weights.sum(dtype=float)
    mean = np.sum(shares * values)
    variance = np.sum(shares * (values - mean) ** 2) / (np.sum(shares * (1 - shares)) or np.nan)
    middles = np.cumsum(shares) - shares / 2
    places = middles[0] + _QUANTILES * (middles[-1] - middles[0])
    return np.array([mean, np.sqrt(variance), *np.interp(places, middles, values)])


def statistics_of(values: Array, weights: Array | None) -> tuple[Array, Array]:
    """For each row of (map, voxel) values: how many are finite; their mean, SD and quartiles."""
    known = np.isfinite(values)
    counts, found = known.sum(axis=1), np.full((len(values), 2 + len(_QUANTILES)), np.nan)
    if weights is None:
        ordered = np.sort(np.where(known, values, np.inf), axis=1)
        for count in set(counts.tolist()) - {0}:
            found[counts == count] = _plain(ordered[counts == count, :count])
    else:
        for row in np.flatnonzero(counts):
            found[row] = _weighted(values[row, known[row]], weights[known[row]])
    return counts, found
