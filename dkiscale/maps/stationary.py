"""Every stationary point of a quartic form T on the sphere, by elimination.

On the meridian at azimuth p, T(r cos p, r sin p, z) = sum_k a_k(p) r^k z^(4-k). Its slope across
the meridian is a cubic in (r, z), and its slope along it a quartic. Their resultant, a form of
degree 13 in (cos p, sin p), is zero on just those meridians that hold a stationary point.
Newton's method then polishes each point on the sphere itself.
"""

import math
from typing import NamedTuple

import numpy as np

from dkiscale.base.jit import helper
from dkiscale.base.types import Array
from dkiscale.math.quartics import Form, Vector, dot, expand, newton_step, scaled
from dkiscale.math.roots import roots_on_circle

MOST_POINTS = 13
# The columns of a row of `points`, after x, y and z.
VALUE, INDEX, LEAST_CURVATURE = 3, 4, 5

_AZIMUTHS = np.arange(MOST_POINTS + 1) * np.pi / (MOST_POINTS + 1)
_COSINES, _SINES = np.cos(_AZIMUTHS), np.sin(_AZIMUTHS)
_POWERS = np.arange(MOST_POINTS + 1)
_INTERPOLATE = np.linalg.inv(_COSINES[:, None] ** _POWERS[::-1] * _SINES[:, None] ** _POWERS)

# For a form of about unit size.
_SEED_SLOPE, _STATIONARY_SLOPE, _SAME_POINT = 1e-2, 1e-11, 1 - 1e-11
_NEWTON_STEPS = 12


class Buffers(NamedTuple):
    across: Array
    along: Array
    sylvester: Array
    resultant: Array
    roots: Array
    azimuths: Array
    elevations: Array


def new_workspace() -> Buffers:
    shapes = (4,), (5,), (7, 7), (14,), (3, 14), (26, 2), (8, 2)
    return Buffers(*(np.zeros(shape) for shape in shapes))


@helper
def _slopes(form: Form, c: float, s: float, across: Array, along: Array) -> None:
    """The two slopes on one meridian, as coefficients of rising powers of r."""
    xxxx, yyyy, zzzz, xxxy, xxxz, xyyy, xzzz, yyyz, yzzz, xxyy, xxzz, yyzz, xxyz, xyyz, xyzz = form
    cc, cs, ss = c * c, c * s, s * s
    # The gradient of each a_k in the equator's plane, divided by k.
    x1, y1 = 4 * xzzz, 4 * yzzz
    x2, y2 = 6 * (xxzz * c + xyzz * s), 6 * (xyzz * c + yyzz * s)
    x3 = 4 * (xxxz * cc + 2 * xxyz * cs + xyyz * ss)
    y3 = 4 * (xxyz * cc + 2 * xyyz * cs + yyyz * ss)
    x4 = cc * (xxxx * c + 3 * xxxy * s) + ss * (3 * xxyy * c + xyyy * s)
    y4 = cc * (xxxy * c + 3 * xxyy * s) + ss * (3 * xyyy * c + yyyy * s)
    a1, a2, a3, a4 = c * x1 + s * y1, c * x2 + s * y2, c * x3 + s * y3, c * x4 + s * y4
    across[0], across[1] = c * y1 - s * x1, 2 * (c * y2 - s * x2)
    across[2], across[3] = 3 * (c * y3 - s * x3), 4 * (c * y4 - s * x4)
    along[0], along[1], along[2] = a1, 2 * a2 - 4 * zzzz, 3 * (a3 - a1)
    along[3], along[4] = 4 * a4 - 2 * a2, -a3


@helper
def _resultant(cubic: Array, quartic: Array, matrix: Array) -> float:
    """The determinant of Sylvester's matrix, by elimination with row pivoting."""
    for column in range(7):
        for row in range(4):
            matrix[row, column] = cubic[column - row] if 0 <= column - row < 4 else 0.0
        for row in range(3):
            matrix[4 + row, column] = quartic[column - row] if 0 <= column - row < 5 else 0.0
    determinant = 1.0
    for step in range(7):
        pivot = step
        for row in range(step + 1, 7):
            if abs(matrix[row, step]) > abs(matrix[pivot, step]):
                pivot = row
        for column in range(step, 7):
            upper, lower = matrix[step, column], matrix[pivot, column]
            matrix[step, column], matrix[pivot, column] = lower, upper
        determinant *= matrix[step, step] if pivot == step else -matrix[step, step]
        if determinant == 0:
            break
        for row in range(step + 1, 7):
            factor = matrix[row, step] / matrix[step, step]
            for column in range(step + 1, 7):
                matrix[row, column] -= factor * matrix[step, column]
    return determinant


@helper
def _add_point(form: Form, n: Vector, points: Array, count: int) -> int:
    """Polish a seed, and list it if it leads to a new stationary point. Returns the new count."""
    for _ in range(_NEWTON_STEPS):
        near = expand(form, n, math.copysign(1.0, n[2]))
        slope = abs(near.ga) + abs(near.gb)
        if not _STATIONARY_SLOPE < slope < _SEED_SLOPE:
            break
        n = newton_step(n, near, 0.0)
        n = scaled(n, 1.0 / math.sqrt(dot(n, n)))
    if not slope <= _STATIONARY_SLOPE or count == len(points):
        return count
    for known in range(count):
        if abs(dot(n, (points[known, 0], points[known, 1], points[known, 2]))) > _SAME_POINT:
            return count
    middle = abs(near.haa + near.hbb) / 2
    spread = math.sqrt((near.haa - near.hbb) ** 2 / 4 + near.hab**2)
    points[count, 0], points[count, 1], points[count, 2] = n
    points[count, VALUE] = near.value
    points[count, INDEX] = 1.0 if middle > spread else -1.0
    points[count, LEAST_CURVATURE] = abs(middle - spread)
    return count + 1


@helper
def add_stationary_points(
    form: Form, turned: Form, axes: Array, work: Buffers, points: Array, count: int
) -> int:
    """Add to the `count` rows of `points` those that one elimination finds. Returns their number.

    `turned` is the form in the frame whose axes are the rows of `axes`. Points that share a
    meridian of that frame make a double root, and may be missed. INDEX is 1 for a maximum or
    minimum, and -1 for a saddle.
    """
    for power in range(MOST_POINTS + 1):
        work.resultant[power] = 0.0
    for node in range(MOST_POINTS + 1):
        _slopes(turned, _COSINES[node], _SINES[node], work.across, work.along)
        value = _resultant(work.across, work.along, work.sylvester)
        for power in range(MOST_POINTS + 1):
            work.resultant[power] += _INTERPOLATE[power, node] * value

    for meridian in range(roots_on_circle(work.resultant, work.roots, work.azimuths)):
        c, s = work.azimuths[meridian, 0], work.azimuths[meridian, 1]
        _slopes(turned, c, s, work.across, work.along)
        for level in range(roots_on_circle(work.along, work.roots, work.elevations)):
            z, r = work.elevations[level, 0], work.elevations[level, 1]
            seed = (
                r * (c * axes[0, 0] + s * axes[1, 0]) + z * axes[2, 0],
                r * (c * axes[0, 1] + s * axes[1, 1]) + z * axes[2, 1],
                r * (c * axes[0, 2] + s * axes[1, 2]) + z * axes[2, 2],
            )
            count = _add_point(form, seed, points, count)
    return count
