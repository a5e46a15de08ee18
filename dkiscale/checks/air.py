"""Voxels that hold only noise.

Noise is as bright at one b-value as at another, whatever the coil and its gain. So a dark voxel is
judged against its own scatter, and no noise level need be known.
"""

import math
from typing import NamedTuple

import numpy as np

from dkiscale.base.types import Array
from dkiscale.math.scheme import Scheme

_MOST_LOW, _MOST_OTHERS, _LEAST_OTHERS = 12, 36, 8
_STANDARD_ERRORS = 3.5
# Ghosts of the head fall with b as it does, but have a few hundredths of its brightness.
_GHOST_SHARE = 0.05
# Whatever is this many times as bright as typical noise, or this share of tissue, is no noise.
_ABOVE_NOISE, _TISSUE_SHARE, _LEAST_AIR = 3.0, 0.7, 0.05


class AirTest(NamedTuple):
    volumes: Array  # those of the lowest shell come first
    low: int  # how many they are
    decay: Array  # (volume,): how tissue's signal falls, with a mean of 0 and a length of 1
    dark: float  # at or under this baseline, a voxel is air
    bright: float  # above this, it is not

    def measure(self, values: Array) -> tuple[Array, Array]:
        """Of (volume, ...) values: the baseline, and whether the signal clearly falls from it.

        The sums run over volumes in order, so that no voxel depends on its chunk.
        """
        total, squares, along, low, seen = np.zeros((5, *values.shape[1:]))
        for place, (volume, weight) in enumerate(zip(self.volumes, self.decay, strict=True)):
            finite = np.isfinite(values[volume])
            value = np.where(finite, values[volume], 0).astype(np.float64)
            total += value
            along += weight * value
            squares += value * value
            if place < self.low:
                low += value
                seen += finite
        count = len(self.volumes)
        scatter = (squares - total**2 / count - along**2) / max(count - 2, 1)
        falls = (along > 0) & (along**2 > _STANDARD_ERRORS**2 * scatter)
        # With few volumes or no baseline there is too little evidence, and the voxel stays.
        unknown = (seen == 0) & (total > 0)
        baseline = np.where(unknown, np.inf, low / np.maximum(seen, 1))
        return baseline, falls | (count - self.low < _LEAST_OTHERS)

    def holds_signal(self, values: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            baseline, falls = self.measure(values)
        return np.asarray((baseline > self.bright) | (falls & (baseline > self.dark)))


def _some(volumes: Array, most: int) -> Array:
    return volumes[:: math.ceil(len(volumes) / most) or 1]


def air_test(values: Array, scheme: Scheme, tissue_threshold: float) -> AirTest:
    """From a (volume, voxel) sample, in which a baseline above the threshold is mostly tissue."""
    low = _some(np.flatnonzero(scheme.shells == 0), _MOST_LOW)
    others = np.flatnonzero(scheme.shells > 0)
    others = _some(others[np.argsort(scheme.bvals[others], kind="stable")], _MOST_OTHERS)
    volumes = np.r_[low, others]
    decay = np.exp(-2 * scheme.bvals[volumes] / (scheme.bvals.max() or 1))
    decay -= decay.mean()
    test = AirTest(volumes, len(low), decay / (math.sqrt(decay @ decay) or 1), 0.0, 0.0)
    with np.errstate(over="ignore", invalid="ignore"):
        baseline, falls = test.measure(values)
    tissue = baseline[falls & (baseline > tissue_threshold) & np.isfinite(baseline)]
    if not len(tissue):
        return test
    typical, noise = float(np.median(tissue)), baseline[~falls & (baseline > 0)]
    bright = tissue_threshold
    if len(noise) > _LEAST_AIR * len(baseline) and np.median(noise) < _TISSUE_SHARE * typical:
        bright = max(bright, min(_ABOVE_NOISE * float(np.median(noise)), 2 * typical))
    return test._replace(dark=min(_GHOST_SHARE * typical, bright), bright=bright)
