"""Bounds on D(n) and V(n) that hold on the whole sphere.

A bound is a quartic form in n that must nowhere be negative. After a plain solve, the direction
in which one is broken worst is added as a linear constraint, until none is broken.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dkiscale.base.flags import FitFlag
from dkiscale.base.jit import helper, inlined
from dkiscale.base.types import Array
from dkiscale.estimators.design import FIRST_D, FIRST_V, UNKNOWNS
from dkiscale.estimators.solver import FAILED, Tile
from dkiscale.math.active_set import (
    NORMAL,
    SOLUTION,
    ActiveSet,
    impose,
    new_active_set,
    take_factor,
)
from dkiscale.math.lanes import LANES
from dkiscale.math.quartic_search import (
    GRIDS,
    WORK_ROWS,
    find_dip,
    is_definite,
    search_grid,
    surely_positive,
)
from dkiscale.math.tensors import D_AXES, D_MULTIPLICITY, W_AXES, W_MULTIPLICITY
from dkiscale.math.tiles import new_tile

_MOST_DIRECTIONS = 300


class Bound(NamedTuple):
    """v V(n) + d D(n) + md MD >= least for every n, with b_max scaled to 1."""

    flag: FitFlag
    v: float = 0.0
    d: float = 0.0
    md: float = 0.0
    least: float = 0.0


_FLAG, _V, _D, _MD, _LEAST = range(5)


class Constraints(NamedTuple):
    bounds: Array
    tolerance: float
    active: ActiveSet
    grid: Array
    work: Array
    form: Array


def new_constraints(bounds: Sequence[Bound], tolerance: float = 1e-4) -> Constraints:
    table = np.array(bounds, np.float64).reshape(-1, len(Bound._fields))
    return Constraints(
        table, tolerance, new_active_set(), search_grid(), new_tile(WORK_ROWS), np.zeros(15)
    )


@inlined
def _write_form(vectors: Array, bounds: Array, bound: int, form: Array) -> bool:
    """Write a bound as a quartic tensor, and say whether it might be broken."""
    x, d, v = vectors[SOLUTION], bounds[bound, _D], bounds[bound, _V]
    constant = bounds[bound, _MD] * (x[1] + x[2] + x[3]) * (1 / 3) - bounds[bound, _LEAST]
    xx, yy, zz = d * x[1] + constant, d * x[2] + constant, d * x[3] + constant
    xy, xz, yz = d * x[4], d * x[5], d * x[6]
    if v == 0.0 and is_definite(xx, yy, zz, xy, xz, yz):
        return False
    # The quadratic part times |n|^2.
    form[0], form[1], form[2] = xx, yy, zz
    form[3] = form[5] = 0.5 * xy
    form[4] = form[6] = 0.5 * xz
    form[7] = form[8] = 0.5 * yz
    form[9], form[10], form[11] = (xx + yy) * (1 / 6), (xx + zz) * (1 / 6), (yy + zz) * (1 / 6)
    form[12], form[13], form[14] = yz * (1 / 6), xz * (1 / 6), xy * (1 / 6)
    for component in range(15):
        form[component] += v * x[FIRST_V + component]
    return not surely_positive(form)


@inlined
def _write_normal(vectors: Array, bounds: Array, bound: int, n: tuple[float, float, float]) -> None:
    """The bound along n, as a row that multiplies the coefficients."""
    vectors[NORMAL, 0] = 0.0
    for c in range(6):
        along = bounds[bound, _D] * D_MULTIPLICITY[c] * n[D_AXES[c, 0]] * n[D_AXES[c, 1]]
        vectors[NORMAL, FIRST_D + c] = along + (bounds[bound, _MD] / 3 if c < 3 else 0.0)
    for c in range(15):
        product = n[W_AXES[c, 0]] * n[W_AXES[c, 1]] * n[W_AXES[c, 2]] * n[W_AXES[c, 3]]
        vectors[NORMAL, FIRST_V + c] = bounds[bound, _V] * W_MULTIPLICITY[c] * product


@inlined
def _constrain_voxel(constraints: Constraints, system: Array, lane: int) -> int:
    """Move the solution within the bounds. Returns the flags to raise."""
    bounds, tolerance, active, grid, work, form = constraints
    flags = count = added = bound = satisfied = 0
    # A fit held at several points has several dips of nearly one depth, so it gets every grid.
    while satisfied < len(bounds) * (GRIDS if count > 1 else 1):
        which = int(satisfied >= len(bounds))
        satisfied += 1
        if _write_form(active.vectors, bounds, bound, form):
            value, x, y, z = find_dip(form, tolerance, grid, which, work)
            if value < 0.0:
                if added == 0:
                    take_factor(active.vectors, system, lane)
                _write_normal(active.vectors, bounds, bound, (x, y, z))
                count = impose(active, count, -value, int(bounds[bound, _FLAG]))
                added, satisfied = added + 1, 0
                if count < 0 or added == _MOST_DIRECTIONS:
                    flags = FitFlag.NOT_CONVERGED.value
                    break
        # Taking turns matters: settling one bound before the next can take hundreds of steps.
        bound = bound + 1 if bound + 1 < len(bounds) else 0
    for index in range(count):
        flags |= active.labels[index]
    return flags


@helper
def constrain(tile: Tile, constraints: Constraints) -> None:
    """Turn the result of `solve` into the best fit within the bounds, and flag those it meets.

    A voxel already within them is left exactly as it is.
    """
    vectors, coefficients = constraints.active.vectors, tile.coefficients
    for lane in range(LANES):
        if tile.state[FAILED, lane] == 0.0:
            for unknown in range(UNKNOWNS):
                vectors[SOLUTION, unknown] = coefficients[unknown, lane]
            tile.flags[lane] = _constrain_voxel(constraints, tile.system, lane)
            for unknown in range(UNKNOWNS):
                coefficients[unknown, lane] = vectors[SOLUTION, unknown]


@helper
def constrain_above(tile: Tile, constraints: Constraints, margins: Array) -> None:
    """As `constrain`, with the least value of the first bound taken from row 0 of `margins`.

    A lane whose margin is negative is left alone.
    """
    vectors, coefficients = constraints.active.vectors, tile.coefficients
    for lane in range(LANES):
        if tile.state[FAILED, lane] == 0.0 and margins[0, lane] >= 0.0:
            constraints.bounds[0, _LEAST] = margins[0, lane]
            for unknown in range(UNKNOWNS):
                vectors[SOLUTION, unknown] = coefficients[unknown, lane]
            tile.flags[lane] = _constrain_voxel(constraints, tile.system, lane)
            for unknown in range(UNKNOWNS):
                coefficients[unknown, lane] = vectors[SOLUTION, unknown]
