"""The standard errors of regions' means, from what a fit recorded of the noise."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dkiscale.analysis.roi.images import Images
from dkiscale.analysis.roi.regions import Footprint, Region
from dkiscale.analysis.roi.sampling import TRAIT_VARIABLES, draw, extended, traits_of
from dkiscale.base.blas import one_thread
from dkiscale.base.errors import InputError
from dkiscale.base.flags import FitFlag
from dkiscale.base.progress import advance
from dkiscale.base.types import Array
from dkiscale.checks.error_bars import errors_of, judge_residuals
from dkiscale.dataset.grid import SPACE
from dkiscale.dataset.variables import scheme_of
from dkiscale.maps.registry import MAPS, Map
from dkiscale.ops.uncertainty import ErrorInputs, error_inputs
from dkiscale.options.maps import INTEGRATOR
from dkiscale.uncertainty.gradients import CLOSED_FORMS
from dkiscale.uncertainty.neighbours import correlations, sign_count
from dkiscale.uncertainty.propagate import Propagation
from dkiscale.uncertainty.regions import deviations_of_sums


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
        except InputError:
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
        # Only errors under a prior can be told from a sample. Without traits, all are picked.
        sampled = errors_of(self.inputs.method).prior and {*TRAIT_VARIABLES} <= {*self.variables}
        lacking = [name for name in TRAIT_VARIABLES if sampled and name not in values]
        held, shape = images.at(footprint.image, lacking) | values, footprint.image.shape
        found = np.full((len(regions), len(values)), np.nan)
        with one_thread(), np.errstate(all="ignore"):
            b_max = float(scheme_of(self.scan).bvals.max())
            traits = traits_of(held, b_max) if sampled else np.empty((0, known.shape[1]))
            gaps = (~known).sum(axis=0, dtype=np.uint8)
            samples = [
                draw(footprint.take(traits, r.voxels), r.weights, footprint.take(gaps, r.voxels))
                for r in regions
            ]
            picks = [r.voxels[sample.picks] for r, sample in zip(regions, samples, strict=True)]
            picked = Footprint.of(picks, shape)
            numbers = np.flatnonzero(picked.image.T)
            errors = self._errors(
                images.at(picked.image, [name for name in self.inputs.images if name not in held])
                | {name: footprint.take(image, numbers) for name, image in held.items()}
            )
            for row, region, sample, own in zip(found, regions, samples, picks, strict=True):
                if len(own):
                    own_traits, counted = (
                        footprint.take(a, region.voxels) for a in (traits, known)
                    )
                    every = extended(picked.take(errors, own), sample, own_traits)
                    row[:] = _of_mean(region, _filled(every, counted), counted, sharing, shape)
        return dict(zip(values, found.T, strict=True))


def noise_in(scan: xr.Dataset, maps: list[str], named: bool) -> Noise | None:
    """For those of the maps whose standard errors this fit gives.

    Errors that take 22 evaluations of a map are made only if they were asked for: if the maps
    are `named`, or the scan has them.
    """
    entries = [entry for entry in MAPS.values() if entry.variable in maps and entry.has_error]
    slow = [entry for entry in entries if entry.formula and entry.name not in CLOSED_FORMS]
    entries = [e for e in entries if named or e not in slow or e.error().variable in scan]
    try:
        return Noise(scan, entries, error_inputs(scan)) if entries else None
    except InputError:
        return None
