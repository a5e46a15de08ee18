"""Whether each volume is as bright as its b-value says. Signals are (volume, voxel) of tissue."""

import itertools
import math

import numpy as np

from dkiscale.base.types import Array
from dkiscale.math.scheme import Scheme
from dkiscale.math.tensors import D_EXPONENTS, W_EXPONENTS, monomials

# As logarithms: motion and drift move a volume by less than the first, and a shell by less than
# the second.
_SAME_LEVEL, _SAME_SHELL_LEVEL = 0.15, 0.03
_STANDARD_ERRORS = 4
# With fewer directions, a shell's mean depends on how the fibres lie.
_DIRECTIONS_FOR_A_MEAN = 6
_FEW, _FEW_SHARE = 5, 0.1
# Directions account for the levels if they leave under this share of their scatter.
_LEFT_BY_DIRECTIONS = 0.5


def few(volumes: int) -> int:
    """How many of so many volumes may be spoilt. The fit treats those as outliers."""
    return max(_FEW, int(_FEW_SHARE * volumes))


def levels_of(tissue: Array) -> tuple[Array, Array]:
    """The logarithm of each volume's brightness, and the least difference in it that counts.

    The darkest and brightest voxels are left out, so that no lost slice disturbs it.
    """
    shares = np.sort(tissue / np.maximum(np.median(tissue, axis=0), 1e-3 * abs(tissue).mean()))
    count = shares.shape[1]
    middle = shares[:, count // 5 : count - count // 10]
    means = np.maximum(middle.mean(axis=1), 1e-2)
    errors = 2 * middle.std(axis=1) / means / math.sqrt(count)
    return np.log(means), np.maximum(_STANDARD_ERRORS * errors, _SAME_LEVEL)


def _shell_levels(levels: Array, scheme: Scheme) -> Array:
    """Medians; but nothing is brighter than a baseline, so of those the brighter ones count."""
    shells = (scheme.shells == shell for shell in range(scheme.shell_count))
    return np.array(
        [np.percentile(levels[s], 75 if scheme.baselines[s][0] else 50) for s in shells]
    )


def unexplained(levels: Array, scheme: Scheme) -> Array:
    """Each level less its shell's and, where fibres lie one way as in a cord, its direction's."""
    plain = levels - _shell_levels(levels, scheme)[scheme.shells]
    weighted, b = ~scheme.baselines, scheme.bvals[:, None] / scheme.bvals.max()
    quadratic = monomials(scheme.directions, D_EXPONENTS)
    quartic = monomials(scheme.directions, W_EXPONENTS)
    curving = quartic if weighted.sum() >= 3 * len(W_EXPONENTS) else quadratic
    columns = [np.eye(scheme.shell_count)[scheme.shells], b * quadratic, b**2 * curving]
    design, weights = np.hstack(columns), np.ones(len(levels))
    for _ in range(8):
        solution, _, rank, _ = np.linalg.lstsq(design * weights[:, None], levels * weights)
        left = levels - design @ solution
        weights = 1 / np.sqrt(np.maximum(abs(left) / (_SAME_LEVEL / 2), 1))
    if len(levels) < 1.5 * rank:  # Any levels could be explained.
        return left
    scatter, before = (np.percentile(abs(values[weighted]), 75) for values in (left, plain))
    return left if scatter < _LEFT_BY_DIRECTIONS * before else plain


def in_other_shells(levels: Array, left: Array, least: Array, scheme: Scheme) -> Array:
    """Which volumes are far from their own shell's brightness, and nearer to another's.

    `left` is what `unexplained` gives, and `least` the least of it that counts.
    """
    typical = _shell_levels(levels, scheme)
    nearest = abs((typical[scheme.shells] + left)[:, None] - typical).argmin(axis=1)
    apart = abs(typical[nearest] - typical[scheme.shells])
    return np.asarray((abs(left) > least) & (apart > _SAME_LEVEL))


def _spread(image: Array, other: Array) -> float:
    """How unlike two images are, at any scale."""
    usable = (image > 0) & (other > 0)
    return float(np.log(image[usable] / other[usable]).std()) if usable.sum() > 1 else math.inf


def unweighted(tissue: Array, levels: Array, left: Array, scheme: Scheme) -> Array:
    """Which weighted volumes have a baseline's brightness and contrast, as no accident gives."""
    found = np.zeros(len(levels), bool)
    if not scheme.baselines.any():
        return found
    top = levels[scheme.baselines].max()
    baseline = tissue[scheme.baselines & (levels > top - _SAME_LEVEL)].mean(axis=0)
    bright = (abs(levels - top) < _SAME_LEVEL) & (left > 2 * _SAME_LEVEL)
    for volume in np.flatnonzero(bright & ~scheme.baselines):
        shell = np.median(tissue[scheme.shells == scheme.shells[volume]], axis=0)
        found[volume] = _spread(tissue[volume], baseline) < 0.5 * _spread(shell, baseline)
    # If most of the table's baselines are weighted, the true ones outshine them.
    usual = np.percentile(levels[scheme.baselines], 75, method="higher")
    brighter = ~scheme.baselines & (levels > usual + 2 * _SAME_LEVEL)
    return found | (brighter & (brighter.sum() > 2))


def rising_shells(levels: Array, scheme: Scheme) -> tuple[Array, Array, float] | None:
    """The volumes of a shell and of a higher one that is brighter, and the ratio of the two."""
    shells = []
    for shell in range(scheme.shell_count):
        chosen = scheme.shells == shell
        directions = Scheme(scheme.bvals[chosen], scheme.directions[chosen]).distinct_directions
        if not 0 < directions < _DIRECTIONS_FOR_A_MEAN:
            own = levels[chosen]
            # One baseline that has not dropped out is enough.
            level = own.max() if scheme.baselines[chosen].all() else np.median(own)
            error = 1.86 * np.median(abs(own - np.median(own))) / math.sqrt(len(own))
            shells.append((chosen, level, error * (directions > 0)))
    for (lower, low, error), (higher, high, other) in itertools.pairwise(shells):
        if high - low > max(_SAME_SHELL_LEVEL, _STANDARD_ERRORS * math.hypot(error, other)):
            return lower, higher, math.exp(high - low)
    return None
