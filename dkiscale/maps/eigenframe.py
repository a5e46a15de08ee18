"""Both tensors in the frame of D's eigenvectors, where most maps have a closed form."""

from typing import NamedTuple

import numpy as np

from dkiscale.base.flags import FitFlag
from dkiscale.base.jit import kernel
from dkiscale.base.types import Array
from dkiscale.maps.voxels import Voxels
from dkiscale.math.eigen import ROTATION_ROWS, diagonalise, transform_quartic
from dkiscale.math.lanes import LANES, load, splat, store, where
from dkiscale.math.tensors import W_AXES
from dkiscale.math.tiles import new_tile, read_tile, write_tile

# Tensors are stored in float32, so an eigenvalue under this share of the largest may well be zero.
_ROUNDING = 1e-6


class Eigensystem(NamedTuple):
    values: Array  # (3, voxel), falling
    vectors: Array  # (9, voxel): x, y and z of the first, then of the second and the third


@kernel
def _decompose(d: Array, tile: Array, vectors: Array, out: Eigensystem) -> None:
    for start in range(0, d.shape[1], LANES):
        read_tile(d, start, tile)
        size = splat(0.0)
        for row in range(6):
            size += abs(load(tile, row))
        diagonalise(tile, vectors)
        for row in range(3):
            store(tile, row, where(size < np.inf, load(tile, row), np.nan))
        for row in range(9):
            store(vectors, row, where(size < np.inf, load(vectors, row), np.nan))
        write_tile(tile, start, out.values)
        write_tile(vectors, start, out.vectors)


@kernel
def _rotate(w: Array, eigen: Eigensystem, tiles: tuple[Array, ...], out: Array) -> None:
    tensor, values, vectors, work, rotated = tiles
    for start in range(0, w.shape[1], LANES):
        read_tile(w, start, tensor)
        read_tile(eigen.values, start, values)
        read_tile(eigen.vectors, start, vectors)
        transform_quartic(tensor, vectors, work, rotated)
        size = splat(0.0)
        for row in range(15):
            size += abs(load(tensor, row))
        md = (load(values, 0) + load(values, 1) + load(values, 2)) / 3.0
        positive = load(values, 2) > _ROUNDING * load(values, 0)
        scale = where(positive & (size < np.inf), md * md, np.nan)
        for row in range(15):
            store(rotated, row, scale * load(rotated, row))
        write_tile(rotated, start, out)


def eigensystem(voxels: Voxels) -> Eigensystem:
    d = voxels["diffusion_tensor"]
    eigen = Eigensystem(np.empty((3, d.shape[1])), np.empty((9, d.shape[1])))
    _decompose(d, new_tile(6), new_tile(9), eigen)
    voxels.flag(np.isnan(eigen.values[2]), FitFlag.NOT_FITTED)
    voxels.flag(eigen.values[2] <= _ROUNDING * eigen.values[0], FitFlag.NOT_POSITIVE_DEFINITE)
    return eigen


def rotated_v(voxels: Voxels) -> Array:
    """(15, voxel): V = MD^2 W with x, y and z along the first, second and third eigenvectors.

    NaN unless D is positive definite and W finite, so every kurtosis map is NaN there too.
    """
    w, eigen = voxels["kurtosis_tensor"], voxels.shared(eigensystem)
    v = np.empty_like(w)
    _rotate(w, eigen, tuple(map(new_tile, (15, 3, 9, ROTATION_ROWS, 15))), v)
    positive = eigen.values[2] > _ROUNDING * eigen.values[0]
    voxels.flag(np.isnan(v[0]) & positive, FitFlag.NOT_FITTED)
    return v


def whitened_form(voxels: Voxels) -> Array:
    """(15, voxel): the quartic form T with K(n) = T(y), for the unit vector y along D^(1/2) n.

    Both n and y are in the eigenframe.
    """
    shrink = 1 / np.sqrt(voxels.shared(eigensystem).values)
    form = voxels.shared(rotated_v).copy()
    for component, (a, b, c, d) in zip(form, W_AXES, strict=True):
        component *= shrink[a] * shrink[b] * shrink[c] * shrink[d]
    return form
