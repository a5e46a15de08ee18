"""Cholesky solution of one small symmetric system in each lane.

A system of order n lives in one tile, as the packed rows of its lower triangle followed by
the right-hand side: row i starts at `row_start(i)`, and the right-hand side is row n.
"""

from dkiscale.base.jit import helper, inlined
from dkiscale.base.types import Array
from dkiscale.math.lanes import Lanes, Mask, load, splat, sqrt, store
from dkiscale.math.tiles import new_tile

# A pivot this far below its diagonal entry is rounding error: the matrix is singular.
_LEAST_PIVOT = 1e-13


def new_system(order: int) -> Array:
    # `factorise` works on three rows at once, so it may run two rows past the end.
    return new_tile((order + 3) * (order + 4) // 2)


@inlined
def row_start(row: int) -> int:
    return (row * (row + 1)) >> 1


@helper
def factorise(system: Array, order: int) -> Mask:
    """Replace the matrix by L, and the right-hand side r by L^-1 r. Returns the sound lanes.

    The diagonal holds the reciprocals of L's.
    """
    sound = splat(0.0) < 1.0
    for column in range(order):
        top = row_start(column)
        diagonal = pivot = load(system, top + column)
        for k in range(column):
            pivot -= load(system, top + k) * load(system, top + k)
        sound &= pivot > _LEAST_PIVOT * diagonal
        inverse = 1.0 / sqrt(pivot)
        store(system, top + column, inverse)
        for row in range(column + 1, order + 1, 3):
            first = row_start(row)
            second = first + row + 1
            third = second + row + 2
            sum1 = load(system, first + column)
            sum2 = load(system, second + column)
            sum3 = load(system, third + column)
            for k in range(column):
                shared = load(system, top + k)
                sum1 -= shared * load(system, first + k)
                sum2 -= shared * load(system, second + k)
                sum3 -= shared * load(system, third + k)
            store(system, first + column, sum1 * inverse)
            store(system, second + column, sum2 * inverse)
            store(system, third + column, sum3 * inverse)
    return sound


@helper
def back_substitute(system: Array, order: int, solution: Array) -> None:
    """Finish the solve that `factorise` began, leaving the system as it is."""
    side = row_start(order)
    for row in range(order):
        store(solution, row, load(system, side + row))
    for row in range(order - 1, -1, -1):
        top = row_start(row)
        value = load(solution, row) * load(system, top + row)
        store(solution, row, value)
        for k in range(row):
            store(solution, k, load(solution, k) - value * load(system, top + k))


@helper
def inverse_form(system: Array, order: int, vector: Array) -> Lanes:
    """v' A^-1 v, from the factor that `factorise` left. Replaces v by L^-1 v."""
    total = splat(0.0)
    for row in range(order):
        top = row_start(row)
        value = load(vector, row)
        for k in range(row):
            value -= load(system, top + k) * load(vector, k)
        value *= load(system, top + row)
        store(vector, row, value)
        total += value * value
    return total
