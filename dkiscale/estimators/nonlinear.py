"""Least squares on the signal itself, by Levenberg and Marquardt's method."""

import math

import numpy as np

from dkiscale.base.jit import helper, kernel
from dkiscale.base.types import Array
from dkiscale.estimators.design import FIRST_V, Design, design_for
from dkiscale.estimators.results import Results, new_results, write_results
from dkiscale.estimators.runaway import dives_under_noise, give_up, has_wild_kurtosis
from dkiscale.estimators.solver import (
    DROPPED,
    FAILED,
    MISSING,
    PEAK,
    Tile,
    fail,
    form_equations,
    new_work_space,
    predict,
    read_samples,
    solve,
    solve_unweighted,
    weigh_by_predicted,
)
from dkiscale.math.cholesky import back_substitute, factorise, row_start
from dkiscale.math.elementary import exp
from dkiscale.math.lanes import (
    LANES,
    Lanes,
    any_lane,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)
from dkiscale.math.scheme import Scheme
from dkiscale.math.tiles import new_tile, read_tile

_MOST_STEPS = 100
_FIRST_DAMPING = 1e-6
# The fit has converged when a step promises less than this share of the sum of squares.
_RELATIVE_GAIN = 1e-11
_ROUNDING = 1e-26
# Squares of signals between e^-150 and e^150 of the peak neither overflow nor become subnormal.
_LOG_RANGE = 150.0


def noise_floor(sigma: Array | None, voxels: int) -> Array:
    """(1, voxel): the mean magnitude of noise alone. NaN where sigma is no noise level."""
    if sigma is None:
        return np.zeros((1, voxels))
    return np.where(sigma >= 0, sigma.astype(np.float64), np.nan)[None] * math.sqrt(math.pi / 2)


@helper
def _linearise(design: Design, tile: Tile, floor: Lanes) -> Lanes:
    """The sum of squares. Sets the weights and weighted data of a Gauss-Newton step."""
    predict(design, tile)
    cost = splat(0.0)
    for volume in range(design.volumes):
        model = exp(minimum(_LOG_RANGE, maximum(-_LOG_RANGE, load(tile.predicted, volume))))
        fitted = sqrt(model * model + floor * floor)
        finite = load(tile.finite, volume)
        slope, error = (
            finite * model * (model / fitted),
            finite * (load(tile.signal, volume) - fitted),
        )
        store(tile.weights, volume, slope * slope)
        store(tile.scratch, volume, slope * error)
        cost += error * error
    return cost


@helper
def _damped_step(design: Design, tile: Tile, damping: Lanes) -> Lanes:
    """Put a step in the coefficients, and return the gain it promises: inf if there is none."""
    form_equations(design, tile, tile.weights)
    for unknown in range(design.unknowns):
        diagonal = row_start(unknown) + unknown
        store(tile.system, diagonal, load(tile.system, diagonal) * (1.0 + damping))
    sound = factorise(tile.system, design.unknowns)
    back_substitute(tile.system, design.unknowns, tile.coefficients)
    gain = splat(0.0)
    for unknown in range(design.unknowns):
        part = load(tile.system, row_start(design.unknowns) + unknown)
        gain += part * part
    return where(sound, gain, np.inf)


@helper
def fit_signal(
    design: Design, tile: Tile, first_v: int, floors: Array, start: int, best: Array
) -> None:
    """Fit sqrt(model^2 + floor^2) to every finite sample, starting from `wls`.

    The coefficients of V start at `first_v`, and `best` is a tile as large as all of them. A lane
    that has converged stays as it is, however long the others take. One that runs away fails.
    """
    read_tile(floors, start, best)
    floor = load(best, 0) / load(tile.state, PEAK)
    fail(tile, ~(floor < np.inf))
    solve_unweighted(design, tile)
    weigh_by_predicted(design, tile)
    solve(design, tile, tile.weights)
    for unknown in range(design.unknowns):
        store(best, unknown, load(tile.coefficients, unknown))

    running, damping = load(tile.state, FAILED) == 0.0, splat(_FIRST_DAMPING)
    cost = _linearise(design, tile, floor)
    for _ in range(_MOST_STEPS):
        gain = _damped_step(design, tile, damping)
        for unknown in range(design.unknowns):
            trial = load(best, unknown) + load(tile.coefficients, unknown)
            store(
                tile.coefficients,
                unknown,
                where(running & (gain < np.inf), trial, load(best, unknown)),
            )
        new_cost = _linearise(design, tile, floor)
        better = running & (new_cost < cost)
        for unknown in range(design.unknowns):
            store(
                best, unknown, where(better, load(tile.coefficients, unknown), load(best, unknown))
            )
            store(tile.coefficients, unknown, load(best, unknown))
        running &= ~(gain <= _RELATIVE_GAIN * cost + _ROUNDING)
        # Damping rises whenever a step falls well short of its promise, which stops zigzags.
        damping *= where(cost - new_cost > 0.25 * gain, 0.2, 8.0)
        cost = where(better, new_cost, cost)
        if not any_lane(running):
            break
        if any_lane(running & ~better):
            _linearise(design, tile, floor)
    noise = maximum(floor, sqrt(cost / design.volumes))
    give_up(tile, running | dives_under_noise(design, tile, first_v, noise, best))


@kernel
def _fit_tiles(
    signal: Array, floors: Array, design: Design, tile: Tile, best: Array, results: Results
) -> None:
    for start in range(0, signal.shape[1], LANES):
        if read_samples(signal, start, design, tile, False):
            fit_signal(design, tile, FIRST_V, floors, start, best)
            give_up(tile, has_wild_kurtosis(tile))
        store(tile.state, DROPPED, load(tile.state, MISSING))
        write_results(design, tile, start, results)


def fit(
    signal: Array, scheme: Scheme, slices: Array | None = None, sigma: Array | None = None
) -> dict[str, Array]:
    design, results = design_for(scheme), new_results(signal, slices)
    floors, best = noise_floor(sigma, signal.shape[1]), new_tile(design.unknowns)
    _fit_tiles(signal, floors, design, new_work_space(design), best, results)
    return results.by_name()
