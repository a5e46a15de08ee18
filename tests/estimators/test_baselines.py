import numpy as np
import pytest

from dkiscale import FitFlag
from tests.support import model
from tests.support.estimation import coefficients, fit


def scan_with(baselines, sigma, voxels=200):
    bvals = np.r_[np.zeros(baselines), model.BVALS[2:]]
    bvecs = np.r_[np.zeros((baselines, 3)), model.BVECS[2:]]
    return model.rician(model.signal(*model.fibres(voxels), bvals, bvecs), sigma), bvals, bvecs


@pytest.mark.parametrize("estimator", ["robust", "constrained", "bayes"])
@pytest.mark.parametrize(
    ("baselines", "spoilt", "share", "sigma"),
    [
        (2, [1], 0.6, 25),
        (2, [0], 0.2, 65),
        (3, [2], 0.6, 15),
        (4, [0, 3], 0.2, 25),
        (13, [5], 0.6, 15),
        (13, [0, 1, 2, 7, 8, 12], 0.3, 25),
    ],
)
def test_dropouts_count_as_if_left_out(estimator, baselines, spoilt, share, sigma):
    signal, *table = scan_with(baselines, sigma)
    signal[:, spoilt] *= share
    result = fit(signal, estimator, *table)
    assert (result.outlier_counts[spoilt] >= 198).all()
    assert (result.fit_flags & FitFlag.OUTLIERS > 0).sum() >= 198
    signal[:, spoilt] = np.nan
    expected = coefficients(fit(signal, estimator, *table))
    # ln S0 and D agree far within their noise, though the dropouts widen the residuals' scale.
    assert np.percentile(abs(coefficients(result) - expected)[:, :4], 95) < sigma / 1000


@pytest.mark.parametrize(
    "factors", [[0.9, 0.9], [0.6, 0.6, 0.6], [1, 0.9], [1, 1, 1.6], [0, np.nan, 1]]
)
def test_baselines_that_have_not_dropped_out_keep_their_weight(factors):
    signal, *table = scan_with(len(factors), 5)
    signal[:, : len(factors)] *= factors
    # On two shells, equal weights make S0 the baselines' geometric mean.
    kept = signal[:, : len(factors)][:, np.greater(factors, 0)]
    expected = np.exp(np.log(kept).mean(axis=1))
    np.testing.assert_allclose(fit(signal, "robust", *table).s0, expected, rtol=0.01)


def test_fluid_at_a_low_b_value_has_not_dropped_out():
    bvals, bvecs = model.BVALS.copy(), model.BVECS.copy()
    bvals[1], bvecs[1] = 100, (1, 0, 0)
    signal = np.tile(1000 * np.exp(-3.8e-3 * bvals), (3, 1))
    assert not fit(signal, "robust", bvals, bvecs).outliers.any()
