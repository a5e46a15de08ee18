"""The constrained fit of Tabesh et al., whose signal falls all the way to the largest b."""

from dkiscale.base.flags import FitFlag
from dkiscale.base.jit import kernel
from dkiscale.base.types import Array
from dkiscale.estimators.constraints import Bound, Constraints, constrain, new_constraints
from dkiscale.estimators.design import Design, design_for
from dkiscale.estimators.results import Results, new_results, write_results
from dkiscale.estimators.solver import (
    Tile,
    new_work_space,
    read_samples,
    solve,
    weigh_by_measured,
    weigh_by_predicted,
)
from dkiscale.math.lanes import LANES
from dkiscale.math.scheme import Scheme

_SOLVES = 3
_BOUNDS = (
    Bound(FitFlag.LOWER_KURTOSIS_BOUND, v=1.0),
    Bound(FitFlag.UPPER_KURTOSIS_BOUND, v=-1.0, d=3.0),
)


@kernel
def _fit_tiles(
    signal: Array, design: Design, tile: Tile, constraints: Constraints, results: Results
) -> None:
    for start in range(0, signal.shape[1], LANES):
        if read_samples(signal, start, design, tile, True):
            weigh_by_measured(design, tile)
            for count in range(_SOLVES):
                if count:
                    weigh_by_predicted(design, tile)
                solve(design, tile, tile.weights)
                constrain(tile, constraints)
        write_results(design, tile, start, results)


def fit(signal: Array, scheme: Scheme, slices: Array | None = None) -> dict[str, Array]:
    design, results = design_for(scheme), new_results(signal, slices)
    _fit_tiles(signal, design, new_work_space(design), new_constraints(_BOUNDS), results)
    return results.by_name()
