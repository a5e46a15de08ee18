"""Samples that are missing, or too large to be signal. Volumes are along the first axis."""

import numpy as np

from dkiscale.base.types import Array

_CEILING = 100


def signal_ceiling(sample: Array) -> float:
    """No signal is larger than this, to judge by a (volume, voxel) sample of the scan."""
    peaks = np.abs(sample).max(axis=0, where=np.isfinite(sample), initial=0)
    peaks = peaks[peaks > 0]
    return _CEILING * float(np.percentile(peaks, 99, method="lower")) if len(peaks) else np.inf


def without_spikes(signal: Array, ceiling: float) -> Array:
    """With NaN for finite samples beyond the ceiling, which would swamp their neighbours."""
    limit = np.float64(ceiling)
    if -limit <= signal.min(initial=0) and signal.max(initial=0) <= limit:
        return signal
    return np.where((np.abs(signal) > limit) & np.isfinite(signal), np.nan, signal)


def sum_volumes(values: Array) -> Array:
    """The sum over volumes, in float64. NumPy's own order of summing depends on the shape."""
    total = np.zeros(values.shape[1:])
    for volume in values:
        total += volume
    return total


def fill_gaps(signal: Array, shells: Array) -> Array:
    """Stand in for each non-finite sample with its voxel's mean over that shell, or over all."""
    broken = ~np.isfinite(signal).all(axis=0)
    if not broken.any():
        return signal
    values = signal[:, broken]
    known = np.isfinite(values)
    values[~known] = 0
    overall = sum_volumes(values) / np.maximum(known.sum(axis=0), 1)
    for shell in np.unique(shells):
        chosen = shells == shell
        count = known[chosen].sum(axis=0)
        mean = np.where(count > 0, sum_volumes(values[chosen]) / np.maximum(count, 1), overall)
        values[chosen] = np.where(known[chosen], values[chosen], mean)
    filled = signal.copy()
    filled[:, broken] = values
    return filled


def restore_gaps(result: Array, original: Array) -> Array:
    """Put back, in place, the non-finite samples and the voxels that held nothing."""
    known = np.isfinite(original)
    empty = ~(known & (original != 0)).any(axis=0)
    result[:, empty] = 0
    if not known.all():
        np.copyto(result, original, where=~known)
    return result
