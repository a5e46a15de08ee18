"""Confidence intervals of maps."""

from functools import partial
from numbers import Real

import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.maps.registry import MAPS, SE
from dkiscale.ops.maps import derive_maps
from dkiscale.ops.prepare import prepare
from dkiscale.ops.stacks import for_each_scan
from dkiscale.ops.uncertainty import DEGREES
from dkiscale.options.maps import INTEGRATOR


def _limits(maps: xr.Dataset, name: str, level: float) -> xr.Dataset:
    from scipy.special import stdtrit

    maps = prepare(maps, [], "An interval", "Give the result of `fit` or `derive_maps`.")
    entry, error = MAPS[name], MAPS[name + SE]
    if missing := [e.name for e in (entry, error) if e.variable not in maps]:
        made_by = maps[entry.variable].attrs if entry.variable in maps else {}
        integrator = made_by.get("integrator") or entry.integrator or INTEGRATOR.default
        maps = derive_maps(maps, missing, integrator)
    value, se = maps[entry.variable], maps[error.variable]
    width = float(stdtrit(se.attrs.get(DEGREES, np.inf), (1 + level) / 2)) * se
    lower, upper = value - width, value + width
    if entry.length_of:
        lower = (lower.clip(min=0) ** 2 - entry.length_of * se**2).clip(min=0) ** 0.5
    for side, limit in (("Lower", lower), ("Upper", upper)):
        limit.attrs = {
            "long_name": f"{side} {100 * level:g}% limit of {name}",
            "units": entry.units,
        }
    return xr.Dataset({f"{entry.variable}_lower": lower, f"{entry.variable}_upper": upper})


def interval(maps: xr.Dataset, name: str, level: float = 0.95) -> tuple[xr.DataArray, xr.DataArray]:
    """The lower and upper limits of a map's confidence interval, lazily.

    They allow for noise, not for bias. Noise inflates FA and KA, so their lower limits are
    corrected, and may be zero.

    Args:
        maps: A Dataset from `fit`, `derive_maps`, `open_store` or `open_cohort`. The map and its
            standard error are derived if it lacks them.
        name: A scalar map, such as "mk".
        level: How often such limits hold the truth, between 0 and 1.
    """
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        cause = f"The level is {level!r}."
        raise InputError("bad-argument", "", cause, "Give one between 0 and 1, such as 0.95.")
    entry = MAPS[str(name).replace("_", "-")]
    limits = for_each_scan(partial(_limits, name=entry.name, level=level), maps)
    return limits[f"{entry.variable}_lower"], limits[f"{entry.variable}_upper"]
