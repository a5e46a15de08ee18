"""Differences between the baselines of two series that no one factor can mend."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from dkiscale.base.types import Array
from dkiscale.checks.gain.field import Field, fit_field, smooth_basis
from dkiscale.checks.gain.levels import (
    LEAST_VOXELS,
    anchors,
    attenuations,
    deviation,
    log_ratios,
    motion_terms,
    orthonormal,
    solid_voxels,
)
from dkiscale.math.scheme import Scheme

# The least that is refused: a field's range and fluid's ratio to tissue, as logarithms; voxels.
_FIELD, _CONTRAST, _SHIFT = 0.05, 0.10, 1.0
# A difference between series is this many times the usual one from a baseline to the next.
_UNUSUAL, _STANDARD_ERRORS = 2.0, 5
# Of what motion does to the ratio, up to this share passes for a field all the same.
_MOTION_LEFT = 0.3
_FLUID_FALL, _LEAST_FLUID = 1.6, 20
_LEAST_LENGTH, _ALIKE = 10, 0.8

# How far two baselines differ, by their places among the baselines, and if that is beyond noise.
Distance = Callable[[int, int], tuple[float, bool]]


class Difference(NamedTuple):
    volume: int  # the first of the later series
    size: float


class _Joint(NamedTuple):
    """Where one series may end and another begin, and the nearest baselines on each side."""

    volume: int
    before: list[int]
    after: list[int]
    doubt: int = 1  # how many times the usual evidence it takes


def _joints(scheme: Scheme, series: Array, baselines: Array, few: int) -> Iterator[_Joint]:
    files, weighted = series[baselines], np.flatnonzero(~scheme.baselines)
    for place, volume in enumerate(baselines.tolist()[1:], 1):
        before = [n for n in (place - 1, place - 2) if n >= 0 and files[n] == files[place - 1]]
        after = [n for n in (place, place + 1) if n < len(files) and files[n] == files[place]]
        if files[place] != files[place - 1]:
            yield _Joint(int(np.argmax(series == files[place])), before, after)
            continue
        earlier, later = (
            scheme.shells[side] for side in np.split(weighted, [np.searchsorted(weighted, volume)])
        )
        # One baseline may be spoilt, so it marks a series only where the shells change too.
        if len(earlier) and len(later):
            if place not in (1, len(baselines) - 1) or not np.isin(later, earlier).any():
                yield _Joint(volume, before, after)
            elif len(baselines) <= few:
                yield _Joint(volume, before, after, doubt=2)


def _differences(
    distance: Distance,
    scheme: Scheme,
    series: Array,
    stands_out: Callable[[float, float], bool],
    few: int = 3,
) -> list[Difference]:
    """`stands_out` judges a difference beside the usual one within a series."""
    baselines, distance, found = anchors(scheme, series), cache(distance), []
    for joint in _joints(scheme, series, baselines, few):
        place = joint.after[0]
        pairs = list(itertools.product(joint.before, joint.after))
        if not all(distance(*pair)[1] and stands_out(distance(*pair)[0], 0) for pair in pairs):
            continue
        size = min(distance(*pair)[0] for pair in pairs)
        others = [n for n in np.flatnonzero(np.diff(series[baselines]) == 0) + 1 if n != place]
        # Baselines in a row say little about how far a head moves in minutes.
        apart = [n for n in others if baselines[n] - baselines[n - 1] > 1]
        within = sorted(distance(n - 1, n)[0] for n in (apart if len(apart) > 2 else others))
        if stands_out(size / joint.doubt, within[(len(within) - 1) // 2] if len(within) > 1 else 0):
            found.append(Difference(joint.volume, float(size)))
    return found


def field_differences(
    tissue: Array, places: Array, around: Array, scheme: Scheme, series: Array
) -> list[Difference]:
    """Where the baselines' ratio varies smoothly. The size is its range, as a logarithm."""
    solid, baselines = solid_voxels(tissue, scheme), anchors(scheme, series)
    if solid.sum() < LEAST_VOXELS or len(baselines) < 2:
        return []
    logs, smooth = log_ratios(tissue[baselines][:, solid])[1], smooth_basis(places[:, solid], 3)
    if not (terms := smooth.shape[1] - 1):
        return []
    motion = orthonormal(motion_terms(around[:, solid]))
    # What motion cannot explain of each smooth term, and the way back to the terms themselves.
    own, back = np.linalg.qr(smooth[:, 1:] - motion @ (motion.T @ smooth[:, 1:]))
    fields, basis = smooth[:, 1:] @ np.linalg.pinv(back, 0.01), np.hstack([own, motion])
    leverage = (own**2).sum(axis=1)

    def distance(one: int, other: int) -> tuple[float, bool]:
        ratio, fitted = logs[other] - logs[one], np.zeros(len(basis))
        for _ in range(4):  # Lost slices are no part of a field.
            rest = ratio - fitted
            rest *= abs(rest) <= 3 * deviation(rest)
            sizes = basis.T @ (fitted + rest)
            fitted = basis @ sizes
        noise, power = float(leverage @ rest**2), float(sizes[:terms] @ sizes[:terms])
        if power <= noise:
            return 0.0, False
        field = fields @ sizes[:terms]
        span, moved = np.ptp(np.percentile([field, fitted - field], [5, 95], axis=1), axis=0)
        clear = power > noise * (1 + 2 * _STANDARD_ERRORS * math.sqrt(2 / terms))
        return max(span * math.sqrt(1 - noise / power) - _MOTION_LEFT * moved, 0.0), clear

    return _differences(
        distance, scheme, series, lambda d, usual: d > max(_FIELD, _UNUSUAL * usual)
    )


def contrast_differences(tissue: Array, scheme: Scheme, series: Array) -> list[Difference]:
    """Where the baselines' ratio in fluid is not that in tissue. The size is a logarithm."""
    solid, baselines = solid_voxels(tissue, scheme), anchors(scheme, series)
    if solid.sum() < LEAST_VOXELS or len(baselines) < 2:
        return []
    fall = attenuations(tissue, scheme)
    fluid = fall > _FLUID_FALL * np.median(fall[solid])
    solid &= ~fluid
    if fluid.sum() < _LEAST_FLUID:
        return []
    logs = log_ratios(tissue[baselines][:, solid | fluid])[1]

    def distance(one: int, other: int) -> tuple[float, bool]:
        ratio = logs[other] - logs[one]
        parts = [ratio[kind[solid | fluid]] for kind in (fluid, solid)]
        middles = [float(np.median(part)) for part in parts]
        errors = [deviation(p - m) / len(p) ** 0.5 for p, m in zip(parts, middles, strict=True)]
        size = abs(middles[0] - middles[1])
        return size, size > _STANDARD_ERRORS * 1.25 * math.hypot(*errors)

    return _differences(
        distance, scheme, series, lambda d, usual: d > max(_CONTRAST, _UNUSUAL * usual), few=0
    )


def _shift(one: Array, other: Array) -> float:
    """In voxels, between two profiles along an axis; 0 unless a shift clearly matches them.

    Their slopes are compared, on which a smooth field has little effect.
    """
    if len(one) < _LEAST_LENGTH:
        return 0.0
    one, other = np.diff(one), np.diff(other)
    reach = min(len(one) // 3, 20)
    matches = np.zeros(2 * reach + 1)
    for place, lag in enumerate(range(-reach, reach + 1)):
        # Whatever filled the gap that a shift left makes a slope of its own.
        count = len(one) - abs(lag)
        a, b = one[max(-lag, 0) :][:count], other[max(lag, 0) :][:count]
        matches[place] = a @ b / (math.sqrt((a @ a) * (b @ b)) or 1)
    best = int(matches.argmax())
    # Few points match well by chance.
    alike = max(_ALIKE, math.tanh(_STANDARD_ERRORS / math.sqrt(len(one) - abs(best - reach))))
    if matches[best] < alike or (1 - matches[best] > (1 - matches[reach]) / 2 and best != reach):
        return 0.0
    if not 0 < best < 2 * reach:
        return float(reach)
    left, middle, right = matches[best - 1 : best + 2]
    return float(best - reach + (right - left) / (2 * (2 * middle - left - right) or 1))


def shift_differences(
    profiles: list[dict[int, Array]], scheme: Scheme, series: Array
) -> list[Difference]:
    """Where the baselines jump, in voxels. `profiles` has their sums across each axis."""
    baselines = anchors(scheme, series)

    def distance(one: int, other: int) -> tuple[float, bool]:
        shifts = (_shift(along[baselines[one]], along[baselines[other]]) for along in profiles)
        return math.hypot(*shifts), True

    return _differences(distance, scheme, series, lambda d, usual: d > _SHIFT + usual)


def matching_fields(
    tissue: Array, places: Array, scheme: Scheme, series: Array
) -> dict[int, Field]:
    """For each later series that has baselines, their smooth ratio to the first's."""
    baselines, solid = anchors(scheme, series), solid_voxels(tissue, scheme)
    numbers = np.unique(series[baselines]).tolist()
    means = [tissue[baselines[series[baselines] == number]].mean(axis=0) for number in numbers]
    fields = {}
    for number, mean in zip(numbers[1:], means[1:], strict=True):
        if (usable := solid & (mean > 0) & (means[0] > 0)).any():
            logs = np.log(mean[usable] / means[0][usable])
            fields[number] = fit_field(places[:, usable], logs, range(6))
    return fields
