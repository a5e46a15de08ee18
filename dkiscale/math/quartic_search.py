"""Where on the sphere a quartic form is most negative.

Here the lanes hold directions, not voxels. The hemisphere is cut into 16 cells; each lane finds
the lowest grid point of one cell, and descends from it by Newton's method.
"""

import math
from functools import cache

import numpy as np

from dkiscale.base.jit import inlined
from dkiscale.base.types import Array
from dkiscale.math.lanes import (
    LANES,
    Lanes,
    any_lane,
    least_lane,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)
from dkiscale.math.sphere import spiral
from dkiscale.math.tensors import W_MULTIPLICITY, quartic_basis
from dkiscale.math.tiles import new_tile

_CELLS, _POINTS = 16, 8
# Two dips can share a cell, and one hide the other. A second grid, cut elsewhere, shows it.
GRIDS = 2
_PASSES = _CELLS // LANES
_ROWS = 18  # for each grid point: its quartic basis, then x, y and z
# No direction is further than this from the grid.
GRID_RADIUS = math.radians(10.9)
# On a great circle a quartic is a trigonometric polynomial of degree 4, so by Bernstein's
# inequality it dips below the grid's least value by at most this share of the grid's range.
_DIP = (1 / math.cos(4 * GRID_RADIUS) - 1) / 2
_LONGEST_STEP = 0.35
_MOST_STEPS = 20
# A descent ends when its next step would gain less than this share of what is at stake.
_PRECISION = 0.01
_HASTE = 0.3  # or less than this share of the deepest dip found

WORK_ROWS = 4 * _PASSES
Vector = tuple[Lanes, Lanes, Lanes]


def grid_directions() -> Array:
    """(cell, point, 3): a spiral, dealt out evenly to the nearest centres that have room."""
    points, centres = spiral(_CELLS * _POINTS), spiral(_CELLS)
    nearness = np.abs(points @ centres.T)
    cells = np.arange(len(points)) % _CELLS
    while True:
        moved = nearness[:, cells] - nearness[np.arange(len(points)), cells][:, None]
        gains = moved + moved.T
        pair = list(np.unravel_index(gains.argmax(), gains.shape))
        if gains.max() < 1e-9:
            return points[np.argsort(cells, kind="stable")].reshape(_CELLS, _POINTS, 3)
        cells[pair] = cells[pair[::-1]]


@cache
def search_grid() -> Array:
    first = grid_directions()
    second = np.roll(first, 1, axis=-1)
    directions = np.concatenate([first, second * np.sign(second[..., 2:])])
    table = np.concatenate([quartic_basis(directions), directions], axis=-1)
    rows = table.reshape(GRIDS * _PASSES, LANES, -1).transpose(0, 2, 1).reshape(-1, LANES)
    grid = new_tile(len(rows))
    grid[: len(rows)] = rows
    return grid


@inlined
def is_definite(xx: float, yy: float, zz: float, xy: float, xz: float, yz: float) -> bool:
    """Whether a quadratic form is positive in every direction, by Sylvester's criterion."""
    minor = xx * yy - xy * xy
    return (
        xx > 0.0 and minor > 0.0 and zz * minor + 2.0 * xy * xz * yz > xx * yz * yz + yy * xz * xz
    )


@inlined
def surely_positive(t: Array) -> bool:
    """A quick proof, which works for most tissue, that a quartic form has no dip.

    On the sphere the form is a constant plus harmonics of degrees 2 and 4, and the last is never
    larger than sqrt(8/35) of its tensor's norm.
    """
    xx, yy, zz = t[0] + t[9] + t[10], t[9] + t[1] + t[11], t[10] + t[11] + t[2]
    xy, xz, yz = t[3] + t[5] + t[14], t[4] + t[13] + t[6], t[12] + t[7] + t[8]
    third = (xx + yy + zz) * (1 / 3)
    xx, yy, zz = xx - third, yy - third, zz - third
    # The constant is 3/5 of `third`, and the second harmonic 6/7 of the form in xx ... yz.
    square = -1.8 * third * third
    square -= 6 / 7 * (xx * xx + yy * yy + zz * zz + 2.0 * (xy * xy + xz * xz + yz * yz))
    for component in range(15):
        square += W_MULTIPLICITY[component] * t[component] * t[component]
    margin = 7 / 6 * (0.6 * third - math.sqrt(8 / 35 * abs(square)))
    return is_definite(xx + margin, yy + margin, zz + margin, xy, xz, yz)


@inlined
def _dot(a: Vector, b: Vector) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _newton_step(t: Array, n: Vector) -> tuple[Lanes, Lanes, Vector]:
    """The form's value at n, what one step is expected to gain, and where that step leads."""
    x, y, z = n
    xx, yy, zz, xy, xz, yz = x * x, y * y, z * z, 2.0 * x * y, 2.0 * x * z, 2.0 * y * z
    # The tensor contracted twice with n.
    axx = t[0] * xx + t[9] * yy + t[10] * zz + t[3] * xy + t[4] * xz + t[12] * yz
    ayy = t[9] * xx + t[1] * yy + t[11] * zz + t[5] * xy + t[13] * xz + t[7] * yz
    azz = t[10] * xx + t[11] * yy + t[2] * zz + t[14] * xy + t[6] * xz + t[8] * yz
    axy = t[3] * xx + t[5] * yy + t[14] * zz + t[9] * xy + t[12] * xz + t[13] * yz
    axz = t[4] * xx + t[13] * yy + t[6] * zz + t[12] * xy + t[10] * xz + t[14] * yz
    ayz = t[12] * xx + t[7] * yy + t[8] * zz + t[13] * xy + t[14] * xz + t[11] * yz
    ax, ay, az = (axx, axy, axz), (axy, ayy, ayz), (axz, ayz, azz)
    an = (_dot(ax, n), _dot(ay, n), _dot(az, n))
    value = _dot(an, n)

    # Tangents: x and y under the rotation that takes z to n. Every start has z > 0, and no
    # descent strays near -z.
    k = -1.0 / (1.0 + z)
    u, v = (1.0 + k * xx, 0.5 * k * xy, -x), (0.5 * k * xy, 1.0 + k * yy, -y)
    au = (_dot(ax, u), _dot(ay, u), _dot(az, u))
    # A quarter of the gradient and of the Hessian on the sphere.
    gu, gv = _dot(an, u), _dot(an, v)
    huu, huv = 3.0 * _dot(au, u) - value, 3.0 * _dot(au, v)
    hvv = 3.0 * (axx + ayy + azz) - 5.0 * value - huu

    # Raising the least curvature in step with the slope makes each step short and downhill.
    least = 0.5 * (huu + hvv - sqrt((huu - hvv) * (huu - hvv) + 4.0 * huv * huv))
    shift = maximum((abs(gu) + abs(gv)) * (1.0 / _LONGEST_STEP) + 1e-12 - least, 0.0)
    huu, hvv = huu + shift, hvv + shift
    inverse = 1.0 / (huu * hvv - huv * huv)
    du, dv = (huv * gv - hvv * gu) * inverse, (huv * gu - huu * gv) * inverse
    x, y, z = x + du * u[0] + dv * v[0], y + du * u[1] + dv * v[1], z + du * u[2] + dv * v[2]
    scale = where(z < 0.0, -1.0, 1.0) / sqrt(1.0 + du * du + dv * dv)
    return value, -2.0 * (gu * du + gv * dv), (x * scale, y * scale, z * scale)


@inlined
def _scan_grid(t: Array, grid: Array, which: int, work: Array) -> tuple[float, float]:
    """Note each cell's least value and its direction. Returns the grid's least and greatest."""
    lowest, highest = splat(np.inf), splat(-np.inf)
    for part in range(_PASSES):
        least, x, y, z = splat(np.inf), splat(0.0), splat(0.0), splat(1.0)
        for point in range(_POINTS):
            row = ((which * _PASSES + part) * _POINTS + point) * _ROWS
            value = t[0] * load(grid, row)
            for component in range(1, 15):
                value += t[component] * load(grid, row + component)
            lower = value < least
            least, highest = minimum(value, least), maximum(value, highest)
            x = where(lower, load(grid, row + 15), x)
            y = where(lower, load(grid, row + 16), y)
            z = where(lower, load(grid, row + 17), z)
        store(work, 4 * part, least)
        store(work, 4 * part + 1, x)
        store(work, 4 * part + 2, y)
        store(work, 4 * part + 3, z)
        lowest = minimum(least, lowest)
    return least_lane(lowest), -least_lane(-highest)


@inlined
def find_dip(
    t: Array, tolerance: float, grid: Array, which: int, work: Array
) -> tuple[float, float, float, float]:
    """The value and unit direction of the deepest dip of the form with 15 components `t`.

    The value is 0 if the form nowhere falls below -tolerance. `which` chooses one of the GRIDS, and
    `work` is a tile of WORK_ROWS rows.
    """
    lowest, highest = _scan_grid(t, grid, which, work)
    reach = _DIP * (highest - lowest)
    found = (0.0, 0.0, 0.0, 1.0)
    if not lowest - reach < -tolerance:
        return found
    depth = -tolerance
    for part in range(_PASSES):
        row = 4 * part
        best = n = (load(work, row + 1), load(work, row + 2), load(work, row + 3))
        least = load(work, row)
        hopeful = least - reach < min(lowest, -tolerance)
        for _ in range(_MOST_STEPS):
            value, gain, following = _newton_step(t, n)
            lower = value < least
            least = minimum(value, least)
            best = (
                where(lower, n[0], best[0]),
                where(lower, n[1], best[1]),
                where(lower, n[2], best[2]),
            )
            lowest = min(lowest, least_lane(least))
            # Far below zero any nearby direction makes a good constraint, so haste is safe.
            hopeful &= gain > _PRECISION * (abs(value) + tolerance) - _HASTE * min(lowest, 0.0)
            if not any_lane(hopeful):
                break
            n = following
        if least_lane(least) < depth:
            depth = least_lane(least)
            store(work, row, least)
            for axis in range(3):
                store(work, row + 1 + axis, best[axis])
            for lane in range(LANES):
                if work[row, lane] == depth:
                    found = (depth, work[row + 1, lane], work[row + 2, lane], work[row + 3, lane])
    return found
