"""The fits that down-weight outliers by their distance from the model, in robust deviations."""

from functools import partial

import numpy as np

from dkiscale.base.flags import FitFlag
from dkiscale.base.jit import helper, kernel
from dkiscale.base.types import Array
from dkiscale.estimators.baselines import Baselines, baselines_of, dropped_out, typical_baseline
from dkiscale.estimators.constraints import Bound, Constraints, constrain, new_constraints
from dkiscale.estimators.design import Design, design_for
from dkiscale.estimators.results import Results, new_results, write_results
from dkiscale.estimators.solver import (
    DROPPED,
    Tile,
    new_work_space,
    predict,
    read_samples,
    solve,
    weigh_by_measured,
)
from dkiscale.math.elementary import exp
from dkiscale.math.lanes import LANES, Lanes, load, maximum, sqrt, store, where
from dkiscale.math.median import median
from dkiscale.math.scheme import Scheme

_REWEIGHTINGS = 4
_MEDIAN_TO_DEVIATION = 1.4826
_LEAST_FACTOR = 1e-6
OUTLIER_DEVIATIONS = 4.0
# Rounding to float32 leaves smaller residuals than this, so a noise-free voxel has no outliers.
_LEAST_DEVIATION = 1e-7

# The usual upper bound, 3 D(n), would bind in much of a healthy brain. This one says only that
# the signal never rises above S0.
BOUNDS = (
    Bound(FitFlag.LOWER_KURTOSIS_BOUND, v=1.0),
    Bound(FitFlag.UPPER_KURTOSIS_BOUND, v=-1.0, d=6.0),
    Bound(FitFlag.DIRECTIONAL_DIFFUSIVITY_BOUND, d=1.0, md=-0.05),
    Bound(FitFlag.MEAN_DIFFUSIVITY_BOUND, md=1.0, least=0.01),
)


@helper
def _weigh_robustly(design: Design, tile: Tile) -> Lanes:
    """Weights of the squared predicted signal, times a factor that falls with the residual.

    Returns the residuals' robust deviation.
    """
    predict(design, tile)
    errors = tile.predicted
    for volume in range(design.volumes):
        usable, predicted = load(tile.usable, volume), load(tile.predicted, volume)
        signal = usable * exp(predicted)
        error = abs(signal * (load(tile.log_signal, volume) - predicted))
        store(tile.weights, volume, signal * signal)
        store(errors, volume, error)
        store(tile.scratch, volume, where(usable > 0.0, error, np.inf))

    samples = design.volumes - load(tile.state, DROPPED)
    typical = median(tile.scratch, design.volumes, samples)
    deviation = _MEDIAN_TO_DEVIATION * sqrt(samples / (samples - design.unknowns)) * typical
    deviation = where(samples > design.unknowns, maximum(deviation, _LEAST_DEVIATION), np.inf)
    rate = -1.0 / (8.0 * deviation * deviation)
    for volume in range(design.volumes):
        error = load(errors, volume)
        store(tile.outlying, volume, where(error > OUTLIER_DEVIATIONS * deviation, 1.0, 0.0))
        if not design.baselines[volume]:
            factor = maximum(exp(rate * error * error), _LEAST_FACTOR)
            store(tile.weights, volume, load(tile.weights, volume) * factor)
    return deviation


@helper
def _reject_dropouts(
    baselines: Baselines, tile: Tile, level: tuple[Lanes, Lanes], deviation: Lanes
) -> None:
    for volume in baselines.volumes:
        lost = dropped_out(baselines, tile, volume, level, deviation)
        store(tile.weights, volume, load(tile.weights, volume) * where(lost, _LEAST_FACTOR, 1.0))
        store(tile.outlying, volume, where(lost, 1.0, load(tile.outlying, volume)))


@helper
def solve_robustly(design: Design, tile: Tile, baselines: Baselines) -> None:
    level = typical_baseline(baselines, tile)
    weigh_by_measured(design, tile)
    solve(design, tile, tile.weights)
    for _ in range(_REWEIGHTINGS):
        deviation = _weigh_robustly(design, tile)
        _reject_dropouts(baselines, tile, level, deviation)
        solve(design, tile, tile.weights)


@kernel
def _fit_tiles(
    signal: Array,
    design: Design,
    tile: Tile,
    baselines: Baselines,
    constraints: Constraints,
    results: Results,
) -> None:
    for start in range(0, signal.shape[1], LANES):
        if read_samples(signal, start, design, tile, False):
            solve_robustly(design, tile, baselines)
            constrain(tile, constraints)
        write_results(design, tile, start, results)


def _fit(
    signal: Array, scheme: Scheme, slices: Array | None = None, *, bounds: tuple[Bound, ...]
) -> dict[str, Array]:
    design, results = design_for(scheme), new_results(signal, slices)
    constraints = new_constraints(bounds)
    tile, baselines = new_work_space(design), baselines_of(scheme)
    _fit_tiles(signal, design, tile, baselines, constraints, results)
    return results.by_name()


robust = partial(_fit, bounds=())
constrained = partial(_fit, bounds=BOUNDS)
