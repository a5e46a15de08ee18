"""Signs, in the noise of a small block, that a scan is no longer raw."""

from typing import NamedTuple

import numpy as np

from dkiscale.base.types import Array
from dkiscale.denoisers.gaps import signal_ceiling, without_spikes

_LEAST_VOLUMES = 20


class NoiseTexture(NamedTuple):
    """`correlation`: between neighbours' residuals, along k, j and i.

    `evenness`: the lower over the middle quartile of the variances of the principal components,
    relative to what independent noise gives. Denoising brings it well below one.
    """

    correlation: Array
    evenness: float


def _quartile_ratio(matrix: Array) -> tuple[float, Array]:
    variances, components = np.linalg.eigh(matrix @ matrix.T)
    low, middle = np.percentile(variances, [10, 50])
    return (low / middle if middle > 1e-11 * variances[-1] else 0.0), components


def noise_texture(block: Array, mask: Array) -> NoiseTexture | None:
    """Of a (volume, k, j, i) block. None if it is too small to tell."""
    block = without_spikes(block, signal_ceiling(block.reshape(len(block), -1)))
    mask = mask & np.isfinite(block).all(axis=0) & block.any(axis=0)
    signal = block[:, mask].astype(np.float64)
    signal = signal[signal.any(axis=1)]
    if len(signal) < _LEAST_VOLUMES or signal.shape[1] < 2 * len(signal):
        return None
    ratio, components = _quartile_ratio(signal)
    expected, _ = _quartile_ratio(np.random.default_rng(0).standard_normal(signal.shape))
    # The weaker half of the components holds next to no anatomy.
    residuals = np.zeros((len(signal) // 2, *mask.shape))
    residuals[:, mask] = components[:, : len(residuals)].T @ signal
    correlation = np.zeros(3)
    for axis in range(3):
        along, inside = np.moveaxis(residuals, axis + 1, 1), np.moveaxis(mask, axis, 0)
        pairs = inside[:-1] & inside[1:]
        if pairs.sum() >= 100:
            first, second = along[:, :-1][:, pairs], along[:, 1:][:, pairs]
            scale = np.sqrt(np.sum(first**2) * np.sum(second**2))
            correlation[axis] = np.sum(first * second) / scale if scale else 0.0
    return NoiseTexture(correlation, ratio / expected)
