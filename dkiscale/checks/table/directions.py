"""Whether each volume is dark where its direction says. Signals are (volume, voxel) of tissue.

A volume's *pattern* is how it differs from its shell's mean. The tensors that other volumes give
predict that pattern. Regressed on the prediction, a sound volume has a slope like its neighbours',
whatever noise and motion add. One whose direction is 40 degrees out has under 0.4 of that.
"""

from typing import NamedTuple

import numpy as np

from dkiscale.base.types import Array
from dkiscale.math.scheme import Scheme
from dkiscale.math.tensors import D_EXPONENTS, monomials

_TERMS = 5  # of a tensor with no trace
_LEAST_VOLUMES, _MOST_VOLUMES = 12, 256
_AGREEING, _STANDARD_ERRORS = 0.4, 3.0
# A prediction counts if this share of its power is not noise, and errs by the second share.
_LEAST_CLEAN, _LEFT_OUT = 0.25, 0.1
# A shell that is well above the noise has at least this slope.
_ABOVE_NOISE, _LEAST_SLOPE = 4.0, 0.5
# Of the patterns that volumes share, a sound table explains over the first share unless motion is
# severe, and a shuffled one under the second.
_EXPLAINED, _UNEXPLAINED = 0.65, 0.12
# Fibres of all directions give five patterns of like power, and motion gives three strong ones.
_FOURTH_OF_FIRST, _FOURTH_OF_NOISE, _FOURTH_OF_SIGNAL = 0.19, 1.2, 0.03


class Patterns(NamedTuple):
    volumes: Array  # the places in the scheme of those that have a pattern
    shells: Array
    values: Array  # (volume, voxel), as shares of the voxel's mean weighted signal
    terms: Array  # (volume, 6): the pattern that each component of a tensor gives
    brightness: Array  # (volume,): of its shell, in the unit of `values`


class Slopes(NamedTuple):
    slopes: Array
    errors: Array
    explained: float


class Sharing(NamedTuple):
    """The five strongest patterns that volumes have in common, found without the table."""

    explained: float  # the share of their power that the table accounts for
    fourth: float  # the power of the fourth
    least_fourth: float  # that shows them to be anisotropy


def patterns_of(tissue: Array, scheme: Scheme) -> Patterns | None:
    directed = ~scheme.baselines & scheme.directions.any(axis=1)
    counts = np.bincount(scheme.shells[directed], minlength=scheme.shell_count)
    volumes = np.flatnonzero(directed & (counts[scheme.shells] > 2))
    if len(volumes) < _LEAST_VOLUMES:
        return None
    shells, values = scheme.shells[volumes], tissue[volumes]
    values = values / np.maximum(values.mean(axis=0), 0.5 * np.median(values.mean(axis=0)))
    terms, brightness = monomials(scheme.directions[volumes], D_EXPONENTS), np.empty(len(volumes))
    for shell in np.unique(shells):
        own = shells == shell
        # A volume that is only dim or bright has the pattern of a sound one.
        levels = np.clip(values[own], 0, 3 * np.median(values[own].mean(axis=1))).mean(axis=1)
        even = values[own] * (np.median(levels) / np.maximum(levels, 1e-6))[:, None]
        brightness[own] = typical = np.median(even.mean(axis=0))
        values[own] = np.clip(even - even.mean(axis=0), -typical, typical)
        terms[own] -= terms[own].mean(axis=0)
    # To first order, anisotropy changes a signal in proportion to b and to the signal.
    b = scheme.bvals[volumes]
    terms *= (brightness * np.minimum(b, 2.5 * np.median(b)))[:, None]
    values -= values.mean(axis=1, keepdims=True)
    return Patterns(volumes, shells, values, terms, brightness)


def _slopes(patterns: Patterns, trusted: Array) -> Slopes:
    """Each volume is predicted from the trusted ones, without itself."""
    values, terms = patterns.values, patterns.terms
    inverse = np.linalg.pinv(terms * trusted[:, None], 1e-6)
    own = np.minimum(np.einsum("vc,cv->v", terms, inverse), 0.9)
    predicted = (terms @ (inverse @ values) - own[:, None] * values) / (1 - own[:, None])
    shared, power, total = (
        np.einsum("vx,vx->v", *pair)
        for pair in ((values, predicted), (predicted, predicted), (values, values))
    )
    # Noise in the trusted volumes adds to a prediction's power, and would lower its slope.
    noise = (total - 2 * shared + power) * (1 - own)
    spread = np.einsum("vc,cd,vd->v", terms, (inverse * noise) @ inverse.T, terms)
    clean = power - (spread - own**2 * noise) / (1 - own) ** 2
    judged = clean > _LEAST_CLEAN * power
    clean = np.where(judged, clean, np.inf)
    # Where little pattern is predicted, what a tensor leaves out matters as much as noise.
    variance = total * power / values.shape[1] + _LEFT_OUT**2 * power * np.median(power)
    explained = float(np.maximum(2 * shared - power, 0).sum())
    return Slopes(np.where(judged, shared / clean, np.nan), np.sqrt(variance) / clean, explained)


def _disagreeing(patterns: Patterns, found: Slopes) -> Array:
    slopes, wrong = found.slopes, np.zeros(len(patterns.shells), bool)
    for shell in np.unique(patterns.shells[np.isfinite(slopes)]):
        # Each shell has its own slope, since kurtosis and the noise floor weaken patterns.
        own = (patterns.shells == shell) & np.isfinite(slopes)
        expected = min(np.percentile((slopes - found.errors)[own], 85), 1)
        if patterns.brightness[own][0] > _ABOVE_NOISE * np.median(patterns.values[own].std(0)):
            expected = max(expected, _LEAST_SLOPE)
        limit = np.minimum(_AGREEING * expected, expected - _STANDARD_ERRORS * found.errors)
        wrong |= own & (slopes < limit)
    return wrong


def _are_a_group(wrong: Array, shells: Array, few: int) -> bool:
    """Whether they are many, or lie close in time or in a shell. Motion spoils scattered ones."""
    window = np.ones(2 * few + 2)
    orders = wrong, wrong[np.argsort(shells, kind="stable")]
    close = max(np.convolve(order, window).max() for order in orders)
    return bool(close > few or wrong.sum() > max(few, len(wrong) / 4))


def ignoring(patterns: Patterns, few: int) -> Array:
    """The places in the scheme of volumes that lack their predicted pattern, if over a few do.

    Half of the volumes may be wrong, so each third of the scan and each large shell has a turn
    at predicting the rest.
    """
    count = len(patterns.shells)
    thirds, largest = np.arange(count) * 3 // count, np.argsort(np.bincount(patterns.shells))[-3:]
    parts = [
        thirds >= 0,
        *(thirds == n for n in range(3)),
        *(patterns.shells == s for s in largest),
    ]
    named, most = np.zeros(count, bool), 0.0
    for trusted in (part for part in parts if part.sum() >= 2 * _TERMS):
        found = _slopes(patterns, trusted)
        wrong = _disagreeing(patterns, found)
        consistent = np.mean(found.slopes[trusted] > _LEAST_SLOPE) > 0.5
        if consistent and found.explained > most and _are_a_group(wrong, patterns.shells, few):
            rest = sharing_of(patterns, ~wrong)
            if rest is None or rest.explained > _EXPLAINED:
                named, most = wrong, found.explained
    return patterns.volumes[named]


def sharing_of(patterns: Patterns, among: Array) -> Sharing | None:
    """None if these volumes are too few to tell."""
    chosen = np.flatnonzero(among)[:: 1 + among.sum() // _MOST_VOLUMES]
    values, terms = patterns.values[chosen], patterns.terms[chosen]
    if len(chosen) < len(np.unique(patterns.shells[chosen])) + 2 * _TERMS:
        return None
    # Found in some voxels and measured in the others, so that noise explains none of itself.
    found, shared = (half @ half.T / half.shape[1] for half in (values[:, ::2], values[:, 1::2]))
    total = np.trace(shared)
    for products in (found, shared):  # What is a volume's own is not shared, however strong.
        np.fill_diagonal(products, 0)
    free = np.linalg.eigh(found)[1][:, -_TERMS:]
    tabled = np.linalg.svd(terms, full_matrices=False)[0][:, :_TERMS]
    by_free, by_table = (np.einsum("vp,vp->p", basis, shared @ basis) for basis in (free, tabled))
    powers = np.sort(np.maximum(by_free, 1e-12))[::-1]
    noise = max(total - powers.sum(), 0) / len(chosen)
    return Sharing(
        explained=by_table.sum() / powers.sum(),
        fourth=powers[3],
        least_fourth=max(
            _FOURTH_OF_FIRST * powers[0],
            _FOURTH_OF_NOISE * noise,
            _FOURTH_OF_SIGNAL**2 * (patterns.brightness[chosen] ** 2).sum(),
        ),
    )


def unrelated(patterns: Patterns) -> bool:
    """Whether the tissue is anisotropic in a way that the table's directions do not explain."""
    found = sharing_of(patterns, np.ones(len(patterns.shells), bool))
    return bool(found and found.fourth > found.least_fourth and found.explained < _UNEXPLAINED)
