"""Diffusivity and kurtosis of the signal averaged over directions."""

import numpy as np

from dkiscale.base.flags import FitFlag
from dkiscale.base.types import Array
from dkiscale.estimators.design import decay_matrix, design_of
from dkiscale.estimators.results import NEGLIGIBLE_V
from dkiscale.estimators.solver import least_squares
from dkiscale.math.scheme import Scheme


def _shell_means(signal: Array, finite: Array, scheme: Scheme) -> tuple[Array, Array]:
    """(shell, voxel) means and counts. Zeros count: leaving them out would raise the mean."""
    sums, counts = np.zeros((2, scheme.shell_count, signal.shape[1]))
    for shell, samples, present in zip(scheme.shells, signal, finite, strict=True):
        sums[shell] += np.where(present, samples, 0.0)
        counts[shell] += present
    return sums / counts, counts


def _residual(signal: Array, finite: Array, scaled_b: Array, coefficients: Array) -> Array:
    log_s0, d, v = coefficients
    squares = np.zeros(signal.shape[1])
    for b, samples, present in zip(scaled_b, signal, finite, strict=True):
        squares += np.where(present, samples - np.exp(log_s0 - b * d + b * b / 6 * v), 0.0) ** 2
    return np.sqrt(squares / finite.sum(axis=0))


def fit(signal: Array, scheme: Scheme) -> dict[str, Array]:
    finite, b_max = np.isfinite(signal), scheme.bvals.max()
    peak = signal.max(axis=0, where=finite, initial=-np.inf)
    least = signal.min(axis=0, where=finite & (signal > 0), initial=np.inf)
    means, counts = _shell_means(signal, finite, scheme)
    shell_b = np.bincount(scheme.shells, scheme.bvals) / np.bincount(scheme.shells)
    design = design_of(decay_matrix(shell_b / b_max))
    coefficients = least_squares(design, np.log(means), counts * (means / peak) ** 2)
    coefficients[:, ~(peak > least)] = np.nan
    log_s0, d, v = coefficients

    dropped = len(signal) - np.where(means > 0, counts, 0).sum(axis=0)
    flags = np.zeros(len(d), np.uint16)
    for flag, raised in (
        (FitFlag.NOT_FITTED, np.isnan(d)),
        (FitFlag.SAMPLES_DROPPED, dropped > 0),
        (FitFlag.NOT_POSITIVE_DEFINITE, d <= 0),
        (FitFlag.NEGATIVE_KURTOSIS, v < -NEGLIGIBLE_V),
    ):
        flags[raised] |= np.uint16(flag)
    residual = _residual(signal, finite, scheme.bvals / b_max, coefficients)
    return {
        "s0": np.exp(log_s0),
        "msd": d / b_max,
        "msk": np.where(d > 0, v / (d * d), np.nan),
        "residual": residual,
        "fit_flags": flags,
        "dropped_samples": dropped,
    }
