"""Statistics of the D-eigenvalues: the values of K in the directions where it is stationary."""

import math
from functools import cache
from typing import Any

import numpy as np

from dkiscale.base.flags import FitFlag
from dkiscale.base.jit import helper, kernel
from dkiscale.base.types import Array
from dkiscale.maps.eigenframe import whitened_form
from dkiscale.maps.registry import INTEGRATORS, QI, Integrator, SphericalStatistics
from dkiscale.maps.stationary import (
    INDEX,
    LEAST_CURVATURE,
    MOST_POINTS,
    VALUE,
    Buffers,
    add_stationary_points,
    new_workspace,
)
from dkiscale.maps.voxels import Voxels
from dkiscale.math.quartics import Form
from dkiscale.math.sphere import spiral
from dkiscale.math.tensors import (
    W_COMPONENTS,
    W_ISOTROPIC,
    change_of_axes,
    quartic_mean,
    quartic_norm,
)

# The index sum cannot see a missing pair, such as a maximum and a saddle, so every voxel is
# searched in at least two frames.
_LEAST_FRAMES, _MOST_FRAMES = 2, 5
# A stationary point whose curvature is under this share of K's size counts as one of a ring of
# them. Rounding the tensors to float32 breaks a true ring into points about 100 times flatter.
_FLAT = 1e-4
_CONSTANT = 1e-5


@cache
def _frames() -> tuple[Array, Array]:
    """Reflections that bear no relation to D's axes, and the matrices that apply them to a form."""
    axes = np.array([np.eye(3) - 2 * np.outer(n, n) for n in spiral(11)[3 : 3 + _MOST_FRAMES]])
    return axes, np.array([change_of_axes(frame, W_COMPONENTS) for frame in axes])


@helper
def _as_form(t: Array) -> Form:
    first = t[0], t[1], t[2], t[3], t[4], t[5], t[6], t[7]
    return first + (t[8], t[9], t[10], t[11], t[12], t[13], t[14])  # noqa: RUF005


@helper
def _is_complete(points: Array, count: int, flat: float) -> bool:
    """Whether the points are isolated, and maxima + minima - saddles is 1, as it must be."""
    index = 0.0
    for point in range(count):
        index += points[point, INDEX] if points[point, LEAST_CURVATURE] > flat else math.nan
    return index == 1 and 3 <= count <= MOST_POINTS


@kernel
def _solve(
    forms: Array,
    flat: Array,
    frames: tuple[Array, Array],
    work: Buffers,
    scratch: tuple[Array, Array],
    out: Array,
) -> None:
    """From (voxel, 15) forms of unit size to (13, voxel) stationary values, if all are found."""
    axes, turns = frames
    turned, points = scratch
    for voxel in range(len(forms)):
        if not flat[voxel] < np.inf:
            continue
        form = _as_form(forms[voxel])
        count: Any = np.int64(0)  # For a plain 0, numba would compile the search twice.
        for frame in range(_MOST_FRAMES):
            for new in range(15):
                turned[new] = 0.0
                for old in range(15):
                    turned[new] += turns[frame, new, old] * forms[voxel, old]
            count = add_stationary_points(form, _as_form(turned), axes[frame], work, points, count)
            if frame + 1 >= _LEAST_FRAMES and _is_complete(points, count, flat[voxel]):
                for point in range(count):
                    out[point, voxel] = points[point, VALUE]
                break


def stationary_kurtosis(voxels: Voxels) -> Array:
    """(13, voxel): K at each stationary direction, and then NaN.

    A degenerate voxel is flagged and all NaN, unless K is constant: then it has that one value.
    """
    form = voxels.shared(whitened_form)
    # Adding a constant moves no stationary point, and would only cost digits.
    mean, size = quartic_mean(form), quartic_norm(form)
    varying = form - mean * W_ISOTROPIC[:, None]
    scale = quartic_norm(varying)
    constant = scale <= _CONSTANT * size
    flat = np.where(constant, np.nan, _FLAT * size / scale)

    values = np.full((MOST_POINTS, len(mean)), np.nan)
    scratch = np.zeros(15), np.zeros((MOST_POINTS + 1, LEAST_CURVATURE + 1))
    forms = np.ascontiguousarray((varying / scale).T)
    _solve(forms, flat, _frames(), new_workspace(), scratch, values)
    voxels.flag(np.isnan(values[0]) & ~np.isnan(mean), FitFlag.DEGENERATE)
    values = values * scale + mean
    values[0, constant] = mean[constant]
    return values


def _integrate(voxels: Voxels) -> SphericalStatistics:
    values = stationary_kurtosis(voxels)
    count = np.sum(~np.isnan(values), axis=0)
    mean = sum(np.nan_to_num(values)) / count
    mean_square = sum(np.nan_to_num(values) ** 2) / count
    spread = sum(np.nan_to_num(values - mean) ** 2) / np.maximum(count - 1, 1)
    deviation = np.where(count > 0, np.sqrt(spread), np.nan)
    return SphericalStatistics.of(mean, mean_square, deviation)


INTEGRATORS.add(
    Integrator(
        "d-eigenvalues",
        "Averages K over its stationary directions, not over the sphere; the papers' baseline.",
        QI,
        _integrate,
    )
)
