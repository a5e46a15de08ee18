"""Removing the bias of magnitude images: from a Rician mean back to its amplitude."""

import math
from functools import cache

import numpy as np

from dkiscale.base.jit import kernel
from dkiscale.base.types import Array
from dkiscale.denoisers.blocks import Blocks, Region, put_voxels, take_voxels
from dkiscale.options.method import Setup

# In units of sigma.
_FLOOR = math.sqrt(math.pi / 2)
_TABLE_END = 32.0
_PER_SIGMA = 1024


@cache
def _excess_table() -> Array:
    """mean^2 - amplitude^2 by mean. Unlike the amplitude, it is smooth at the noise floor."""
    from scipy.special import i0e, i1e

    squares = np.linspace(0, _TABLE_END + 1, 2**16) ** 2
    means = _FLOOR * ((1 + squares / 2) * i0e(squares / 4) + squares / 2 * i1e(squares / 4))
    wanted = _FLOOR + np.arange(_TABLE_END * _PER_SIGMA) / _PER_SIGMA
    return np.interp(wanted, means, means**2 - squares)


@kernel
def _correct(signal: Array, sigma: Array, table: Array) -> None:
    for volume in range(signal.shape[0]):
        for voxel in range(signal.shape[1]):
            mean = signal[volume, voxel] / sigma[voxel]
            if not (sigma[voxel] > 0 and math.isfinite(sigma[voxel]) and abs(mean) < 1e100):
                continue
            if mean <= _FLOOR:
                signal[volume, voxel] = 0.0
                continue
            if mean < _TABLE_END:
                place = (mean - _FLOOR) * _PER_SIGMA
                below = int(place)
                excess = table[below] + (place - below) * (table[below + 1] - table[below])
            else:
                excess = 1 + 0.5 / mean**2
            signal[volume, voxel] = sigma[voxel] * math.sqrt(max(mean**2 - excess, 0.0))


def correct_bias(signal: Array, sigma: Array) -> Array:
    """Correct a (volume, voxel) signal. Voxels with no positive sigma stay as they are."""
    out = np.array(signal, order="C")
    _correct(out, np.array(sigma, np.float64), _excess_table())
    return out


def correct_block(blocks: Blocks, region: Region, setup: Setup) -> Blocks:
    voxels = np.flatnonzero(blocks["mask"])
    values = correct_bias(take_voxels(blocks["dwi"], voxels), blocks["sigma"].ravel()[voxels])
    return {"dwi": put_voxels(blocks["dwi"], voxels, values)}
