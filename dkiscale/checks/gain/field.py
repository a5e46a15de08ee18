"""A smooth field over the image, such as a coil's gain, fitted to scattered voxels."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from dkiscale.base.types import Array
from dkiscale.checks.gain.levels import deviation

_VOXELS_FOR_A_TERM = 20


def _terms(places: Array, centre: Array, radius: Array, powers: Array) -> list[Array]:
    """A field keeps its last value beyond the voxels that it was fitted to."""
    scaled = np.clip((places - centre[:, None]) / radius[:, None], -1, 1)
    raised = list(
        itertools.accumulate([np.ones_like(scaled), *[scaled] * powers.max()], np.multiply)
    )
    return [raised[i][0] * raised[j][1] * raised[k][2] for i, j, k in powers]


def _frame(places: Array, degree: int) -> tuple[Array, Array, Array]:
    """The centre and radius of (3, voxel) places, and the powers that they can determine."""
    low, high = places.min(axis=1), places.max(axis=1)
    # Across a few slices, a field could follow the loss of one.
    most = np.minimum((high - low + 1) // 4, degree)
    while True:
        powers = [p for p in itertools.product(*map(range, most + 1)) if sum(p) <= degree]
        if not degree or len(powers) * _VOXELS_FOR_A_TERM <= places.shape[1]:
            return (low + high) / 2, np.maximum(high - low, 1) / 2, np.array(powers)
        degree -= 1


def smooth_basis(places: Array, degree: int) -> Array:
    """(voxel, term): orthonormal polynomials, of which the first is constant."""
    return np.asarray(np.linalg.qr(np.column_stack(_terms(places, *_frame(places, degree))))[0])


class Field(NamedTuple):
    """The exponential of a polynomial in the voxel's indices, kept within limits."""

    centre: Array
    radius: Array
    powers: Array  # (term, 3)
    sizes: Array  # (term,)
    limits: tuple[float, float]

    def at(self, places: Array) -> Array:
        """At (3, voxel) indices. No voxel's value depends on which others are asked for."""
        terms = _terms(places, self.centre, self.radius, self.powers)
        logs = sum(size * term for size, term in zip(self.sizes, terms, strict=True))
        return np.asarray(np.exp(np.clip(logs, *self.limits)))


def _fitted(places: Array, logs: Array, degree: int) -> tuple[Field, float]:
    frame = _frame(places, degree)
    terms = np.column_stack(_terms(places, *frame))
    rest = logs - np.median(logs)
    for _ in range(5):
        weights = 1 / (1 + (rest / (3 * max(float(deviation(rest)), 1e-6))) ** 2)
        weighted = terms.T * weights
        sizes = np.linalg.lstsq(weighted @ terms, weighted @ logs)[0].round(7)
        rest = logs - terms @ sizes
    values = logs - rest
    spread = max(float(np.sqrt(weights @ rest**2 / weights.sum())), 1e-6)
    cost = 2 * len(logs) * math.log(spread) + len(sizes) * math.log(len(logs))
    margin = 0.1 * np.ptp(values)
    limits = round(values.min() - margin, 7), round(values.max() + margin, 7)
    return Field(*frame, sizes, limits), cost


def fit_field(places: Array, logs: Array, degrees: range) -> Field:
    """To logarithms at (3, voxel) indices, with no higher a degree than they call for."""
    return min((_fitted(places, logs, degree) for degree in degrees), key=lambda fit: fit[1])[0]
