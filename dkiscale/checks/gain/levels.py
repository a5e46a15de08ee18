"""How bright each volume is, and how much of that diffusion cannot explain.

Only differences within a shell count, the baselines being one, so the kurtosis model plays no part.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from dkiscale.base.types import Array
from dkiscale.math.scheme import Scheme

LEAST_VOXELS, _VOXELS_FOR_MOTION = 8, 200
# Fluid pulsates, and follows the time between excitations, so the fastest voxels are left out.
_SOLID_PERCENT = 70
# So are those under this share of the typical, as in the scalp, which show motion first.
_DIM = 0.5
# Perfusion takes a tenth of a liver's signal by b = 50, so baselines must be closer than this.
_SAME_B = 15.0
# What is taken off for a baseline's own b-value is uncertain by this share.
_B_DOUBT = 0.3
# Levels of sound real scans scatter by this much, however many voxels are averaged.
_LEAST_SCATTER = 0.003
_OWN_ELLIPSOID, _LEAST_SPARE, _SPOILT = 12, 5, 4.5


class Group(NamedTuple):
    """Volumes that can be compared with each other."""

    volumes: Array
    terms: Array  # (volume, term): an orthonormal basis of what diffusion may explain
    levels: Array  # logarithms
    scatter: float  # the least that is to be expected of a level

    def unexplained(self, values: Array) -> Array:
        return np.asarray(values - self.terms @ (self.terms.T @ values))

    @property
    def spare(self) -> int:
        return len(self.volumes) - self.terms.shape[1]


def deviation(values: Array, axis: int | None = None) -> Array:
    """The standard deviation about zero, which a few wild values do not disturb."""
    return np.asarray(1.4826 * np.median(abs(values), axis))


def anchors(scheme: Scheme, series: Array) -> Array:
    """The numbers of the baselines that have their series' lowest b-value, or nearly."""
    lowest = np.full(series.max() + 1, np.inf)
    np.minimum.at(lowest, series, scheme.bvals)
    return np.flatnonzero(scheme.baselines & (scheme.bvals <= lowest[series] + _SAME_B))


def attenuations(tissue: Array, scheme: Scheme) -> Array:
    """Each voxel's fall from the lowest shell to the next, as a logarithm; NaN if unknown."""
    lowest = scheme.shells == 0
    if lowest.all():
        return np.zeros(tissue.shape[1])
    # At the highest b-values, fluid and tissue both near the noise floor.
    lower = ~lowest & ((scheme.shells == 1) | (scheme.bvals <= 0.55 * scheme.bvals.max()))
    with np.errstate(all="ignore"):
        fall = np.log(tissue[lowest].mean(0) / tissue[lower].mean(0))
    return np.where(np.isfinite(fall), fall, np.nan)


def solid_voxels(tissue: Array, scheme: Scheme) -> Array:
    """Which voxels of (volume, voxel) `tissue`, which is finite, are neither fluid nor dim."""
    fall = attenuations(tissue, scheme)
    if not (known := np.isfinite(fall)).any():
        return known
    solid, level = (
        fall <= np.percentile(fall[known], _SOLID_PERCENT),
        tissue[scheme.shells == 0].mean(0),
    )
    return np.asarray(solid & (level > _DIM * np.median(level[solid])))


def log_ratios(baselines: Array) -> tuple[Array, Array]:
    """Each image's level, and what is left of its logarithm beside the voxel's typical one."""
    logs = np.log(np.maximum(baselines, 1e-3 * baselines.max(axis=0)))
    logs -= logs.mean(axis=0)
    levels = np.median(logs, axis=1)
    logs -= levels[:, None]
    return levels, logs - np.median(logs, axis=0)


def motion_terms(around: Array) -> Array:
    """(voxel, term): how the logarithm of each voxel changes as the image moves or blurs.

    `around` is (7, voxel): the mean baseline at each voxel, and on both sides along each axis.
    The first term is constant.
    """
    centre, *sides = np.log(np.maximum(around, 0.05 * abs(around[0]) + 1e-300))
    lower, upper = np.array(sides[::2]), np.array(sides[1::2])
    return np.asarray(
        np.vstack([np.ones_like(centre), upper - lower, upper + lower - 2 * centre]).T
    )


def _baseline_levels(baselines: Array, around: Array) -> tuple[Array, float]:
    """Levels that neither a lost slice nor a little movement disturbs, and their error."""
    levels, logs = log_ratios(baselines)
    terms = motion_terms(around)[:, : None if logs.shape[1] >= _VOXELS_FOR_MOTION else 1]
    solver, fitted = np.linalg.pinv(terms, 1e-3), np.zeros(logs.shape)
    for _ in range(3):
        rest = logs - fitted
        spread = float(np.median(deviation(np.diff(rest, axis=0), axis=1))) / math.sqrt(2)
        sizes = (fitted + rest * (abs(rest) <= 3 * spread)) @ solver.T
        fitted = sizes @ terms.T
    return levels + sizes[:, 0], 1.1 * spread * float(np.linalg.norm(solver[0]))


def baseline_group(solid: Array, around: Array, scheme: Scheme, volumes: Array) -> Group:
    """Of two or more baselines."""
    levels, error = _baseline_levels(solid[volumes], around)
    lost = np.zeros(len(volumes))
    if not scheme.baselines.all() and np.ptp(scheme.bvals[volumes]):
        first = scheme.shells == scheme.shells[~scheme.baselines].min()
        fall = np.log(solid[volumes].mean() / max(solid[first].mean(), 1e-3 * solid.mean()))
        lost = scheme.bvals[volumes] * np.clip(fall / scheme.bvals[first].mean(), 0, 3e-3)
    scatter = max(_LEAST_SCATTER, math.hypot(error, _B_DOUBT * float(np.std(lost))))
    return Group(volumes, orthonormal(np.ones((len(volumes), 1))), levels + lost, scatter)


def orthonormal(columns: Array) -> Array:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(vectors[:, sizes > 1e-6 * sizes[0]])


def _products(directions: Array, order: int) -> Array:
    axes = list(itertools.combinations_with_replacement(range(3), order))
    return np.asarray(directions[:, axes].prod(axis=2))


def diffusion_terms(scheme: Scheme, volumes: Array) -> tuple[Array, Array]:
    """A level for each shell with an ellipsoid that grows smoothly with b; and finer terms."""
    shells, directions = scheme.shells[volumes], scheme.directions[volumes]
    b = scheme.bvals[volumes, None] / scheme.bvals[volumes].max()
    ellipsoid = _products(directions, 2)
    columns = [shells[:, None] == np.unique(shells), b * ellipsoid]
    columns += [b] * bool(np.ptp(b) > 0.002)
    columns += [b**2, b**2 * ellipsoid] * bool(np.ptp(b) > 0.2)
    return np.hstack(columns), b**2 * _products(directions, 4)


def _residuals(columns: Array, levels: Array) -> tuple[Array, Array]:
    """And the share of each level's variance that the fit leaves."""
    basis = orthonormal(columns)
    return levels - basis @ (basis.T @ levels), np.maximum(1 - (basis**2).sum(axis=1), 1e-9)


def _weighted_group(levels: Array, scheme: Scheme, volumes: Array) -> Group | None:
    """Without its spoilt volumes. None if too few are left to show their own scatter."""
    coarse, fine = diffusion_terms(scheme, volumes)
    time = volumes[:, None] / len(levels)
    kept, levels = np.ones(len(volumes), bool), levels[volumes]
    for _ in range(len(volumes) // 5 + 1):
        left, shares = _residuals(np.hstack([coarse, time])[kept], levels[kept])
        scores = abs(left) / np.sqrt(shares)
        if scores.max() <= _SPOILT * max(float(deviation(scores)), _LEAST_SCATTER):
            break
        kept[np.flatnonzero(kept)[scores.argmax()]] = False
    finer, fewer = _residuals(np.hstack([coarse, fine, time])[kept], levels[kept])
    # Where fibres share a direction, no ellipsoid describes their mean.
    if fewer.sum() > _LEAST_SPARE and finer @ finer / fewer.sum() < left @ left / shares.sum() / 2:
        coarse = np.hstack([coarse, fine])
    group = Group(volumes[kept], orthonormal(coarse[kept]), levels[kept], _LEAST_SCATTER)
    return group if group.spare >= _LEAST_SPARE else None


def weighted_groups(solid: Array, scheme: Scheme) -> list[Group]:
    """Each large shell; and the small ones together, as are those of a Cartesian table."""
    weighted = ~scheme.baselines
    if not weighted.any():
        return []
    # Each voxel counts alike, and no wild sample counts for much.
    shares = solid / abs(solid[weighted]).mean(axis=0)
    most = 4 * np.median(shares[:, :: 1 + shares.shape[1] // 200], axis=1, keepdims=True)
    means = np.clip(shares, -most, most).mean(axis=1)
    weighted &= means > 0
    levels = np.log(means, where=weighted, out=np.zeros(len(means)))
    large = np.bincount(scheme.shells)[scheme.shells] > _OWN_ELLIPSOID
    labels = np.where(large, scheme.shells, -1)
    members = [np.flatnonzero(weighted & (labels == n)) for n in np.unique(labels[weighted])]
    return [group for chosen in members if (group := _weighted_group(levels, scheme, chosen))]
