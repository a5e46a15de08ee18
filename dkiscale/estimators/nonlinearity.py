"""Gradient non-linearity: in each voxel the true q-vector is (I + L) q.

The model is a polynomial in q, so a fit with the nominal table needs only a change of variables.
Sums are taken row by row: NumPy would order them differently in a chunk of one voxel.
"""

import numpy as np

from dkiscale.base.flags import FitFlag
from dkiscale.base.jit import kernel
from dkiscale.base.types import Array
from dkiscale.math.eigen import ROTATION_ROWS, transform_quartic
from dkiscale.math.lanes import LANES
from dkiscale.math.tensors import D_AXES, D_INDEX
from dkiscale.math.tiles import new_tile, read_tile, write_tile


def gradient_gain(grad_dev: Array) -> Array:
    """(column, row, voxel): I + L, from the nine components of `grad_dev`."""
    return grad_dev.reshape(3, 3, grad_dev.shape[-1]) + np.eye(3)[..., None]


def inverse_gain(columns: Array) -> Array:
    """Laid out as `gradient_gain`. NaN where the matrix is singular or turns space inside out."""
    rows = np.stack([np.cross(columns[n - 2], columns[n - 1], axis=0) for n in range(3)])
    determinant = sum(rows[0] * columns[0])
    return rows.transpose(1, 0, 2) / np.where(determinant > 0, determinant, np.nan)


@kernel
def _substitute_quartic(w: Array, columns: Array, tiles: tuple[Array, Array, Array, Array]) -> None:
    old, vectors, work, new = tiles
    for start in range(0, w.shape[1], LANES):
        read_tile(w, start, old)
        read_tile(columns, start, vectors)
        transform_quartic(old, vectors, work, new)
        write_tile(new, start, w)


def substitute(d: Array, w: Array, columns: Array) -> tuple[Array, Array]:
    """The (component, voxel) tensors whose forms are D(Mn) and V(Mn)."""
    d = d.astype(np.float64)
    pairs = list(np.ndindex(3, 3))
    new_d = np.stack(
        [sum(columns[a, i] * d[D_INDEX[i, j]] * columns[b, j] for i, j in pairs) for a, b in D_AXES]
    )
    new_w = np.ascontiguousarray(w * (sum(d[:3]) / sum(new_d[:3])) ** 2)
    tiles = (new_tile(15), new_tile(9), new_tile(ROTATION_ROWS), new_tile(15))
    _substitute_quartic(new_w, np.ascontiguousarray(columns).reshape(9, d.shape[1]), tiles)
    return new_d, new_w


def mean_b_gain(gain: Array) -> Array:
    """The factor on b, averaged over directions."""
    return np.asarray(sum(entry * entry for column in gain for entry in column)) / 3


def correct(results: dict[str, Array], grad_dev: Array, axes: Array | None) -> None:
    """Turn the results of a fit with the nominal table into those of the true one."""
    gain = gradient_gain(grad_dev)
    inverse = inverse_gain(gain)
    if "msd" in results:
        results["msd"] = results["msd"] / mean_b_gain(gain)
    else:
        results["diffusion_tensor"], results["kurtosis_tensor"] = substitute(
            results["diffusion_tensor"], results["kurtosis_tensor"], inverse
        )
    if axes is not None:
        for axis, diffusivity in zip(axes, results["directional_diffusivity"], strict=True):
            x, y, z = gain[0] * axis[0] + gain[1] * axis[1] + gain[2] * axis[2]
            diffusivity /= x * x + y * y + z * z

    unknown = ~np.isfinite(inverse).all(axis=(0, 1))
    results["fit_flags"][unknown] = FitFlag.NOT_FITTED
    for name, values in results.items():
        if values.dtype.kind == "f" and name not in ("tallies", "dropped_samples"):
            values[..., unknown] = np.nan
