"""Diffusivity and kurtosis of the signal averaged over directions."""

from functools import lru_cache

import numpy as np

from dkiscale.base.flags import FitFlag
from dkiscale.base.jit import kernel
from dkiscale.base.types import Array
from dkiscale.estimators.design import (
    UNKNOWNS,
    Design,
    decay_matrix,
    design_for,
    design_matrix,
    design_of,
)
from dkiscale.estimators.noise import Noise, new_noise, write_noise
from dkiscale.estimators.results import NEGLIGIBLE_V
from dkiscale.estimators.solver import (
    DROPPED,
    FAILED,
    MISSING,
    Tile,
    least_squares,
    new_work_space,
    predict,
    read_samples,
    solve,
    weigh_by_measured,
)
from dkiscale.math.elementary import exp
from dkiscale.math.lanes import LANES, load, store
from dkiscale.math.scheme import Scheme

# A combination of unknowns that a scheme measures this much worse than the best is not fitted.
_UNMEASURED = 1e-4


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


def shell_matrix(scheme: Scheme) -> Array:
    """(shell, 3): the model, at each shell's mean b."""
    shell_b = np.bincount(scheme.shells, scheme.bvals) / np.bincount(scheme.shells)
    return decay_matrix(shell_b / scheme.bvals.max())


def noise_matrix(scheme: Scheme) -> Array:
    """As much of the tensors' model as the scheme measures. Scatter about a shell's mean is
    mostly anisotropy, so noise is judged against this.
    """
    matrix = design_matrix(scheme)
    undirected = ~scheme.baselines & ~scheme.directions.any(axis=1)
    traces = undirected[:, None] & (scheme.shells[:, None] == np.arange(scheme.shell_count))
    basis, sizes, _ = np.linalg.svd(np.hstack([matrix, traces]), full_matrices=False)
    basis = basis[:, sizes > _UNMEASURED * sizes[0]]
    return matrix if basis.shape[1] == UNKNOWNS and not undirected.any() else basis


@lru_cache(maxsize=8)
def _noise_design(scheme: Scheme) -> Design:
    matrix = noise_matrix(scheme)
    whole = np.array_equal(matrix, design_matrix(scheme))
    return design_for(scheme) if whole else design_of(matrix, scheme)


@kernel
def _measure_noise(signal: Array, design: Design, tile: Tile, noise: Noise) -> None:
    for start in range(0, signal.shape[1], LANES):
        if read_samples(signal, start, design, tile, False):
            weigh_by_measured(design, tile)
            solve(design, tile, tile.weights)
        predict(design, tile)
        for volume in range(design.volumes):
            model = exp(load(tile.predicted, volume))
            store(tile.predicted, volume, load(tile.signal, volume) - model)
        store(tile.state, DROPPED, load(tile.state, MISSING))
        write_noise(design, tile, load(tile.state, FAILED) == 0.0, start, noise)


def _noise(signal: Array, scheme: Scheme) -> dict[str, Array]:
    design, noise = _noise_design(scheme), new_noise(signal)
    _measure_noise(np.ascontiguousarray(signal), design, new_work_space(design), noise)
    return noise.by_name()


def fit(signal: Array, scheme: Scheme) -> dict[str, Array]:
    finite, b_max = np.isfinite(signal), scheme.bvals.max()
    peak = signal.max(axis=0, where=finite, initial=-np.inf)
    least = signal.min(axis=0, where=finite & (signal > 0), initial=np.inf)
    means, counts = _shell_means(signal, finite, scheme)
    design = design_of(shell_matrix(scheme))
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
        **_noise(signal, scheme),
    }
