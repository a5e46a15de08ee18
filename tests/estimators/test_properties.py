"""What must hold for every estimator."""

import numpy as np
import pytest

import dkiscale as dk
from dkiscale import FitFlag
from dkiscale.options.estimators import ESTIMATORS
from tests.support import estimation, model
from tests.support.estimation import TENSOR_FITS, coefficients, fit

each_tensor_fit = pytest.mark.parametrize("estimator", TENSOR_FITS)
# Hypothesis would draw other seeds whenever a constant in the source changed.
each_seed = pytest.mark.parametrize("seed", range(3))


def assert_same_fit(result, expected, estimator):
    """To rounding error, or to where an iteration stops; bounds are met only to 1e-4."""
    held = expected.fit_flags.values >= FitFlag.LOWER_KURTOSIS_BOUND
    tolerance = np.where(held, 2e-2, 1e-4 if "sigma" in ESTIMATORS[estimator].inputs else 1e-8)
    assert (abs(coefficients(result) - coefficients(expected)).max(axis=1) < tolerance).all()


@each_tensor_fit
@each_seed
def test_rotating_the_gradients_rotates_the_tensors(estimator, seed):
    signal, (rotation,) = estimation.noisy_fibres(20, seed=seed), model.random_rotations(1, seed)
    expected, turned = (
        fit(signal, estimator, bvecs=model.BVECS @ r.T) for r in (np.eye(3), rotation)
    )
    d, w = model.rotate(expected.diffusion_tensor.values, expected.kurtosis_tensor.values, rotation)
    expected["diffusion_tensor"][:], expected["kurtosis_tensor"][:] = d, w
    assert_same_fit(turned, expected, estimator)


@each_tensor_fit
@pytest.mark.parametrize(("seed", "scale"), [(14370, 1e-7), (1, 0.37), (2, 1e6)])
def test_scaling_the_signal_changes_only_s0(estimator, seed, scale):
    signal = estimation.noisy_fibres(20, seed=seed)
    scaled = fit(signal * scale, estimator, sigma=20.0 * scale)
    assert_same_fit(
        scaled.assign(s0=scaled.s0 / scale), fit(signal, estimator, sigma=20.0), estimator
    )


@each_tensor_fit
@each_seed
def test_reordering_the_volumes_changes_nothing(estimator, seed):
    signal, order = (
        estimation.noisy_fibres(20, seed=seed),
        np.random.default_rng(seed).permutation(62),
    )
    shuffled = fit(signal[:, order], estimator, model.BVALS[order], model.BVECS[order])
    assert_same_fit(shuffled, fit(signal, estimator), estimator)


@each_tensor_fit
@pytest.mark.parametrize(
    ("seed", "fraction", "radial", "slowing"),
    [(0, 0.1, 0.4, 1), (1, 0.5, 0.8, 5), (2, 0.5, 0.4, 1)],
)
def test_noise_free_tensors_come_back(estimator, seed, fraction, radial, slowing):
    """Also ex vivo, where diffusion is slower and b larger. All are within every bound."""
    d, w = model.mixture([fraction, 1 - fraction], [(1.0, 0.1, 0.2), (1.7, radial, 0.6)])
    d, w = model.rotate(d / slowing, w, model.random_rotations(5, seed))
    bvals = model.BVALS * slowing
    result = fit(model.signal(d, w, bvals), estimator, bvals)
    np.testing.assert_allclose(result.diffusion_tensor, d, atol=1e-12)
    np.testing.assert_allclose(result.kurtosis_tensor, w, atol=1e-8)
    np.testing.assert_allclose(result.s0, 1000, rtol=1e-10)
    assert not result.fit_flags.any()


@pytest.mark.filterwarnings("ignore:.*dti fits one tensor")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_wild_voxels_are_flagged_or_finite_and_spoil_no_other(estimator):
    random = np.random.default_rng(0)
    clean = estimation.noisy_fibres(96)
    signal = clean.copy()
    wild = np.exp(random.normal(0, np.repeat([1, 10, 100, 1], 12)[:, None], (48, 62)))
    wild[36:] *= random.choice([0, -1, 1, 1, 1, np.nan, np.inf], (12, 62))
    wild[0], wild[1], wild[2], wild[3] = 0, np.nan, 7, -1
    signal[::2] = wild
    result, reference = fit(signal, estimator), fit(clean, estimator)
    unfitted = result.fit_flags.values & FitFlag.NOT_FITTED > 0
    assert unfitted[:8:2].all()
    np.testing.assert_array_equal(np.isfinite(result.s0), ~unfitted)
    if ESTIMATORS[estimator].reach:  # It reads its neighbours, so it can only stay as accurate.
        truth = model.fibres(96)[0][1::2]
        errors = [abs(found.diffusion_tensor.values[1::2] - truth) for found in (result, reference)]
        assert errors[0].mean() < 1.2 * errors[1].mean()
        assert errors[0].max() < 1.5 * errors[1].max()
        return
    for name in ESTIMATORS[estimator].variables:
        np.testing.assert_array_equal(result[name][1::2], reference[name][1::2])


@pytest.mark.filterwarnings("ignore:.*dti fits one tensor")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_chunking_changes_no_bit(estimator):
    signal = estimation.noisy_fibres(7 * 6 * 3, 70).reshape(7, 6, 3, 62)
    signal[1, :, :, 40] = 0
    mask = np.random.default_rng(0).random((7, 6, 3)) < 0.8
    mask[:, :, 1] = False
    scan = dk.create_dataset(signal, model.BVALS, model.BVECS, mask=mask).assign(sigma=30.0)
    scan = dk.add_grad_dev(scan, np.random.default_rng(1).normal(0, 0.03, (7, 6, 3, 9)))
    whole, cut = (dk.fit(s, estimator).compute() for s in (scan, scan.chunk(i=6, j=5, k=2)))
    assert whole.identical(cut)
