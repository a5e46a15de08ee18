"""The diffusion tensor alone, for scans that cannot give kurtosis."""

from functools import lru_cache

from dkiscale.base.jit import helper, kernel
from dkiscale.base.types import Array
from dkiscale.estimators.baselines import Baselines, baselines_of
from dkiscale.estimators.constraints import Constraints, constrain, new_constraints
from dkiscale.estimators.design import (
    FIRST_V,
    UNKNOWNS,
    Design,
    design_for,
    design_matrix,
    design_of,
)
from dkiscale.estimators.results import Results, new_results, write_results
from dkiscale.estimators.robust import BOUNDS, solve_robustly
from dkiscale.estimators.solver import Tile, new_work_space, read_samples
from dkiscale.math.cholesky import row_start
from dkiscale.math.lanes import LANES, store
from dkiscale.math.scheme import Scheme

_BOUNDS = tuple(bound for bound in BOUNDS if not bound.v)


@lru_cache(maxsize=8)
def _design(scheme: Scheme) -> Design:
    return design_of(design_matrix(scheme)[:, :FIRST_V], scheme)._replace(least_shells=2)


@helper
def _add_zero_kurtosis(tile: Tile) -> None:
    """Extend the solution to 22 unknowns, of which the new ones are tied to no other."""
    for row in range(FIRST_V, UNKNOWNS):
        store(tile.coefficients, row, 0.0)
        for column in range(row + 1):
            store(tile.system, row_start(row) + column, 1.0 if column == row else 0.0)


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
            _add_zero_kurtosis(tile)
            constrain(tile, constraints)
        write_results(design, tile, start, results)


def fit(signal: Array, scheme: Scheme, slices: Array | None = None) -> dict[str, Array]:
    design, results = _design(scheme), new_results(signal, slices)
    constraints = new_constraints(_BOUNDS)
    tile = new_work_space(design_for(scheme))
    _fit_tiles(signal, design, tile, baselines_of(scheme), constraints, results)
    return results.by_name()
