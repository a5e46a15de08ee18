"""What the signs of the residuals tell of how noise is shared between neighbouring voxels."""

import math

import numpy as np

from dkiscale.base.types import Array
from dkiscale.math.scheme import Scheme
from dkiscale.options.uncertainty import WORD_BITS

_LEAST_CORRELATION, _MOST_CORRELATION = 0.1, 0.98
# Of the log signal in tissue, at the highest b.
_TYPICAL_DECAY = 1.5


def sign_count(scheme: Scheme) -> int:
    return min(WORD_BITS, int(np.count_nonzero(~scheme.baselines)))


def agreement(signs: Array, known: Array, axis: int, lag: int, bits: int) -> Array:
    """For each pair of known voxels that far apart, the mean product of their signs."""
    signs, known = np.moveaxis(signs, axis, 0), np.moveaxis(known, axis, 0)
    differing = (signs[lag:] ^ signs[:-lag])[known[lag:] & known[:-lag]]
    return 1 - np.bitwise_count(differing) * (2 / bits)


def correlations(signs: Array, known: Array, bits: int) -> list[Array]:
    """For each axis, the noise's correlation at each distance from 0, as far as it matters.

    It is measured at one and two voxels, and falls on as an exponential, a Gaussian, or between.
    """
    found = []
    for axis, size in enumerate(signs.shape):
        products = (agreement(signs, known, axis, lag, bits) for lag in (1, 2))
        first, second = (np.sin(np.pi / 2 * p.mean()) if len(p) else 0.0 for p in products)
        first = min(first, _MOST_CORRELATION)
        if first < _LEAST_CORRELATION:
            found.append(np.array([1.0, max(first, -0.5)]))
        else:
            power = np.log2(np.log(np.clip(second, first**4, first**2)) / np.log(first))
            falling = first ** (np.arange(max(size, 2)) ** power)
            found.append(falling[falling >= 0.01 * _LEAST_CORRELATION])
    return found


def filtered(image: Array, kernels: list[Array]) -> Array:
    """The sum of each voxel's neighbours, weighted by these symmetric kernels along each axis."""
    for axis, kernel in enumerate(kernels):
        given, total = np.moveaxis(image, axis, 0), np.moveaxis(image * kernel[0], axis, 0)
        for lag, weight in enumerate(kernel[1 : len(given)], 1):
            total[lag:] += weight * given[:-lag]
            total[:-lag] += weight * given[lag:]
        image = np.moveaxis(total, 0, axis)
    return image


def chance_variance(scheme: Scheme, matrix: Array) -> float:
    """Of `agreement` between independent voxels, after a fit of this (volume, unknown) model."""
    weighted = np.exp(-_TYPICAL_DECAY * scheme.bvals / scheme.bvals.max())[:, None] * matrix
    chosen = np.flatnonzero(~scheme.baselines)[:WORD_BITS]
    left = (np.eye(len(matrix)) - weighted @ np.linalg.pinv(weighted))[np.ix_(chosen, chosen)]
    deviations = np.sqrt(np.maximum(np.diag(left), 1e-6))
    of_signs = 2 / np.pi * np.arcsin(np.clip(left / np.outer(deviations, deviations), -1, 1))
    return float(np.mean(of_signs**2))


def excess_dispersion(signs: Array, known: Array, bits: int, chance: float) -> float:
    """How many times as widely as by chance a voxel differs in its likeness to the two on either
    side of it in its slice; less twice the error of that figure.

    Smoothing and misfit make it more like both, and leave this near 1. Denoising by principal
    components leaves residuals of a few shapes only, so that each pair is very alike or opposed.
    """
    squares = differing = triples = 0
    for axis in (0, 1):
        rows, inside = np.moveaxis(signs, axis, 0), np.moveaxis(known, axis, 0)
        whole = inside[:-2] & inside[1:-1] & inside[2:]
        left, own, right = rows[:-2][whole], rows[1:-1][whole], rows[2:][whole]
        contrast = np.bitwise_count(own ^ left).astype(np.int64) - np.bitwise_count(own ^ right)
        squares += int(np.sum(contrast**2))
        differing += int(np.bitwise_count(left ^ right).sum())
        triples += len(own)
    if not differing:
        return np.nan
    return squares / (differing * bits * chance) * (1 - 2 * math.sqrt(2 / triples))
