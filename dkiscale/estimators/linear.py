"""The linear estimators, which differ only in how they weight the log signal."""

from functools import partial

from dkiscale.base.jit import kernel
from dkiscale.base.types import Array
from dkiscale.estimators.design import Design, design_for
from dkiscale.estimators.results import Results, new_results, write_results
from dkiscale.estimators.solver import (
    Tile,
    new_work_space,
    read_samples,
    solve,
    solve_unweighted,
    weigh_by_measured,
    weigh_by_predicted,
)
from dkiscale.math.lanes import LANES
from dkiscale.math.scheme import Scheme


@kernel
def _fit_tiles(
    signal: Array,
    design: Design,
    tile: Tile,
    measured: bool,
    reweightings: int,
    floor: bool,
    results: Results,
) -> None:
    for start in range(0, signal.shape[1], LANES):
        if read_samples(signal, start, design, tile, floor):
            if measured:
                weigh_by_measured(design, tile)
                solve(design, tile, tile.weights)
            else:
                solve_unweighted(design, tile)
            for _ in range(reweightings):
                weigh_by_predicted(design, tile)
                solve(design, tile, tile.weights)
        write_results(design, tile, start, results)


def _fit(
    signal: Array,
    scheme: Scheme,
    slices: Array | None = None,
    *,
    measured: bool,
    reweightings: int,
    floor: bool = False,
) -> dict[str, Array]:
    """Solve once, unweighted or by the measured signal, then reweight by the predicted one."""
    design, results = design_for(scheme), new_results(signal, slices)
    _fit_tiles(signal, design, new_work_space(design), measured, reweightings, floor, results)
    return results.by_name()


ols = partial(_fit, measured=False, reweightings=0)
wls = partial(_fit, measured=False, reweightings=1)
wls_measured = partial(_fit, measured=True, reweightings=0)
iwls = partial(_fit, measured=True, reweightings=2, floor=True)
