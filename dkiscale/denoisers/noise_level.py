"""One noise level for a whole scan, from a finite (volume, voxel) sample of it."""

import numpy as np

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array

_LEAST_AIR_VOXELS = 50
_OTHER_WAYS = "Give --sigma a number or a map, or use --sigma mppca."


def sigma_from_background(sample: Array, lowest_shell: Array, source: str) -> float:
    """In air the signal is Rayleigh-distributed, with a mean square of 2 sigma^2.

    Air is told from tissue, and from fat, which hardly decays, without a mask: its signal is no
    higher in the lowest shell, and mean^2 / mean square is near Rayleigh's pi / 4.
    """
    sample = sample.astype(np.float64)
    power = np.mean(sample**2, axis=0)
    air = sample.mean(axis=0) ** 2 < 0.9 * power
    if not lowest_shell.all():
        low, high = (np.mean(sample[part] ** 2, axis=0) for part in (lowest_shell, ~lowest_shell))
        air &= low < (1.5 + 3 / np.sqrt(lowest_shell.sum())) * high
    if air.sum() < max(_LEAST_AIR_VOXELS, 0.02 * len(air)):
        raise InputError(
            "no-noise-level",
            source,
            "too little of the image is pure noise for --sigma background; it may be "
            "cropped, masked or denoised.",
            _OTHER_WAYS,
        )
    return float(np.sqrt(np.median(power[air]) / 2))


def sigma_from_baselines(baselines: Array, source: str) -> float:
    """From the median variance among repeats, which ignores the few voxels that pulsate."""
    from scipy.special import gammaincinv

    level = 0.0
    if baselines.size:
        mean = baselines.mean(axis=0, dtype=np.float64)
        tissue = baselines[:, mean >= 0.15 * abs(np.percentile(mean, 99))].astype(np.float64)
        half_freedom = (len(baselines) - 1) / 2
        median_share = gammaincinv(half_freedom, 0.5) / half_freedom  # of a chi-square's mean
        level = float(np.sqrt(np.median(tissue.var(axis=0, ddof=1)) / median_share))
    if not level > 0:
        raise InputError(
            "no-noise-level", source, "its baselines do not differ, so show no noise.", _OTHER_WAYS
        )
    return level
