"""The derivatives of the default maps by the 22 coefficients, for a tile of voxels."""

from typing import NamedTuple

import numpy as np

from dkiscale.base.jit import helper, inlined
from dkiscale.base.types import Array
from dkiscale.estimators.design import FIRST_D, FIRST_V, UNKNOWNS
from dkiscale.math.eigen import ROTATION_ROWS, diagonalise, transform_quartic
from dkiscale.math.lanes import Lanes, load, maximum, splat, sqrt, store
from dkiscale.math.sphere import spiral
from dkiscale.math.tensors import (
    D_AXES,
    D_MULTIPLICITY,
    W_COMPONENTS,
    W_INDEX,
    W_MULTIPLICITY,
    quadratic_basis,
    quartic_basis,
    quartic_mean,
)
from dkiscale.math.tiles import multiply, new_tile, pack_matrix

CLOSED_FORMS = ("md", "ad", "rd", "fa", "mkt", "ak", "rk", "mk", "ka")
_MD, _AD, _RD, _FA, _MKT, _AK, _RK, MK, _KA = range(len(CLOSED_FORMS))

# The derivatives of MK and KA are means over this many axes.
_AXES = 72
_D_BASIS, _V_BASIS = quadratic_basis(spiral(_AXES)), quartic_basis(spiral(_AXES))
_ALONG_D, _ALONG_V = pack_matrix(_D_BASIS), pack_matrix(_V_BASIS)
_MEAN_D, _MEAN_V = pack_matrix(_D_BASIS.T / _AXES), pack_matrix(_V_BASIS.T / _AXES)
_ISOTROPIC = quartic_mean(np.eye(15))
_OF_PAIRS = np.array([[W_INDEX[(*left, *right)] for right in D_AXES] for left in D_AXES])

_XX, _YY, _ZZ, _XY, _XZ, _YZ = range(6)
_XXXX, _YYYY, _ZZZZ, _XXXY, _XXXZ, _XYYY, _XZZZ, _YYYZ, _YZZZ = range(9)
_YYZZ, _XYYZ, _XYZZ = map(W_COMPONENTS.index, ("yyzz", "xyyz", "xyzz"))

# Between eigenvalues that noise cannot tell apart, an eigenvector turns less than its derivative
# says. The turn is halved where their gap is this many deviations of an element of D.
_UNRESOLVED = 2.5


class Frame(NamedTuple):
    """Work space. After `enter`, it holds the tensors in D's eigenframe."""

    d: Array
    v: Array
    values: Array
    vectors: Array
    products: Array  # row 6 * new + old: the derivative of the eigenframe's D by the world's
    rotated: Array
    inverse: Array  # (axis,) 1 / D(n)
    kurtosis: Array  # (axis,)
    weights: Array
    sums: Array


def new_frame() -> Frame:
    return Frame(*map(new_tile, (6, 15, 6, 9, ROTATION_ROWS, 15, _AXES, _AXES, _AXES, 15)))


@helper
def enter(frame: Frame, coefficients: Array, whole_sphere: bool) -> None:
    for row in range(6):
        store(frame.d, row, load(coefficients, FIRST_D + row))
        store(frame.values, row, load(coefficients, FIRST_D + row))
    for row in range(15):
        store(frame.v, row, load(coefficients, FIRST_V + row))
    diagonalise(frame.values, frame.vectors)
    transform_quartic(frame.v, frame.vectors, frame.products, frame.rotated)
    if whole_sphere:
        multiply(_ALONG_D, frame.d, frame.inverse)
        multiply(_ALONG_V, frame.v, frame.kurtosis)
        for axis in range(_AXES):
            inverse = 1.0 / load(frame.inverse, axis)
            store(frame.inverse, axis, inverse)
            store(frame.kurtosis, axis, load(frame.kurtosis, axis) * inverse * inverse)


@inlined
def _add(tile: Array, row: int, value: Lanes) -> None:
    store(tile, row, load(tile, row) + value)


@helper
def _by_d(frame: Frame, element: int, slope: Lanes, out: Array) -> None:
    """Add the part of a map that has this slope by an element of D in the eigenframe."""
    for old in range(6):
        _add(out, FIRST_D + old, slope * load(frame.products, 6 * element + old))


@helper
def _by_v(frame: Frame, left: int, right: int, slope: Lanes, out: Array) -> None:
    """Likewise for the element of V that has the axes of those two elements of D."""
    for first in range(6):
        part = slope * load(frame.products, 6 * left + first)
        for second in range(6):
            row = FIRST_V + _OF_PAIRS[first, second]
            _add(out, row, part * load(frame.products, 6 * right + second))


@inlined
def _turn(frame: Frame, other: int, variance: Lanes) -> Lanes:
    """How far the first eigenvector turns towards another, for a change in their element of D."""
    gap = load(frame.values, 0) - load(frame.values, other)
    return gap / (gap * gap + _UNRESOLVED**2 * variance + 1e-30)


@helper
def _fa(frame: Frame, md: Lanes, out: Array) -> None:
    size = spread = splat(0.0)
    for row in range(3):
        value = load(frame.values, row)
        size += value * value
        spread += (value - md) * (value - md)
    scale = sqrt(1.5 / (maximum(spread, 1e-30) * size))
    for row in range(3):
        value = load(frame.values, row)
        _by_d(frame, row, scale * (value - md - value * spread / size), out)


@helper
def _mkt(frame: Frame, md: Lanes, out: Array) -> None:
    mkt, scale = splat(0.0), 1.0 / (md * md)
    for row in range(15):
        store(out, FIRST_V + row, _ISOTROPIC[row] * scale)
        mkt += _ISOTROPIC[row] * scale * load(frame.v, row)
    for row in range(3):
        store(out, FIRST_D + row, -2.0 / 3.0 * mkt / md)


@helper
def _ak(frame: Frame, variance: Lanes, out: Array) -> None:
    v, inverse = frame.rotated, 1.0 / load(frame.values, 0)
    scale = inverse * inverse
    _by_v(frame, _XX, _XX, scale, out)
    _by_d(frame, _XX, -2.0 * load(v, _XXXX) * scale * inverse, out)
    _by_d(frame, _XY, 4.0 * load(v, _XXXY) * scale * _turn(frame, 1, variance), out)
    _by_d(frame, _XZ, 4.0 * load(v, _XXXZ) * scale * _turn(frame, 2, variance), out)


@helper
def _rk(frame: Frame, variance: Lanes, out: Array) -> None:
    """Of the closed form in `maps.kurtosis.rk`."""
    v, p, q = frame.rotated, sqrt(load(frame.values, 1)), sqrt(load(frame.values, 2))
    per_p, per_q, per_sum = 1.0 / p, 1.0 / q, 1.0 / (p + q)
    scale = 0.5 * per_sum * per_sum
    over_p, over_q = scale * per_p * per_p * per_p, scale * per_q * per_q * per_q
    a, b, c = (2.0 * p + q) * over_p, (2.0 * q + p) * over_q, 6.0 * scale * per_p * per_q
    yyyy, zzzz, yyzz = load(v, _YYYY), load(v, _ZZZZ), load(v, _YYZZ)
    _by_v(frame, _YY, _YY, a, out)
    _by_v(frame, _ZZ, _ZZ, b, out)
    _by_v(frame, _YY, _ZZ, c, out)
    common = 2.0 * per_sum * (a * yyyy + b * zzzz + c * yyzz)
    by_p = zzzz * over_q - yyyy * over_p * (4.0 + 3.0 * q * per_p) - c * yyzz * per_p - common
    by_q = yyyy * over_p - zzzz * over_q * (4.0 + 3.0 * p * per_q) - c * yyzz * per_q - common
    _by_d(frame, _YY, 0.5 * per_p * by_p, out)
    _by_d(frame, _ZZ, 0.5 * per_q * by_q, out)
    mixed = load(v, _YYYZ) * (3.0 * p + q) * over_p * per_q
    mixed += load(v, _YZZZ) * (3.0 * q + p) * over_q * per_p
    _by_d(frame, _YZ, -4.0 * per_sum * mixed, out)
    towards_y = 4.0 * a * load(v, _XYYY) + 2.0 * c * load(v, _XYZZ)
    towards_z = 4.0 * b * load(v, _XZZZ) + 2.0 * c * load(v, _XYYZ)
    _by_d(frame, _XY, -towards_y * _turn(frame, 1, variance), out)
    _by_d(frame, _XZ, -towards_z * _turn(frame, 2, variance), out)


@helper
def _over_sphere(frame: Frame, level: Lanes, slope: Lanes, out: Array) -> None:
    """The mean of (level + slope K) times the derivative of K."""
    for axis in range(_AXES):
        inverse, kurtosis = load(frame.inverse, axis), load(frame.kurtosis, axis)
        store(frame.weights, axis, (level + slope * kurtosis) * inverse * inverse)
    multiply(_MEAN_V, frame.weights, frame.sums)
    for row in range(15):
        store(out, FIRST_V + row, load(frame.sums, row))
    for axis in range(_AXES):
        inverse, kurtosis = load(frame.inverse, axis), load(frame.kurtosis, axis)
        store(frame.weights, axis, -2.0 * (level + slope * kurtosis) * kurtosis * inverse)
    multiply(_MEAN_D, frame.weights, frame.sums)
    for row in range(6):
        store(out, FIRST_D + row, load(frame.sums, row))


@helper
def _ka(frame: Frame, out: Array) -> None:
    """KA is the root of 1 - mean^2 / square, for the means of K and of its square."""
    mean = square = splat(0.0)
    for axis in range(_AXES):
        kurtosis = load(frame.kurtosis, axis)
        mean += kurtosis * (1.0 / _AXES)
        square += kurtosis * kurtosis * (1.0 / _AXES)
    square = maximum(square, 1e-30)
    scale = mean / (square * square * sqrt(maximum(1.0 - mean * mean / square, 1e-12)))
    _over_sphere(frame, -scale * square, scale * mean, out)


@helper
def differentiate(frame: Frame, form: int, variance: Lanes, out: Array) -> None:
    """One of CLOSED_FORMS. `variance` is that of an element of D off its diagonal."""
    for row in range(UNKNOWNS):
        store(out, row, 0.0)
    md = (load(frame.d, 0) + load(frame.d, 1) + load(frame.d, 2)) * (1.0 / 3.0)
    if form == _MD:
        for row in range(3):
            store(out, FIRST_D + row, 1.0 / 3.0)
    elif form == _AD:
        _by_d(frame, 0, splat(1.0), out)
    elif form == _RD:
        for row in range(1, 3):
            _by_d(frame, row, splat(0.5), out)
    elif form == _FA:
        _fa(frame, md, out)
    elif form == _MKT:
        _mkt(frame, md, out)
    elif form == _AK:
        _ak(frame, variance, out)
    elif form == _RK:
        _rk(frame, variance, out)
    elif form == MK:
        _over_sphere(frame, splat(1.0), splat(0.0), out)
    else:
        _ka(frame, out)


@helper
def pull_back(frame: Frame, columns: Array, gradient: Array) -> None:
    """Change the axes of a gradient, as those of a tensor. Spoils `frame`."""
    for row in range(15):
        store(frame.v, row, load(gradient, FIRST_V + row) * (1.0 / W_MULTIPLICITY[row]))
    for row in range(6):
        store(frame.d, row, load(gradient, FIRST_D + row) * (1.0 / D_MULTIPLICITY[row]))
    transform_quartic(frame.v, columns, frame.products, frame.rotated)
    for row in range(15):
        store(gradient, FIRST_V + row, load(frame.rotated, row) * W_MULTIPLICITY[row])
    for new in range(6):
        total = splat(0.0)
        for old in range(6):
            total += load(frame.products, 6 * new + old) * load(frame.d, old)
        store(gradient, FIRST_D + new, total * D_MULTIPLICITY[new])
