"""Samples that the range of their storage, or the edge of the field of view, has damaged."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from dkiscale.base.types import Array
from dkiscale.checks.gain.levels import deviation, diffusion_terms, orthonormal
from dkiscale.checks.survey import Plane
from dkiscale.math.scheme import Scheme

_RANGES = [2.0**bits - 1 for bits in range(8, 17)]
_LEAST_HEAP, _HEAPED, _LEAST_NOISE = 8, 3, 1e-3
_INT16, _NEARLY_FULL, _MOST_WRAPPED = 32767, 0.9, 0.2

_LEAST_VOXELS, _LEAST_VOLUMES, _LEAST_DIRECTIONS = 12, 3, 20
# A plane has lost signal if it is darker than expected by this logarithm and so many deviations,
_LOSS, _DEVIATIONS = 0.15, 5
# or if this much more of its tissue is zero than of the whole volume's.
_MORE_ZEROS = 0.3
_SOLID_SHARE = 0.8
_SOUND_SHARE, _UNEVEN = 0.6, 1.25


def _noisy(baselines: Array) -> bool:
    """Without noise, a phantom's brightest voxels are all alike."""
    if len(baselines) > 1:
        with np.errstate(all="ignore"):
            return bool(np.nanstd(np.append(baselines[0] / baselines[1], 1)) > _LEAST_NOISE)
    return False


def ceiling(brightest: Array, baselines: Array, slope: float, intercept: float) -> float | None:
    """The value at which a series was cut off, if it was.

    `brightest` are its baselines' highest values, rising, and `baselines` (volume, voxel) their
    sampled tissue. A stored number is a value less `intercept`, over `slope`.
    """
    top = float(brightest[-1])
    heap, below = np.count_nonzero(brightest == top), brightest[brightest < top]
    if not len(below):  # There are more than were kept, so the sample will show them.
        heap, below = np.count_nonzero(baselines == top), np.sort(baselines[baselines < top])
    if not len(below) or below[-1] < _NEARLY_FULL * top:
        return None
    if heap < _HEAPED * np.count_nonzero(below == below[-1]):
        return None
    numbers = np.array([[top], [(top - intercept) / slope]])
    at_limit = bool((abs(numbers - _RANGES) < 0.05).any())
    uncut = baselines[:2, (baselines[:2] < top).all(axis=0)]
    if len(baselines) == 1:  # Only a storage type's own limit is then beyond doubt.
        return top if at_limit and slope == 1 else None
    return (
        top if _noisy(uncut) and uncut.shape[1] > 1 and (at_limit or heap >= _LEAST_HEAP) else None
    )


def wrapped_below(top: float, values: Array, slope: float, intercept: float) -> float | None:
    """The value under which a series' samples are numbers above 32767, read as negative."""
    if slope <= 0 or not _NEARLY_FULL <= (top - intercept) / slope / _INT16 <= 1.0001:
        return None
    floor = intercept - slope * _INT16 / 8
    return floor if 0 < np.mean(values < floor) < _MOST_WRAPPED else None


def _losses(levels: Array, terms: Array, finer: Array, least_scatter: float) -> Array:
    """Which levels lie far under the fit to the others. Up to four in ten may.

    None does if the `finer` terms, which are orthonormal, explain them all.
    """
    sound = np.ones(len(levels), bool)
    for _ in range(4):
        rest = levels - terms @ np.linalg.lstsq(terms[sound], levels[sound])[0]
        sound = rest >= np.sort(rest)[-math.ceil(_SOUND_SHARE * len(rest))]
    scatter = least_scatter
    for _ in range(4):
        sound = rest > -max(_LOSS, 3 * scatter)
        rest = levels - terms @ np.linalg.lstsq(terms[sound], levels[sound])[0]
        spare = max(sound.sum() - terms.shape[1], 1)
        scatter = max(math.sqrt(rest[sound] @ rest[sound] / spare), least_scatter)
    # Along fibres that share a direction, the signal falls faster than an ellipsoid allows.
    left = levels - finer @ (finer.T @ levels)
    uneven = left @ left > (_UNEVEN * scatter) ** 2 * max(len(levels) - finer.shape[1], 1)
    return np.asarray((rest < -max(_LOSS, _DEVIATIONS * scatter)) & uneven)


def _dim_together(levels: Array, shells: Array, suspects: Array) -> bool:
    """Whether these volumes are darker than the rest of their shells, taken all together."""
    losses = [
        np.median(others) - levels[volume]
        for volume in np.flatnonzero(suspects)
        if len(others := levels[(shells == shells[volume]) & ~suspects])
    ]
    if len(losses) < _LEAST_VOLUMES:
        return False
    return bool(np.median(losses) > max(_LOSS, _DEVIATIONS * np.std(losses) / len(losses) ** 0.5))


def _dimmed(plane: Array, whole: Array, scheme: Scheme, suspects: Array) -> Array:
    """The volumes in which a plane's tissue is darker than its shell and direction explain."""
    levels, errors, dimmed = np.zeros(len(plane)), np.zeros(len(plane)), np.zeros(len(plane), bool)
    known = whole > 0
    for shell in np.unique(scheme.shells[known]):
        volumes = np.flatnonzero((scheme.shells == shell) & known)
        values = plane[volumes] / whole[volumes, None]
        typical = np.percentile(values, 75, axis=0)
        if not (lit := typical > 0).any():
            known[volumes] = False
            continue
        shares = np.clip(values[:, lit] / typical[lit], 0, 2)
        means = np.maximum(shares.mean(axis=1), 1e-3)
        levels[volumes] = np.log(means)
        errors[volumes] = deviation(shares / means[:, None] - 1) / math.sqrt(lit.sum())
    # Small shells are judged along with all the others, and each large one then by itself.
    groups = [
        known & ~scheme.baselines,
        *(known & (scheme.shells == s) for s in range(scheme.shell_count)),
    ]
    for volumes in map(np.flatnonzero, groups):
        if len(volumes) >= (2 if scheme.baselines[volumes].all() else _LEAST_DIRECTIONS):
            terms = np.ones((len(volumes), 1)), np.zeros((len(volumes), 0))
            if not scheme.baselines[volumes].all():
                terms = diffusion_terms(scheme, volumes)
            bases = orthonormal(terms[0]), orthonormal(np.hstack(terms))
            dimmed[volumes] = _losses(levels[volumes], *bases, float(np.median(errors[volumes])))
    return dimmed | (suspects & _dim_together(levels, scheme.shells, suspects))


def lost_edges(
    planes: Sequence[tuple[Plane, Array]], tissue: Array, threshold: float, scheme: Scheme
) -> Iterator[tuple[Plane, Array]]:
    """The outer planes that were partly out of view, each with the volumes in which it was.

    Resampling fills what was out of view with zeros, and mixes those into the voxels beside them.
    Values are (volume, voxel), and tissue is above `threshold` in the lowest shell.
    """
    if not tissue.size:
        return
    zeros, (outer, empty) = (tissue == 0).mean(axis=1), np.zeros((2, len(tissue)), bool)
    some = tissue[:, :: 1 + tissue.shape[1] // 600]
    whole = np.clip(some, 0, 4 * np.median(some[scheme.shells == 0])).mean(axis=1)
    for plane, values in planes:
        if plane.depth and not outer.any():
            continue
        values = np.where(np.isfinite(values), values, 0)
        bright = values[scheme.shells == 0].max(axis=0) > 2 * threshold
        if (first := scheme.shells == 1).any():  # Every baseline may have been out of view.
            bright |= np.percentile(values[first], 75, axis=0) > _SOLID_SHARE * whole[first].mean()
        values = values[:, bright]
        lost = np.zeros(len(tissue), bool)
        if values.shape[1] >= _LEAST_VOXELS:
            suspects = empty & bool(plane.depth)  # The plane beside an empty one is mixed with it.
            empty = (values == 0).mean(axis=1) > 3 * zeros + _MORE_ZEROS
            lost = empty | _dimmed(values, whole, scheme, suspects)
        # A slice that is dark in a volume or two has dropped out, and is an outlier.
        outer = lost & outer if plane.depth else lost & (lost.sum() >= _LEAST_VOLUMES)
        if outer.any():
            yield plane, outer
