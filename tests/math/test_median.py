import numpy as np
import pytest

from dkiscale.base.jit import kernel
from dkiscale.math.lanes import LANES, load, store
from dkiscale.math.median import median


@kernel
def _median(values, counts):
    store(counts, 0, median(values, len(values), load(counts, 0)))


KINDS = {
    "noise": lambda rng, shape: abs(rng.standard_normal(shape)),
    "ties": lambda rng, shape: rng.integers(0, 3, shape).astype(float),
    "zeros": lambda rng, shape: np.zeros(shape),
    "close together": lambda rng, shape: 1 + 1e-15 * rng.integers(0, 40, shape),
    "far apart": lambda rng, shape: 10 ** rng.uniform(-300, 307, shape),
    "overflowed": lambda rng, shape: np.where(rng.random(shape) < 0.5, np.inf, rng.random(shape)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_median_is_exactly_numpys(kind):
    rng = np.random.default_rng(0)
    for rows in [1, 2, 3, 13, 22, 64, 103, 496] * 10:
        values, counts = KINDS[kind](rng, (rows, LANES)), rng.integers(1, rows + 1, LANES)
        values = rng.permuted(np.where(np.arange(rows)[:, None] < counts, values, np.inf), axis=0)
        expected = [np.median(np.sort(lane)[:n]) for lane, n in zip(values.T, counts, strict=True)]
        found = counts[None].astype(float)
        _median(values, found)
        np.testing.assert_array_equal(found[0], expected)


def test_a_lane_of_nan_neither_hangs_nor_spoils_the_others():
    values = np.random.default_rng(0).random((103, LANES))
    values[:, 0] = values[::2, 1] = np.nan
    found = np.full((1, LANES), 103.0)
    _median(values, found)
    np.testing.assert_array_equal(found[0, 2:], np.median(values[:, 2:], axis=0))
