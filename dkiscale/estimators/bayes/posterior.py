"""Gauss-Newton steps on the signal, noise floor and all, under each voxel's own prior."""

from typing import NamedTuple

import numpy as np

from dkiscale.base.flags import FitFlag
from dkiscale.base.jit import helper, kernel
from dkiscale.base.types import Array
from dkiscale.estimators.baselines import dropped_out, typical_baseline
from dkiscale.estimators.bayes import neighbours as near
from dkiscale.estimators.bayes.darkness import bound, dot, rough_kurtosis
from dkiscale.estimators.bayes.harmonics import D0, PAIRS, TO_HARMONICS, V0, packed_precision
from dkiscale.estimators.bayes.pilot import LEAST_FACTOR, Plan, bell
from dkiscale.estimators.bayes.prior import FEATURES, Prior, high_volumes
from dkiscale.estimators.bayes.rician import expected, variance_share
from dkiscale.estimators.constraints import Constraints, new_constraints
from dkiscale.estimators.design import FIRST_V, UNKNOWNS
from dkiscale.estimators.results import Results, new_results, write_results
from dkiscale.estimators.robust import BOUNDS, OUTLIER_DEVIATIONS
from dkiscale.estimators.solver import (
    DROPPED,
    FAILED,
    FLOOR_POWER,
    KNOWN_NOISE,
    MISSING,
    PEAK,
    Tile,
    fail,
    form_equations,
    new_work_space,
    predict,
    raise_flag,
    read_signal,
    write_coefficients,
)
from dkiscale.math.cholesky import back_substitute, factorise, inverse_form, new_system
from dkiscale.math.elementary import exp
from dkiscale.math.lanes import LANES, Lanes, load, maximum, minimum, splat, store, where
from dkiscale.math.scheme import Scheme
from dkiscale.math.tiles import multiply, new_tile, pack_matrix, read_tile, write_tile

_ENTRIES = UNKNOWNS * (UNKNOWNS + 1) // 2
_FIRST_STEPS = 2
# A sample's weight falls as a Gaussian of its residual, this many deviations wide.
_WIDTH = 3.0
# Each sample has this much weight towards the last step's fit, which steadies those at the floor.
_DAMPING = 0.02
# The prior's variance follows the neighbours' anisotropy down to this share of the usual one.
_LEAST_VARIANCE = 0.01

_MEAN_D, _MEAN_V = TO_HARMONICS[D0].copy(), TO_HARMONICS[V0].copy()
MEAN_V_SQUARED = np.outer(_MEAN_V, _MEAN_V)[np.tril_indices(UNKNOWNS)]
# For fluid that leaves only noise: V(n) is about zero, give or take half the unit squared.
LEAST_KURTOSIS = packed_precision(np.diag(4.0 * (np.arange(UNKNOWNS) >= FIRST_V)))

# Rows of `Voxels.noise`: what scatters the samples, and what raises their floor.
_SCATTER, _FLOOR = range(2)
# Rows of the strengths that standard errors need: of the learnt prior, of that for fluid, of the
# neighbours' mean of V(n), and of the noise in that mean.
STRENGTHS = 4


class Terms(NamedTuple):
    """The scan's prior, as the kernel uses it."""

    unit: float
    floor: bool
    learnt: bool
    anisotropy: float
    precision: Array  # packed, for a voxel whose neighbours have that anisotropy
    pull: Array  # from the features to the precision times the mean
    high: Array  # the volumes of the high shells


class Voxels(NamedTuple):
    """Each is (row, voxel) for a whole chunk, or the same rows as a tile."""

    around: Array
    noise: Array
    heard: Array


class _Work(NamedTuple):
    voxels: Voxels
    features: Array
    prior: Array  # a system: the precision, and its product with the mean
    vector: Array
    strengths: Array


def _terms_of(prior: Prior, scheme: Scheme) -> Terms:
    return Terms(
        prior.unit,
        prior.floor,
        prior.voxels > 0,
        prior.anisotropy,
        packed_precision(prior.precision()),
        pack_matrix(TO_HARMONICS.T @ prior.precision() @ prior.regression()),
        high_volumes(scheme),
    )


@helper
def _only_noise(terms: Terms, tile: Tile, sigma: Lanes) -> Lanes:
    """1 where the high shells hold only noise, falling to 0 as their SNR passes about 1.5."""
    count = total = squares = splat(0.0)
    for volume in terms.high:
        value = load(tile.signal, volume) / sigma
        count += load(tile.finite, volume)
        total += value
        squares += value * value
    power = squares / count - 2.0 if terms.floor else total * abs(total) / (count * count)
    excess = maximum(power, 0.0)
    return exp(-0.5 * excess * excess)


@helper
def _set_prior(plan: Plan, terms: Terms, work: _Work, fluid: Lanes) -> None:
    around, heard = work.voxels.around, work.voxels.heard
    for row in range(UNKNOWNS):
        store(work.features, row, load(around, row))
    for pair in range(len(PAIRS)):
        product = load(around, near.OWN_D2 + PAIRS[pair, 0]) * load(
            around, near.OWN_D2 + PAIRS[pair, 1]
        )
        store(work.features, UNKNOWNS + pair, product)
    multiply(terms.pull, work.features, work.vector)

    width = load(around, near.ANISOTROPY) * (1.0 / terms.anisotropy)
    informed = width >= (0.0 if terms.learnt else np.inf)
    learnt, weak = (
        where(informed, 1.0 / maximum(width, _LEAST_VARIANCE), 0.0),
        where(informed, 0.0, 1.0),
    )
    least, shared = fluid / terms.unit**4, load(heard, near.SHARED_PRECISION)
    for row, strength in enumerate((learnt, least, shared, load(heard, near.SHARED_NOISE))):
        store(work.strengths, row, strength)
    for entry in range(_ENTRIES):
        value = learnt * terms.precision[entry] + weak * plan.weak[entry]
        value += least * LEAST_KURTOSIS[entry] + shared * MEAN_V_SQUARED[entry]
        store(work.prior, entry, value)
    shared *= load(heard, near.SHARED_MEAN)
    for row in range(UNKNOWNS):
        store(work.prior, _ENTRIES + row, learnt * load(work.vector, row) + shared * _MEAN_V[row])


@helper
def _keep_baselines(plan: Plan, tile: Tile, deviation: Lanes) -> None:
    """Make every finite sample usable, except baselines that are lost or not positive."""
    level, dropped = typical_baseline(plan.baselines, tile), load(tile.state, MISSING)
    for volume in range(plan.design.volumes):
        usable, finite = load(tile.usable, volume), load(tile.finite, volume)
        if plan.design.baselines[volume]:
            lost = dropped_out(plan.baselines, tile, volume, level, deviation)
            store(tile.usable, volume, where(lost, LEAST_FACTOR, usable))
            dropped += finite - usable
        else:
            store(tile.usable, volume, finite)
    store(tile.state, DROPPED, dropped)


@helper
def _step(plan: Plan, tile: Tile, prior: Array, scatter: Lanes, floor: Lanes) -> None:
    """`scatter` and `floor` are variances."""
    design = plan.design
    predict(design, tile)
    highest, per_floor = load(tile.coefficients, 0) + 0.5, 1.0 / floor
    damping = _DAMPING * maximum(floor / scatter, 1.0)
    # In short loops a core works on several volumes at once. In one long loop it would wait.
    powers, shares = tile.weights, tile.scratch
    for volume in range(design.volumes):
        store(tile.predicted, volume, minimum(load(tile.predicted, volume), highest))
        store(powers, volume, exp(2.0 * load(tile.predicted, volume)))
    for volume in range(design.volumes):
        store(shares, volume, variance_share(load(powers, volume) * per_floor))
    for volume in range(design.volumes):
        share, predicted = load(shares, volume), load(tile.predicted, volume)
        mean, slope = expected(load(powers, volume), floor, share)
        error, inverse = load(tile.signal, volume) - mean, 1.0 / (share * scatter)
        square, factor = error * error * inverse, load(tile.usable, volume)
        far = where(square > OUTLIER_DEVIATIONS**2, 1.0, 0.0)
        store(tile.outlying, volume, where(factor < 1.0, where(factor > 0.0, 1.0, 0.0), far))
        if not design.baselines[volume]:
            factor *= bell(square * (1.0 / _WIDTH**2))
        weight = factor * (slope * slope * inverse + damping)
        store(tile.weights, volume, weight)
        store(tile.scratch, volume, weight * predicted + factor * slope * error * inverse)
    form_equations(design, tile, tile.weights)
    for entry in range(_ENTRIES + UNKNOWNS):
        store(tile.system, entry, load(tile.system, entry) + load(prior, entry))
    fail(tile, ~factorise(tile.system, UNKNOWNS))
    back_substitute(tile.system, UNKNOWNS, tile.coefficients)


@helper
def _tell(tile: Tile, out: Array) -> None:
    for row in range(UNKNOWNS):
        store(out, row, _MEAN_V[row])
    variance, x = inverse_form(tile.system, UNKNOWNS, out), tile.coefficients
    s0, d, v = load(x, 0), dot(_MEAN_D, x), dot(_MEAN_V, x)
    store(out, near.MIDDLE, s0 - d / 2.0 + v / 24.0)
    store(out, near.TOP, s0 - d + v / 6.0)
    store(out, near.MEAN_D, d)
    store(out, near.MEAN_V, v)
    store(out, near.VARIANCE, where(load(tile.state, FAILED) == 0.0, variance, np.nan))
    store(out, near.KURTOSIS, rough_kurtosis(tile)[0])


@helper
def _improve(plan: Plan, terms: Terms, tile: Tile, work: _Work, steps: int) -> tuple[Lanes, Lanes]:
    """Returns how surely the high shells hold only noise, and how surely fluid is the cause."""
    noise, peak = work.voxels.noise, load(tile.state, PEAK)
    scatter = maximum(plan.least_deviation, load(noise, _SCATTER) / peak)
    sigma = load(noise, _FLOOR) / peak
    empty = _only_noise(terms, tile, sigma)
    fast = load(work.voxels.around, near.OWN_D0) * (2.0 / terms.unit) - 3.0
    fluid = empty * minimum(maximum(fast, 0.0), 1.0)
    _set_prior(plan, terms, work, fluid)
    _keep_baselines(plan, tile, scatter)
    floor = maximum(sigma * sigma if terms.floor else splat(0.0), 1e-100)
    store(tile.state, KNOWN_NOISE, scatter)
    store(tile.state, FLOOR_POWER, floor)
    for _ in range(steps):
        _step(plan, tile, work.prior, scatter * scatter, floor)
    return empty, fluid


@kernel
def _fit_tiles(
    signal: Array,
    coefficients: Array,
    voxels: Voxels,
    plan: Plan,
    terms: Terms,
    spaces: tuple[Tile, _Work, Constraints],
    told: Array,
    strengths: Array,
    results: Results,
) -> None:
    """Improve the coefficients and fill `told`; or, if that has no rows, finish the fit.

    As two kernels, these would take nearly twice as long to compile.
    """
    (tile, work, constraints), last = spaces, len(told) == 0
    for start in range(0, signal.shape[1], LANES):
        if read_signal(signal, start, plan.design, tile, False):
            read_tile(coefficients, start, tile.coefficients)
            read_tile(voxels.around, start, work.voxels.around)
            read_tile(voxels.noise, start, work.voxels.noise)
            read_tile(voxels.heard, start, work.voxels.heard)
            empty, fluid = _improve(plan, terms, tile, work, 1 if last else _FIRST_STEPS)
            if last:
                usual = load(work.voxels.heard, near.NEAR_KURTOSIS)
                bound(tile, constraints, usual, 1.0 - fluid, (work.vector, work.prior))
                fitted = load(tile.state, FAILED) == 0.0
                raise_flag(tile, fitted & (empty > 0.5), FitFlag.ONLY_NOISE)
            else:
                _tell(tile, work.vector)
        else:
            store(work.vector, near.VARIANCE, np.nan)
        if last:
            write_results(plan.design, tile, start, results)
            for row in range(STRENGTHS):
                known = load(tile.state, FAILED) == 0.0
                store(work.vector, row, where(known, load(work.strengths, row), np.nan))
            write_tile(work.vector, start, strengths)
        else:
            write_tile(work.vector, start, told)
            write_coefficients(plan.design, tile, start, coefficients)


class Fitter:
    """The two halves of the fit, between which neighbours compare their results."""

    def __init__(self, plan: Plan, prior: Prior, scheme: Scheme) -> None:
        tiles = Voxels(new_tile(near.ROWS), new_tile(2), new_tile(near.HEARD))
        work = _Work(
            tiles, new_tile(FEATURES), new_system(UNKNOWNS), new_tile(UNKNOWNS), new_tile(STRENGTHS)
        )
        spaces = new_work_space(plan.design), work, new_constraints(BOUNDS)
        self._fixed = plan, _terms_of(prior, scheme), spaces

    def improve(self, signal: Array, coefficients: Array, voxels: Voxels) -> Array:
        """Changes the coefficients, and returns what they tell the neighbours."""
        told, unused = np.empty((near.TOLD, signal.shape[1])), new_results(signal[:, :0], None)
        _fit_tiles(signal, coefficients, voxels, *self._fixed, told, np.empty((0, 0)), unused)
        return told

    def finish(self, signal: Array, coefficients: Array, voxels: Voxels, results: Results) -> Array:
        """Returns the strengths of each voxel's prior."""
        strengths = np.empty((STRENGTHS, signal.shape[1]))
        _fit_tiles(signal, coefficients, voxels, *self._fixed, np.empty((0, 0)), strengths, results)
        return strengths
