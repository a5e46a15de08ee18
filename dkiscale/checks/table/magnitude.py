"""Telling a magnitude image from what is mistaken for one. Values are (volume, voxel)."""

import math

import numpy as np

from dkiscale.base.types import Array

_LEAST_VALUES = 500
# Noise in real-valued data is negative too, but seldom by this share of the bright values.
_FAR_BELOW_ZERO, _MOST_BELOW = 0.25, 0.15
# What a whole turn is stored as: radians, degrees, milliradians, and 12, 13 or 16 bits.
_TURNS = (2 * math.pi, 360, 2000 * math.pi, 2**12, 2**13, 2**16)
# The bits of a 32- or 64-bit float from 1e-9 to 1e9 are this share of the integer's range.
_FLOAT_BITS = {4: (0.188, 0.308), 8: (0.2424, 0.2571)}


def is_phase(values: Array, bvals: Array) -> bool:
    """Phase lies on both sides of zero, or fills one turn, however high b is."""
    known = np.isfinite(values) & (values != 0)
    if known.sum() < _LEAST_VALUES:
        return False
    bright = np.percentile(values[known], 99)
    if bright > 0 and np.mean(values[known] < -_FAR_BELOW_ZERO * bright) > _MOST_BELOW:
        return True
    top = bvals >= 0.8 * bvals.max()
    weighted = values[top][known[top]]
    if len(weighted) < _LEAST_VALUES or top.sum() < 2:
        return False
    turn = next((turn for turn in _TURNS if 0.97 < values[known].max() / turn < 1.001), None)
    if turn is None or np.median(weighted) < 0.3 * turn:
        return False
    # Motion gives each weighted volume a phase of its own.
    changes = abs(np.diff(values[top], axis=0))[known[top][1:] & known[top][:-1]]
    return bool(len(changes) and np.percentile(changes, 90) > 0.4 * turn)


def are_float_bits(values: Array, dtype: np.dtype) -> bool:
    """Whether integers as stored, before any scaling, are the bits of floats of the same size."""
    if dtype.kind not in "iu" or dtype.itemsize not in _FLOAT_BITS:
        return False
    shares = values[values != 0].astype(np.float64) / 2.0 ** (8 * dtype.itemsize) % 0.5
    low, high = _FLOAT_BITS[dtype.itemsize]
    return len(shares) >= _LEAST_VALUES and bool(np.mean((low < shares) & (shares < high)) > 0.99)
