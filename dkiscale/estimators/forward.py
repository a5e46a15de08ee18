"""From fitted values back to the (volume, voxel) signal, relative to S0."""

import numpy as np

from dkiscale.base.jit import kernel
from dkiscale.base.types import Array
from dkiscale.estimators.design import design_matrix
from dkiscale.estimators.nonlinearity import gradient_gain, mean_b_gain, substitute
from dkiscale.math.lanes import LANES
from dkiscale.math.scheme import Scheme
from dkiscale.math.tiles import multiply, new_tile, pack_matrix, read_tile, write_tile


@kernel
def _multiply_tiles(packed: Array, values: Array, tile: Array, product: Array, out: Array) -> None:
    for start in range(0, values.shape[1], LANES):
        read_tile(values, start, tile)
        multiply(packed, tile, product)
        write_tile(product, start, out)


def tensor_signal(d: Array, w: Array | None, scheme: Scheme, grad_dev: Array | None) -> Array:
    w = np.zeros((15, d.shape[1])) if w is None else w
    b_max, volumes = scheme.bvals.max(), len(scheme.bvals)
    if b_max == 0:
        return np.tile(1 + 0 * d[0], (volumes, 1))
    if grad_dev is not None:
        d, w = substitute(d, w, gradient_gain(grad_dev))
    d = d.astype(np.float64) * b_max
    coefficients = np.ascontiguousarray(np.vstack([d, w * (sum(d[:3]) / 3) ** 2]))
    signal = np.empty((volumes, d.shape[1]))
    packed = pack_matrix(design_matrix(scheme)[:, 1:])
    _multiply_tiles(packed, coefficients, new_tile(len(coefficients)), new_tile(volumes), signal)
    return np.exp(signal, out=signal)


def mean_signal(msd: Array, msk: Array, scheme: Scheme, grad_dev: Array | None) -> Array:
    if grad_dev is not None:
        msd = msd * mean_b_gain(gradient_gain(grad_dev))
    decay = scheme.bvals[:, None] * msd
    return np.exp(decay * (decay * msk / 6 - 1))
