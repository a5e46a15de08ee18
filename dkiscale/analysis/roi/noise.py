"""The standard errors of regions' means, from what a fit recorded of the noise."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dkiscale.analysis.roi.images import Images
from dkiscale.analysis.roi.regions import Footprint, Region
from dkiscale.base.blas import one_thread
from dkiscale.base.errors import InputError, warn
from dkiscale.base.flags import FitFlag
from dkiscale.base.progress import advance
from dkiscale.base.types import Array
from dkiscale.checks.error_bars import errors_of, judge_residuals
from dkiscale.dataset.grid import SPACE
from dkiscale.dataset.variables import scheme_of
from dkiscale.maps.registry import MAPS, Map
from dkiscale.ops.uncertainty import ErrorInputs, error_inputs
from dkiscale.options.maps import INTEGRATOR
from dkiscale.uncertainty.neighbours import correlations, sign_count
from dkiscale.uncertainty.propagate import Propagation
from dkiscale.uncertainty.regions import deviations_of_sums

_VOXELS_AT_ONCE = 2**14


def _explain(error: InputError) -> None:
    """It names no scan, so that a cohort's scans share one warning."""
    code, _, cause, remedy, _ = error.findings[0]
    warn(code, "", f"The column `se` is left empty: {cause}", remedy)


def _filled(errors: Array, known: Array) -> Array:
    """(kind, map, voxel) errors, all finite, or NaN for a map that has none.

    A voxel that has a value, but too few samples to show its noise, counts as a typical one.
    """
    shown = np.isfinite(errors[0] + errors[-1])
    for row in np.flatnonzero(~shown.all(axis=1)):
        typical = errors[:, row, shown[row] & known[row]]
        errors[:, row, ~shown[row]] = (
            np.median(typical, 1, keepdims=True) if typical.size else np.nan
        )
    return errors


def _of_mean(
    region: Region, errors: Array, known: Array, sharing: list[Array], shape: tuple[int, ...]
) -> Array:
    weights = known * (np.float32(1) if region.weights is None else region.weights)
    sums = deviations_of_sums(region.places(shape), errors[0], errors[-1], weights, sharing)
    advance()
    return sums / weights.sum(axis=1, dtype=np.float64)


@dataclass(frozen=True)
class Noise:
    scan: xr.Dataset
    entries: list[Map]
    inputs: ErrorInputs

    @property
    def variables(self) -> list[str]:
        return [*self.inputs.images, "residual_signs"]

    def _correlations(self, images: Images) -> list[Array] | None:
        """None if the residuals show that the scan was denoised."""
        signs, mask = images.read("residual_signs"), images.mask
        both = {"residual_signs": (SPACE, signs), "mask": (SPACE, mask)}
        held = xr.Dataset(both, self.scan["bval"].coords, self.scan.attrs)
        try:
            judge_residuals(held, self.inputs.method).compute(scheduler="synchronous")
        except InputError as error:
            _explain(error)
            return None
        known = mask & (signs > 0) & (images.flags & FitFlag.BACKGROUND.value == 0)
        # Transposed, they are read in the order that they are stored.
        return correlations(signs.T, known.T, sign_count(scheme_of(self.scan)))[::-1]

    def _errors(self, voxels: dict[str, Array]) -> Array:
        """(kind, map, voxel): each voxel's own errors and, if they differ, its pooled ones."""
        errors, scheme = errors_of(self.inputs.method), scheme_of(self.scan)
        learnt = next((self.scan[name].values.ravel() for name in self.inputs.learnt), None)
        names = defaultdict(list)
        for entry in self.entries:
            integrator = self.scan[entry.variable].attrs.get("integrator") or entry.integrator
            names[integrator or INTEGRATOR.default].append(entry.name)
        kinds = []
        for pooled in (False, True)[: 1 + bool(errors.prior)]:
            found: dict[str, Array] = {}
            for integrator, some in names.items():
                found |= Propagation(some, scheme, errors, integrator, pooled)(voxels, learnt)
                advance()
            kinds.append([found[entry.error().variable] for entry in self.entries])
        return np.array(kinds, np.float32)

    def of_means(
        self, images: Images, footprint: Footprint, values: dict[str, Array], regions: list[Region]
    ) -> dict[str, Array]:
        """By map, each region's. `values` are the maps in the regions' `footprint`."""
        if not footprint.image.any() or (sharing := self._correlations(images)) is None:
            return {}
        values = {entry.variable: values[entry.variable] for entry in self.entries}
        known = np.array(list(map(np.isfinite, values.values())))
        held = images.at(footprint.image, self.inputs.images) | values
        shape, found = footprint.image.shape, np.full((len(regions), len(values)), np.nan)
        batches = (
            {
                name: image[..., first : first + _VOXELS_AT_ONCE].copy()
                for name, image in held.items()
            }
            for first in range(0, known.shape[1], _VOXELS_AT_ONCE)
        )
        with one_thread(), np.errstate(all="ignore"):
            errors = np.concatenate(list(map(self._errors, batches)), axis=-1)
            for row, region in zip(found, regions, strict=True):
                if len(region.voxels):
                    own, counted = (footprint.take(a, region.voxels) for a in (errors, known))
                    row[:] = _of_mean(region, _filled(own, counted), counted, sharing, shape)
        return dict(zip(values, found.T, strict=True))


def noise_in(scan: xr.Dataset, maps: list[str], asked: bool) -> Noise | None:
    """Errors can cost more than the fit. Unless they are `asked` for, only those maps get one
    whose voxels have theirs in the scan.
    """
    entries = [entry for entry in MAPS.values() if entry.variable in maps and entry.has_error]
    entries = [entry for entry in entries if asked or entry.error().variable in scan]
    try:
        return Noise(scan, entries, error_inputs(scan)) if entries else None
    except InputError as error:
        if asked:
            _explain(error)
        return None
