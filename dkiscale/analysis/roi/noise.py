"""The noise in a region's mean, which averages out slowly if neighbours share theirs."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.flags import FitFlag
from dkiscale.base.types import Array
from dkiscale.dataset.grid import SPACE
from dkiscale.dataset.variables import scheme_of
from dkiscale.maps.registry import MAPS, Map
from dkiscale.ops.uncertainty import add_errors
from dkiscale.options.estimators import ESTIMATORS
from dkiscale.options.maps import INTEGRATOR
from dkiscale.uncertainty.gradients import CLOSED_FORMS
from dkiscale.uncertainty.neighbours import correlations, filtered, sign_count

# The square in which an estimator's voxels share their noise.
_SQUARE, _AROUND = [np.ones(2), np.ones(2), np.ones(1)], 8


@dataclass(frozen=True)
class Noise:
    """Images of standard errors, by their map's variable.

    An estimator that draws on neighbours lowers each voxel's own error, but not that of a wide
    region's mean. That follows from the `pooled` errors.
    """

    own: dict[str, Array] = field(default_factory=dict)
    pooled: dict[str, Array] = field(default_factory=dict)
    correlations: list[Array] = field(default_factory=list)

    def of_mean(self, name: str, places: tuple[Array, ...]) -> float:
        if name not in self.own:
            return np.nan
        own, pooled = (
            errors[name][places].astype(np.float64) for errors in (self.own, self.pooled)
        )
        known = np.isfinite(own + pooled)
        if not known.any():
            return np.nan
        # A voxel that has a value, but too few samples to show its noise, counts as a typical one.
        own, pooled = (np.where(known, e, np.median(e[known])) for e in (own, pooled))
        # Neighbours cannot average out the noise that they share.
        in_plane = max(self.correlations[0][1] + self.correlations[1][1], 0) / 2
        own = np.sqrt(own**2 + in_plane * np.maximum(pooled**2 - own**2, 0))
        places = tuple(axis - axis.min() + 1 for axis in places)
        kept, lent = np.zeros((2, *(axis.max() + 2 for axis in places)))
        kept[places], lent[places] = _shares(own, pooled)
        weights = kept + (filtered(lent, _SQUARE) - lent) / _AROUND
        return float(
            np.sqrt(max(np.sum(weights * filtered(weights, self.correlations)), 0)) / len(own)
        )


def _shares(own: Array, pooled: Array) -> tuple[Array, Array]:
    """The parts of the pooled error that come from the voxel itself, and from those around it.

    They are such that with independent noise they make up its own error.
    """
    pooled = np.clip(pooled, own, np.sqrt(_AROUND + 1) * own)
    root = np.sqrt(np.maximum((_AROUND + 1) * own**2 - pooled**2, 0) / _AROUND)
    lent = (pooled - root) * _AROUND / (_AROUND + 1)
    return pooled - lent, lent


def _images(
    scan: xr.Dataset, entries: list[Map], pooled: bool, scheduler: str | None
) -> dict[str, Array]:
    by_integrator: dict[str, list[Map]] = {}
    for entry in entries:
        integrator = scan[entry.variable].attrs.get("integrator") or entry.integrator
        by_integrator.setdefault(integrator or INTEGRATOR.default, []).append(entry.error())
    for integrator, errors in by_integrator.items():
        scan = add_errors(scan, errors, integrator, pooled=pooled)
    found = scan[[entry.error().variable for entry in entries]].compute(scheduler=scheduler)
    return {e.variable: found[e.error().variable].transpose(*SPACE).values for e in entries}


def noise_in(scan: xr.Dataset, maps: list[str], named: bool, scheduler: str | None) -> Noise:
    """For those of the maps whose standard errors this fit gives.

    Errors that take 22 evaluations of a map are made only if they were asked for: if the maps
    are `named`, or the scan has them.
    """
    entries = [entry for entry in MAPS.values() if entry.variable in maps and entry.has_error]
    slow = [entry for entry in entries if entry.formula and entry.name not in CLOSED_FORMS]
    entries = [e for e in entries if named or e not in slow or e.error().variable in scan]
    if not entries:
        return Noise()
    try:
        own = pooled = _images(scan, entries, False, scheduler)
    except InputError:
        return Noise()
    if (errors := ESTIMATORS[scan.attrs["options"]["estimator"]].errors) and errors.prior:
        pooled = _images(scan, entries, True, scheduler)
    found = scan[["residual_signs", "mask", "fit_flags"]].compute(scheduler=scheduler)
    signs, mask, flags = (image.transpose(*SPACE).values for image in found.values())
    known = mask & (signs > 0) & (flags & FitFlag.BACKGROUND == 0)
    return Noise(own, pooled, correlations(signs, known, sign_count(scheme_of(scan))))
