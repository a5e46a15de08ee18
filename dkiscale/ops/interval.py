"""Confidence intervals of maps."""

from numbers import Real

import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.maps.registry import MAPS, SE
from dkiscale.ops.maps import derive_maps
from dkiscale.ops.prepare import prepare
from dkiscale.ops.uncertainty import DEGREES
from dkiscale.options.maps import INTEGRATOR


def interval(maps: xr.Dataset, name: str, level: float = 0.95) -> tuple[xr.DataArray, xr.DataArray]:
    """The lower and upper limits of a map's confidence interval, lazily.

    They allow for noise, not for bias. Noise inflates FA and KA, so their lower limits are
    corrected, and may be zero.

    Args:
        maps: A Dataset from `fit`, `derive_maps` or `open_store`. The map and its standard error
            are derived if it lacks them.
        name: A scalar map, such as "mk".
        level: How often such limits hold the truth, between 0 and 1.
    """
    from scipy.special import stdtrit

    maps = prepare(maps, [], "An interval", "Give the result of `fit` or `derive_maps`.")
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        cause = f"The level is {level!r}."
        raise InputError("bad-argument", "", cause, "Give one between 0 and 1, such as 0.95.")
    entry = MAPS[str(name).replace("_", "-")]
    error = MAPS[entry.name + SE]
    if missing := [e.name for e in (entry, error) if e.variable not in maps]:
        made_by = maps[entry.variable].attrs if entry.variable in maps else {}
        integrator = made_by.get("integrator") or entry.integrator or INTEGRATOR.default
        maps = derive_maps(maps, missing, integrator)
    value, se = maps[entry.variable], maps[error.variable]
    width = float(stdtrit(se.attrs.get(DEGREES, np.inf), (1 + level) / 2)) * se
    lower, upper = value - width, value + width
    if entry.length_of:
        lower = (lower.clip(min=0) ** 2 - entry.length_of * se**2).clip(min=0) ** 0.5

    def labelled(limit: xr.DataArray, side: str) -> xr.DataArray:
        description = f"{side.capitalize()} {100 * level:g}% limit of {entry.name}"
        limit.attrs = {"long_name": description, "units": entry.units}
        return limit.rename(f"{entry.variable}_{side}")

    return labelled(lower, "lower"), labelled(upper, "upper")
