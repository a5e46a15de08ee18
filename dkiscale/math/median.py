"""The median of each lane of a tile, found by counting the values under a few thresholds.

Sorting would store every value many times over. Counting only reads them, and is as exact.
"""

import numpy as np

from dkiscale.base.jit import helper, inlined
from dkiscale.base.types import Array
from dkiscale.math.lanes import Lanes, any_lane, load, maximum, minimum, splat, where

_MOST_GUESSES = 8
# Guessing aims this many values short of the middle, and stops within twice as many.
_SHORT = 1.5


@inlined
def _count_under(values: Array, rows: int, threshold: Lanes) -> Lanes:
    even = odd = splat(0.0)
    for row in range(0, rows - 1, 2):
        even += where(load(values, row) <= threshold, 1.0, 0.0)
        odd += where(load(values, row + 1) <= threshold, 1.0, 0.0)
    if rows % 2:
        even += where(load(values, rows - 1) <= threshold, 1.0, 0.0)
    return even + odd


@inlined
def _just_under_middle(values: Array, rows: int, counts: Lanes) -> Lanes:
    """A threshold that fewer than half reach. How close it comes decides only the time taken."""
    total = splat(0.0)
    for row in range(rows):
        total += where(load(values, row) < np.inf, load(values, row), 0.0)
    left, right, below, above = splat(-1e-300), 2.0 * total / counts, splat(0.0), counts
    for _ in range(_MOST_GUESSES):
        lacking = 0.5 * counts - _SHORT - below
        if not any_lane(lacking > _SHORT):
            break
        guess = left + (right - left) * maximum(lacking, 0.0) / (above - below)
        found = _count_under(values, rows, guess)
        under = 2.0 * found < counts
        left, below = where(under, guess, left), where(under, found, below)
        right, above = where(under, right, guess), where(under, above, found)
    return left


@helper
def median(values: Array, rows: int, counts: Lanes) -> Lanes:
    """The median of each lane's `counts` least values in the first `rows`. None is negative."""
    counts = maximum(counts, 1.0)
    low = high = threshold = _just_under_middle(values, rows, counts)
    while True:
        found, following = splat(0.0), splat(np.inf)
        for row in range(rows):
            reached = load(values, row) <= threshold
            found += where(reached, 1.0, 0.0)
            following = minimum(where(reached, np.inf, load(values, row)), following)
        low = where(2.0 * found < counts, following, low)
        high = where(2.0 * found <= counts, following, high)
        if not any_lane((2.0 * found + 2.0 <= counts) & (following < np.inf)):
            return 0.5 * (low + high)
        threshold = following
