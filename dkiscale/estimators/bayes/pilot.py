"""The pilot: a robust fit of each voxel's log signal under the weak prior, and its noise level."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dkiscale.base.jit import helper, inlined, kernel
from dkiscale.base.types import Array
from dkiscale.estimators.baselines import Baselines, baselines_of, dropped_out, typical_baseline
from dkiscale.estimators.bayes.harmonics import FROM_HARMONICS, V0, packed_precision, weak_precision
from dkiscale.estimators.bayes.rician import variance_share
from dkiscale.estimators.design import UNKNOWNS, Design, design_for, design_matrix
from dkiscale.estimators.requirements import nominal_rank
from dkiscale.estimators.solver import (
    DROPPED,
    FAILED,
    PEAK,
    Tile,
    fail,
    form_equations,
    new_work_space,
    predict,
    read_samples,
    write_coefficients,
)
from dkiscale.math.cholesky import back_substitute, factorise
from dkiscale.math.elementary import exp
from dkiscale.math.lanes import LANES, Lanes, load, maximum, minimum, splat, sqrt, store, where
from dkiscale.math.median import median
from dkiscale.math.scheme import Scheme
from dkiscale.math.tiles import write_tile

# A sample's weight falls as a Gaussian of its residual, this many deviations wide.
_WIDTH = 2.5
LEAST_FACTOR = 1e-6
_REWEIGHTINGS = 2
_FIRST_DEVIATION = 0.02
_MEDIAN_TO_DEVIATION = 1.4826
# With fewer samples to spare than this, a voxel alone cannot tell which are outliers.
_LEAST_SPARE = 12.0
_LEAST_SNR = 4.0


class Plan(NamedTuple):
    """What the pilot needs of a scheme and of the scan's typical diffusivity."""

    design: Design
    baselines: Baselines
    shell_sizes: Array
    weak: Array  # the packed precision
    strengths: Array  # of the data over the prior along each principal axis, for unit total weight
    least_deviation: float  # as a share of the peak
    spare: int  # samples beyond the unknowns that they determine


class Pilot(NamedTuple):
    coefficients: Array  # (22, voxel), with S0 as a share of the peak; NaN if not fitted
    peak: Array
    sigma: Array

    @property
    def tissue(self) -> Array:
        """Whether each voxel was fitted, and is no background."""
        s0 = self.peak * np.exp(np.minimum(self.coefficients[0], 0))
        return s0 > _LEAST_SNR * self.sigma

    def with_sigma(self, sigma: float) -> "Pilot":
        """With one noise level for all voxels, unless that is NaN."""
        return self if np.isnan(sigma) else self._replace(sigma=np.full_like(self.sigma, sigma))


@lru_cache(maxsize=8)
def plan_for(scheme: Scheme, unit: float, isotropic: bool = False) -> Plan:
    """With `isotropic`, V(n) is the same in every direction."""
    rank, weak = nominal_rank(scheme), weak_precision(unit)
    if isotropic:
        weak[V0 + 1 :, V0 + 1 :] *= 1e10
    decay = np.exp(-1.5 * unit * scheme.bvals / scheme.bvals.max())
    scaled = design_matrix(scheme) @ FROM_HARMONICS / np.sqrt(np.diag(weak))
    return Plan(
        design_for(scheme)._replace(least_samples=rank),
        baselines_of(scheme),
        np.bincount(scheme.shells),
        packed_precision(weak),
        np.linalg.svd(np.sqrt(decay / decay.sum())[:, None] * scaled, compute_uv=False) ** 2,
        # The first is float32's rounding. Where only the prior settles some unknowns, data
        # that exact would drown it in the rounding of the normal matrix.
        1e-7 if rank == UNKNOWNS else 1e-4,
        len(decay) - rank,
    )


@inlined
def bell(square: Lanes) -> Lanes:
    """About exp(-square / 2), and far cheaper; but at least LEAST_FACTOR."""
    factor = maximum(1.0 - square * (1 / 32), 0.0)
    for _ in range(4):
        factor *= factor
    return maximum(factor, LEAST_FACTOR)


@helper
def _first_weights(plan: Plan, tile: Tile) -> None:
    """The squared signal, but no more than the shell's mean: a spike would draw the fit to it."""
    design, means = plan.design, tile.scratch
    for shell in range(design.shell_count):
        store(means, shell, 0.0)
    for volume in range(design.volumes):
        shell = design.shells[volume]
        value = load(tile.usable, volume) * load(tile.signal, volume)
        store(means, shell, load(means, shell) + value * (1.0 / plan.shell_sizes[shell]))
    for volume in range(design.volumes):
        value = minimum(load(tile.signal, volume), load(means, design.shells[volume]))
        store(tile.weights, volume, load(tile.usable, volume) * value * value)


@helper
def _solve(plan: Plan, tile: Tile, variance: Lanes) -> Lanes:
    """Solve with `tile.weights`, and return about how many samples were to spare."""
    design, total = plan.design, splat(0.0)
    for volume in range(design.volumes):
        weight = load(tile.weights, volume)
        store(tile.scratch, volume, weight * load(tile.log_signal, volume))
        total += weight
    form_equations(design, tile, tile.weights)
    for entry in range(len(plan.weak)):
        store(tile.system, entry, load(tile.system, entry) + plan.weak[entry] * variance)
    fail(tile, ~factorise(tile.system, UNKNOWNS))
    back_substitute(tile.system, UNKNOWNS, tile.coefficients)

    spare = design.volumes - load(tile.state, DROPPED)
    for strength in plan.strengths:
        spare -= strength * total / (strength * total + variance)
    return maximum(spare, 1.0)


@helper
def _robust_deviation(plan: Plan, tile: Tile, spare: Lanes) -> Lanes:
    """Leaves the model's signal in `tile.weights`, and the residuals in `tile.predicted`."""
    design = plan.design
    predict(design, tile)
    for volume in range(design.volumes):
        usable, predicted = load(tile.usable, volume), load(tile.predicted, volume)
        signal = usable * exp(minimum(predicted, 0.0))
        error = abs(signal * (load(tile.log_signal, volume) - predicted))
        store(tile.weights, volume, signal)
        store(tile.predicted, volume, error)
        store(tile.scratch, volume, where(usable > 0.0, error, np.inf))
    samples = design.volumes - load(tile.state, DROPPED)
    typical = median(tile.scratch, design.volumes, samples)
    return maximum(_MEDIAN_TO_DEVIATION * sqrt(samples / spare) * typical, plan.least_deviation)


@helper
def _reweigh(plan: Plan, tile: Tile, level: tuple[Lanes, Lanes], deviation: Lanes) -> None:
    rate = 1.0 / (_WIDTH * _WIDTH * deviation * deviation)
    for volume in range(plan.design.volumes):
        signal, error = load(tile.weights, volume), load(tile.predicted, volume)
        if plan.design.baselines[volume]:
            lost = dropped_out(plan.baselines, tile, volume, level, deviation)
            factor = where(lost, LEAST_FACTOR, 1.0)
        else:
            factor = bell(rate * error * error)
        store(tile.weights, volume, signal * signal * factor)


@helper
def _noise_variance(plan: Plan, tile: Tile, spare: Lanes, deviation: Lanes, floor: bool) -> Lanes:
    """From the residuals of the signal itself, without outliers."""
    design = plan.design
    predict(design, tile)
    rate = 1.0 / (_WIDTH * _WIDTH * deviation * deviation)
    squares = kept = splat(0.0)
    for volume in range(design.volumes):
        signal = exp(minimum(load(tile.predicted, volume), 0.0))
        error = load(tile.signal, volume) - signal
        factor = load(tile.finite, volume) * bell(rate * error * error)
        squares += where(factor > LEAST_FACTOR, factor * error * error, 0.0)
        kept += factor
        store(tile.predicted, volume, signal * signal)
    # Fitting leaves this share of the noise in the residuals, and the factors narrow them again.
    left = spare / (design.volumes - load(tile.state, DROPPED))
    narrowed = left / (1.0 + where(deviation < np.inf, left / _WIDTH**2, 0.0))
    variance = plain = maximum(squares / (kept * narrowed), plan.least_deviation**2)
    # Magnitudes near the floor vary less than the noise, and their fit lies above the signal.
    for _ in range(3 if floor else 0):
        shares, inverse = splat(0.0), 1.0 / variance
        for volume in range(design.volumes):
            shares += variance_share(maximum(load(tile.predicted, volume) * inverse - 1.4, 0.0))
        variance = plain * design.volumes / shares
    return variance


@kernel
def _fit_tiles(
    signal: Array, plan: Plan, tile: Tile, floor: bool, coefficients: Array, levels: Array
) -> None:
    for start in range(0, signal.shape[1], LANES):
        variance = splat(np.nan)
        if read_samples(signal, start, plan.design, tile, False):
            level = typical_baseline(plan.baselines, tile)
            _first_weights(plan, tile)
            deviation = width = splat(_FIRST_DEVIATION)
            spare = _solve(plan, tile, deviation * deviation)
            for _ in range(_REWEIGHTINGS):
                deviation = _robust_deviation(plan, tile, spare)
                width = where(spare < _LEAST_SPARE, np.inf, deviation)
                _reweigh(plan, tile, level, width)
                spare = _solve(plan, tile, deviation * deviation)
            variance = _noise_variance(plan, tile, spare, width, floor)
        write_coefficients(plan.design, tile, start, coefficients)
        peak = where(load(tile.state, FAILED) == 0.0, load(tile.state, PEAK), np.nan)
        store(tile.scratch, 0, peak)
        store(tile.scratch, 1, peak * sqrt(variance))
        write_tile(tile.scratch, start, levels)


def pilot_fit(signal: Array, plan: Plan, floor: bool) -> Pilot:
    """Fit a (volume, voxel) signal. `floor` says whether it is a magnitude."""
    coefficients, levels = (np.empty((rows, signal.shape[1])) for rows in (UNKNOWNS, 2))
    _fit_tiles(signal, plan, new_work_space(plan.design), floor, coefficients, levels)
    return Pilot(coefficients, *levels)
