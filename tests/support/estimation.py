"""The iterative estimators written for one voxel in plain NumPy and SciPy, as oracles."""

from functools import cache

import dask.array as da
import numpy as np
from scipy.optimize import least_squares, minimize

import dkiscale as dk
from dkiscale.dataset.variables import scheme_of
from dkiscale.math.sphere import spiral
from dkiscale.options.estimators import ESTIMATORS
from docs.scripts.estimator_experiments import brain_of
from tests.support import files, model

TENSOR_FITS = [name for name, entry in ESTIMATORS.items() if "kurtosis_tensor" in entry.variables]


def fit(signal, estimator, bvals=model.BVALS, bvecs=model.BVECS, sigma=None):
    # A lazy signal is not judged, so every volume reaches the estimator.
    scan = dk.create_dataset(da.asarray(signal), bvals, bvecs)
    if sigma is not None:
        scan = scan.assign(sigma=sigma)
    return dk.fit(scan, estimator).compute().squeeze(["j", "k"])


def noisy_fibres(count, sigma=40, seed=0):
    return model.rician(model.signal(*model.fibres(count, seed)), sigma, seed)


def coefficients(result):
    """(voxel, 22), in the units of `model.design`."""
    d = 1e3 * result.diffusion_tensor.values
    v = result.kurtosis_tensor.values * d[:, :3].mean(axis=1, keepdims=True) ** 2
    return np.column_stack([np.log(result.s0.values), d, v])


@cache
def real_brain(name):
    """In float64, which spares compiling every kernel a second time."""
    brain = brain_of(files.open_real(name))
    return brain.assign(dwi=brain.dwi.astype(np.float64))


def real_voxels(name):
    """The (voxel, volume) signal of the brain, the b-values and the directions."""
    brain = real_brain(name)
    return brain.dwi.values[brain.mask.values], brain.bval.values, scheme_of(brain).directions


def weighted(design, values, weights):
    roots = np.sqrt(weights)
    return np.linalg.lstsq(design * roots[:, None], values * roots)[0]


def robust_problem(signal, bvals=model.BVALS, bvecs=model.BVECS):
    """The design, log signal and weights of the last solve; and which samples are outliers."""
    keep = np.isfinite(signal) & (signal > 0)
    design, logs, weights = (
        model.design(bvals, bvecs)[keep],
        np.log(signal[keep]),
        signal[keep] ** 2,
    )
    baselines = bvals[keep] <= 100
    levels = np.sort(signal[keep][baselines]) if baselines.any() else np.zeros(1)
    typical = levels[len(levels) // 2]
    spread = 3 * (levels[-1] - typical)
    for _ in range(4):
        predicted = design @ weighted(design, logs, weights)
        errors = np.exp(predicted) * (logs - predicted)
        scale = 1.4826 * np.sqrt(len(logs) / (len(logs) - 22)) * np.median(abs(errors))
        factors = np.maximum(1e-6, np.exp(-(errors**2) / (8 * scale**2)))
        weights = np.exp(2 * predicted) * np.where(baselines, 1, factors)
        dropped = baselines & (signal[keep] < min(0.7 * typical, typical - max(spread, 6 * scale)))
        weights[dropped] *= 1e-6
    outlying = np.zeros(len(signal), bool)
    outlying[keep] = (abs(errors) > 4 * scale) | dropped
    return (design, logs, weights), outlying


def irls_problem(signal):
    design, logs, weights = model.design(), np.log(signal), np.ones(len(signal))
    for _ in range(3):
        residuals = logs - design @ weighted(design, logs, weights)
        weights = np.exp(-(residuals**2) / (2 * residuals.var()))
    return design, logs, weights


@cache
def sphere_rows(count):
    """Rows whose products with the coefficients are D(n), V(n) and MD."""
    rows = model.design(np.full(count, 1000.0), spiral(count))
    columns = np.arange(22)
    d, v = -rows * ((columns >= 1) & (columns < 7)), 6 * rows * (columns >= 7)
    return d, v, ((columns >= 1) & (columns < 4)) / 3


def quadratic_programme(problem, rows, least):
    """The weighted fit with rows @ x >= least, by SLSQP on the rows that prove to matter."""
    design, logs, weights = problem
    free = weighted(design, logs, weights)
    root = np.linalg.inv(np.linalg.qr(design * np.sqrt(weights / weights.max())[:, None], "r"))
    chosen, step = [], np.zeros(22)
    while (slack := rows @ (free + root @ step) - least).min() < -1e-7:
        assert slack.argmin() not in chosen, "SLSQP left a constraint broken"
        chosen.append(slack.argmin())
        matrix, offset = rows[chosen] @ root, rows[chosen] @ free - least[chosen]
        bounds = {
            "type": "ineq",
            "fun": lambda z, m=matrix, o=offset: m @ z + o,
            "jac": lambda z, m=matrix: m,
        }
        step = minimize(
            lambda z: (z @ z / 2, z),
            0 * step,
            jac=True,
            constraints=bounds,
            method="SLSQP",
            tol=1e-14,
        ).x
    return free + root @ step


def signal_fit(design, signal, floor=0.0):
    """Non-linear least squares by SciPy."""
    positive, finite = signal > 0, np.isfinite(signal)
    start = weighted(design[positive], np.log(signal[positive]), signal[positive] ** 2)

    def errors(x):
        return np.hypot(np.exp(design[finite] @ x), floor) - signal[finite]

    return least_squares(errors, start, method="lm", xtol=1e-14, ftol=1e-14, gtol=1e-14).x
