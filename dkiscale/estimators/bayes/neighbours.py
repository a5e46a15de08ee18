"""What a voxel takes from the eight around it in its slice.

Other slices are left alone. They are often further away, and they lose signal at other moments;
and a chunk of whole slices then needs no halo.
"""

import math
from typing import NamedTuple

import numpy as np

from dkiscale.base.jit import kernel
from dkiscale.base.types import Array
from dkiscale.estimators.bayes.harmonics import D0, D2, TO_HARMONICS
from dkiscale.estimators.bayes.pilot import Pilot
from dkiscale.estimators.design import UNKNOWNS

_STEPS = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1)]
_NEARNESS = np.repeat([1.0, 0.5], 4)
# In pooling, no variance counts for more than this many times the typical one around it.
_MOST_VARIANCE = 4.0
_DIFFUSION = np.ascontiguousarray(TO_HARMONICS[[D0, *D2], :7])

# Two voxels are alike if their mean log signals differ by no more than about these, at half of
# b_max and at b_max. Many samples measure both, so a lesion of one voxel stands apart.
_MIDDLE_WIDTH, _TOP_WIDTH = 0.04, 0.065
# Voxels that are alike still differ in kurtosis by about this much.
_KURTOSIS_SPREAD = 0.08
# The scan's typical MK counts for this much beside the neighbours', whose nearness sums to 6.
_TYPICAL_WEIGHT = 4.0

# Rows of `Surroundings.rows`. The first 22 are the neighbours' mean coefficients.
OWN_D2, OWN_D0, ANISOTROPY = UNKNOWNS, UNKNOWNS + 5, UNKNOWNS + 6
ROWS = ANISOTROPY + 1
# Rows of what a fit tells its neighbours: those two log signals, the means of D(n) and V(n), the
# variance of the last, and MK.
TOLD = 6
MIDDLE, TOP, MEAN_D, MEAN_V, VARIANCE, KURTOSIS = range(TOLD)
# Rows of what they make of it: a prior for the mean of V(n), the MK to expect, and the part of
# that prior's precision which the neighbours' own noise accounts for.
HEARD = 4
SHARED_MEAN, SHARED_PRECISION, NEAR_KURTOSIS, SHARED_NOISE = range(HEARD)


class Surroundings(NamedTuple):
    table: Array  # (voxel, 8): each neighbour's number, or -1
    rows: Array  # (ROWS, voxel); the anisotropy is NaN where there is no neighbour
    sigma: Array


def neighbour_table(places: Array, usable: Array) -> Array:
    """(voxel, 8) numbers of the usable voxels around each of the (3, voxel) places, or -1."""
    if not places.size:
        return np.empty((0, len(_STEPS)), np.int32)
    i, j, k = places - places.min(axis=1, keepdims=True)
    width, height = i.max() + 3, j.max() + 3
    flat = (k * height + j + 1) * width + i + 1
    numbers = np.full((k.max() + 1) * height * width, -1, np.int32)
    numbers[flat[usable]] = np.flatnonzero(usable)
    table: Array = numbers[flat[:, None] + [across + down * width for across, down in _STEPS]]
    return table


@kernel
def _pool(sigma: Array, table: Array, apart: float, work: Array, pooled: Array) -> None:
    """First strikes from the table any neighbour whose log sigma is further `apart` than that."""
    logs, capped = work[0], work[1]
    for voxel in range(len(sigma)):
        logs[voxel] = math.log(sigma[voxel])
    for voxel in range(len(sigma)):
        total, count = logs[voxel], 1
        for step in range(table.shape[1]):
            other = table[voxel, step]
            if other >= 0 and abs(logs[other] - logs[voxel]) > apart:
                table[voxel, step] = -1
            elif other >= 0:
                total += logs[other]
                count += 1
        capped[voxel] = min(sigma[voxel], math.sqrt(_MOST_VARIANCE) * math.exp(total / count))
    for voxel in range(len(sigma)):
        total, count, inverse = 1.0, 1, 1.0 / capped[voxel]
        for step in range(table.shape[1]):
            other = table[voxel, step]
            if other >= 0:
                total += (capped[other] * inverse) ** 2
                count += 1
        pooled[voxel] = capped[voxel] * math.sqrt(total / count)


@kernel
def _gather(x: Array, table: Array, unit: float, work: Array, rows: Array) -> None:
    """`x` is (voxel, 22), so that a neighbour's coefficients lie together."""
    anisotropy, sums = work[0], np.empty(UNKNOWNS)
    for voxel in range(len(x)):
        square = 0.0
        for harmonic in range(6):
            value = 0.0
            for unknown in range(1, 7):
                value += _DIFFUSION[harmonic, unknown] * x[voxel, unknown]
            rows[OWN_D2 + harmonic - 1 if harmonic else OWN_D0, voxel] = value
            square += value * value if harmonic else 0.0
        anisotropy[voxel] = square / max(rows[OWN_D0, voxel], 0.1 * unit) ** 2
    for voxel in range(len(x)):
        total = near = 0.0
        for unknown in range(UNKNOWNS):
            sums[unknown] = 0.0
        for step in range(table.shape[1]):
            other = table[voxel, step]
            if other >= 0:
                total += _NEARNESS[step]
                near += _NEARNESS[step] * anisotropy[other]
                for unknown in range(UNKNOWNS):
                    sums[unknown] += _NEARNESS[step] * x[other, unknown]
        rows[ANISOTROPY, voxel] = near / total
        inverse = 1.0 / max(total, 0.5)
        for unknown in range(UNKNOWNS):
            rows[unknown, voxel] = sums[unknown] * inverse


def surroundings(pilot: Pilot, places: Array, unit: float, spare: int) -> Surroundings:
    """A voxel whose noise is wholly unlike its neighbour's is damaged, or the other is."""
    apart = math.log(1.0 + 12.0 / math.sqrt(max(spare, 1)))
    count = len(pilot.sigma)
    table = neighbour_table(places, pilot.tissue)
    work, rows, sigma = np.empty((2, count)), np.empty((ROWS, count)), np.empty(count)
    _pool(pilot.sigma, table, apart, work, sigma)
    _gather(np.ascontiguousarray(pilot.coefficients.T), table, unit, work, rows)
    return Surroundings(table, rows, sigma)


@kernel
def _listen(
    told: Array, peak: Array, table: Array, unit: float, typical: float, heard: Array
) -> None:
    for voxel in range(len(table)):
        d, near = told[MEAN_D, voxel], _TYPICAL_WEIGHT
        kurtosis = near * typical * min(max(4.0 - 2.0 * d / unit, 0.0), 1.0)  # None in fluid.
        alike = shared = scatter = 0.0
        for step in range(table.shape[1]):
            other = table[voxel, step]
            if other >= 0 and told[VARIANCE, other] > 0.0:
                brighter = math.log(peak[other] / peak[voxel])
                middle = (told[MIDDLE, other] - told[MIDDLE, voxel] + brighter) / _MIDDLE_WIDTH
                top = (told[TOP, other] - told[TOP, voxel] + brighter) / _TOP_WIDTH
                weight = math.exp(-0.5 * min(middle * middle + top * top, 100.0))
                alike += weight
                shared += weight * told[MEAN_V, other]
                scatter += weight * weight * told[VARIANCE, other]
                near += _NEARNESS[step]
                kurtosis += _NEARNESS[step] * told[KURTOSIS, other]
        spread = (_KURTOSIS_SPREAD * d * d) ** 2
        precision = alike / ((alike + 1.0) * spread + told[VARIANCE, voxel])
        heard[SHARED_MEAN, voxel] = shared / alike if precision > 0.0 else 0.0
        heard[SHARED_PRECISION, voxel] = precision if precision > 0.0 else 0.0
        heard[SHARED_NOISE, voxel] = scatter * (precision / alike) ** 2 if precision > 0.0 else 0.0
        heard[NEAR_KURTOSIS, voxel] = kurtosis / near


def listen(told: Array, peak: Array, table: Array, unit: float, typical: float) -> Array:
    """(HEARD, voxel) from (TOLD, voxel). `typical` is the scan's MK.

    The noise of a few baselines goes straight into kurtosis. Neighbours that are alike in their
    weighted signal share their mean of V(n), and so in effect their baselines.
    """
    heard = np.empty((HEARD, len(table)))
    _listen(told, peak, table, unit, typical, heard)
    return heard
