"""The adaptive spherical integral: Algorithm 1 of Liu, Chen and Yu (2011).

The voxels of a tile descend one tree of triangles together, and so share its geometry. Each
takes part only as far as its own test sends it, and meets its leaves in the order it would alone.
"""

import itertools
import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dkiscale.base.flags import FitFlag
from dkiscale.base.jit import helper, inlined, kernel
from dkiscale.base.types import Array
from dkiscale.maps.diffusion import md
from dkiscale.maps.eigenframe import rotated_v
from dkiscale.maps.registry import (
    BOTH_TENSORS,
    INTEGRATORS,
    LIU,
    Integrator,
    SphericalStatistics,
    declare_map,
)
from dkiscale.maps.voxels import Voxels
from dkiscale.math.lanes import LANES, Lanes, any_lane, load, splat, store, where
from dkiscale.math.quartics import Vector, cross, dot, moved, scaled
from dkiscale.math.tensors import D_MULTIPLICITY, W_MULTIPLICITY
from dkiscale.math.tiles import new_tile, read_tile, write_tile
from dkiscale.options.maps import STOPPING_RULES

_FACES = 10
_LEAVES, _CAPPED = 2, 3


class _Test(NamedTuple):
    threshold: float
    by_area: bool
    max_depth: int


@cache
def _faces() -> Array:
    """(10, 3, 3): the corners of one of each opposite pair of an icosahedron's faces."""
    golden = (1 + math.sqrt(5)) / 2
    signs = itertools.product((-1, 1), (-golden, golden), range(3))
    corners = np.array([np.roll([0, a, b], shift) for a, b, shift in signs]) / math.hypot(1, golden)
    triples = corners[list(itertools.combinations(range(12), 3))]
    adjacent = (np.sum(triples * np.roll(triples, 1, axis=1), axis=2) > 0.4).all(axis=1)
    return np.ascontiguousarray(triples[adjacent & (triples.sum(axis=1) @ [1, 0.1, 0.01] > 0)])


@inlined
def _middle(a: Vector, b: Vector) -> Vector:
    total = moved(a, 1.0, b)
    return scaled(total, 1.0 / math.sqrt(dot(total, total)))


@inlined
def _area(a: Vector, b: Vector, c: Vector) -> float:
    """Girard's excess, in a form that keeps its digits for small triangles."""
    tangent = abs(dot(a, cross(b, c))) / (1.0 + dot(a, b) + dot(b, c) + dot(c, a))
    if tangent > 0.03:
        return 2.0 * math.atan(tangent)
    # Nearly every triangle is this small, and the series is then exact to rounding error.
    square = tangent * tangent
    return tangent * (2 - square * (2 / 3 - square * (2 / 5 - square * (2 / 7 - square * (2 / 9)))))


@inlined
def _kurtosis(d: Array, v: Array, a: Vector, b: Vector, c: Vector) -> Lanes:
    """K at a triangle's centre. It does not depend on the vector's length."""
    x, y, z = a[0] + b[0] + c[0], a[1] + b[1] + c[1], a[2] + b[2] + c[2]
    xx, yy, zz, xy, xz, yz = x * x, y * y, z * z, x * y, x * z, y * z
    diffusivity = load(d, 0) * xx + load(d, 1) * yy + load(d, 2) * zz
    diffusivity += load(d, 3) * xy + load(d, 4) * xz + load(d, 5) * yz
    with_xx = load(v, 0) * xx + load(v, 3) * xy + load(v, 4) * xz + load(v, 12) * yz
    with_yy = load(v, 1) * yy + load(v, 5) * xy + load(v, 7) * yz + load(v, 13) * xz
    with_zz = load(v, 2) * zz + load(v, 6) * xz + load(v, 8) * yz + load(v, 14) * xy
    with_xx += load(v, 9) * yy
    with_yy += load(v, 11) * zz
    with_zz += load(v, 10) * xx
    return (with_xx * xx + with_yy * yy + with_zz * zz) / (diffusivity * diffusivity)


@inlined
def _push(stack: Array, top: int, depth: float, a: Vector, b: Vector, c: Vector) -> None:
    stack[top, 0], stack[top, 1], stack[top, 2] = a
    stack[top, 3], stack[top, 4], stack[top, 5] = b
    stack[top, 6], stack[top, 7], stack[top, 8] = c
    stack[top, 9] = depth


@inlined
def _corner(table: Array, row: int, first: int) -> Vector:
    return table[row, first], table[row, first + 1], table[row, first + 2]


@helper
def _descend(d: Array, v: Array, test: _Test, stack: Array, active: Array, sums: Array) -> None:
    """Work off the faces on the stack. Row n of `active` marks the voxels now at depth n."""
    mean = mean_square = leaves = capped = splat(0.0)
    top = _FACES
    while top:
        top -= 1
        a, b, c = _corner(stack, top, 0), _corner(stack, top, 3), _corner(stack, top, 6)
        depth = int(stack[top, 9])
        ab, bc, ca, area = _middle(a, b), _middle(b, c), _middle(c, a), _area(a, b, c)
        k1, k2 = _kurtosis(d, v, a, ab, ca), _kurtosis(d, v, ab, b, bc)
        k3, k4 = _kurtosis(d, v, ca, bc, c), _kurtosis(d, v, ab, bc, ca)
        centre = 0.25 * ((k1 + k2) + (k3 + k4))
        k1, k2, k3, k4 = k1 - centre, k2 - centre, k3 - centre, k4 - centre
        variance = 0.25 * (k1 * k1 + k2 * k2 + k3 * k3 + k4 * k4)

        limit = test.threshold / area if test.by_area else test.threshold
        leaf = load(active, depth) > 0.0
        split = leaf & (variance > limit * limit)
        if depth == test.max_depth:
            capped = where(split, 1.0, capped)
        elif any_lane(split):
            leaf &= ~split
            store(active, depth + 1, where(split, 1.0, 0.0))
            _push(stack, top, depth + 1.0, a, ab, ca)
            _push(stack, top + 1, depth + 1.0, ab, b, bc)
            _push(stack, top + 2, depth + 1.0, ca, bc, c)
            _push(stack, top + 3, depth + 1.0, ab, bc, ca)
            top += 4
        mean = where(leaf, mean + area * centre, mean)
        mean_square = where(leaf, mean_square + area * (variance + centre * centre), mean_square)
        leaves = where(leaf, leaves + 1.0, leaves)
    store(sums, 0, mean / (2 * math.pi))
    store(sums, 1, mean_square / (2 * math.pi))
    store(sums, _LEAVES, leaves)
    store(sums, _CAPPED, capped)


@kernel
def _subdivide(
    d: Array, v: Array, test: _Test, faces: Array, work: tuple[Array, ...], out: Array
) -> None:
    """`d` and `v` are the coefficients of D(n) and V(n)."""
    d_tile, v_tile, active, sums, stack = work
    for start in range(0, d.shape[1], LANES):
        read_tile(d, start, d_tile)
        read_tile(v, start, v_tile)
        store(active, 0, where(abs(load(v_tile, 0)) < np.inf, 1.0, 0.0))
        for face in range(_FACES):
            for column in range(9):
                stack[face, column] = faces[face, column // 3, column % 3]
            stack[face, 9] = 0.0
        _descend(d_tile, v_tile, test, stack, active, sums)
        write_tile(sums, start, out)


def _sums(voxels: Voxels) -> Array:
    """(4, voxel): the means of K and K^2, the leaves, and whether the depth was capped."""
    usable = ~np.isnan(voxels.shared(rotated_v)[0])
    d = voxels["diffusion_tensor"] * D_MULTIPLICITY[:, None]
    v = voxels["kurtosis_tensor"] * W_MULTIPLICITY[:, None]
    v *= np.where(usable, voxels.shared(md) ** 2, np.nan)
    given = voxels.settings
    test = _Test(given["threshold"], given["stopping_rule"] == "area", given["max_depth"])
    stack = np.zeros((_FACES + 3 * test.max_depth + 1, 10))
    work = *map(new_tile, (6, 15, test.max_depth + 1, 4)), stack
    sums = np.empty((4, d.shape[1]))
    _subdivide(d, v, test, _faces(), work, sums)
    sums[:_LEAVES, ~usable] = np.nan
    voxels.flag(sums[_CAPPED] > 0, FitFlag.NOT_CONVERGED)
    return sums


def _integrate(voxels: Voxels) -> SphericalStatistics:
    return SphericalStatistics.of(*voxels.shared(_sums)[:_LEAVES])


def _settings(
    threshold: float | None = None, stopping_rule: str = "area", max_depth: int | None = None
) -> dict[str, Any]:
    usual_threshold, usual_depth = STOPPING_RULES[stopping_rule]
    depth = usual_depth if max_depth is None else max_depth
    threshold = threshold or usual_threshold
    return {"threshold": threshold, "stopping_rule": stopping_rule, "max_depth": depth}


@declare_map(
    "1",
    "Triangles that the adaptive integrator ended with, over half the sphere",
    LIU,
    BOTH_TENSORS,
    integrated=True,
    integrator="adaptive",
    dtype="uint32",
)
def leaves(voxels: Voxels) -> Array:
    return voxels.shared(_sums)[_LEAVES]


INTEGRATORS.add(
    Integrator(
        "adaptive",
        "Splits spherical triangles until K varies little over each.",
        LIU,
        _integrate,
        _settings,
    )
)
