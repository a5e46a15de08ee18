"""The iteratively reweighted fit of Liu, Wei, Jiang and Yu (2010)."""

from dkiscale.base.flags import FitFlag
from dkiscale.base.jit import helper, kernel
from dkiscale.base.types import Array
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
    solve_unweighted,
)
from dkiscale.math.elementary import exp
from dkiscale.math.lanes import LANES, load, maximum, splat, store
from dkiscale.math.scheme import Scheme

_REWEIGHTINGS = 3
_LEAST_VARIANCE = 1e-14  # of rounding to float32

# The paper's fallback minimises the last weighted sum over positive-semidefinite D. That is the
# bound D(n) >= 0, and its minimiser is already the best fit in its own eigenframe.
_SEMIDEFINITE = (Bound(FitFlag.DIRECTIONAL_DIFFUSIVITY_BOUND, d=1.0),)
_TOLERANCE = 1e-10


@helper
def _weigh_by_residual(design: Design, tile: Tile) -> None:
    predict(design, tile)
    total = squares = splat(0.0)
    for volume in range(design.volumes):
        residual = load(tile.log_signal, volume) - load(tile.predicted, volume)
        residual *= load(tile.usable, volume)
        store(tile.predicted, volume, residual)
        total += residual
        squares += residual * residual
    samples = design.volumes - load(tile.state, DROPPED)
    rate = -0.5 / maximum((squares - total * total / samples) / samples, _LEAST_VARIANCE)
    for volume in range(design.volumes):
        residual = load(tile.predicted, volume)
        store(tile.weights, volume, load(tile.usable, volume) * exp(rate * residual * residual))


@kernel
def _fit_tiles(
    signal: Array, design: Design, tile: Tile, constraints: Constraints, results: Results
) -> None:
    for start in range(0, signal.shape[1], LANES):
        if read_samples(signal, start, design, tile, False):
            solve_unweighted(design, tile)
            for _ in range(_REWEIGHTINGS):
                _weigh_by_residual(design, tile)
                solve(design, tile, tile.weights)
            constrain(tile, constraints)
        write_results(design, tile, start, results)


def fit(signal: Array, scheme: Scheme, slices: Array | None = None) -> dict[str, Array]:
    design, results = design_for(scheme), new_results(signal, slices)
    constraints = new_constraints(_SEMIDEFINITE, _TOLERANCE)
    _fit_tiles(signal, design, new_work_space(design), constraints, results)
    return results.by_name()
