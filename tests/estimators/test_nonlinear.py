import numpy as np
import pytest

import dkiscale as dk
from dkiscale import FitFlag
from dkiscale.base.errors import InputWarning
from dkiscale.math.sphere import spiral
from docs.scripts.estimator_experiments import fitted_axes, shells
from tests.support import estimation, model
from tests.support.estimation import coefficients, fit

FLOOR_PER_SIGMA = np.sqrt(np.pi / 2)
SIGNAL_FITS = ["nlls", "directional-pinv", "directional-kapp"]
BVALS, BVECS = shells(3, 20, [700, 1400, 2100]).values()


@pytest.mark.parametrize("sigma", [None, 30.0])
def test_nlls_matches_scipy_and_keeps_non_positive_samples(sigma):
    signal = estimation.noisy_fibres(20, 30)
    signal[0, 50], signal[1, 51], signal[2, 52] = 0, -20, np.nan
    result = fit(signal, "nlls", sigma=sigma)
    floor = FLOOR_PER_SIGMA * (sigma or 0)
    expected = [estimation.signal_fit(model.design(), voxel, floor) for voxel in signal]
    np.testing.assert_allclose(coefficients(result), expected, atol=2e-4)
    assert result.dropped_samples[:4].values.tolist() == [0, 0, 1, 0]
    assert not (result.fit_flags & FitFlag.NOT_CONVERGED).any()


@pytest.mark.parametrize("estimator", SIGNAL_FITS)
def test_a_map_of_sigma_removes_each_voxels_own_floor(estimator):
    d, w = model.fibres(5)
    sigma = np.array([0, 20, 40, 60, np.nan])
    signal = np.hypot(model.signal(d, w), FLOOR_PER_SIGMA * np.nan_to_num(sigma)[:, None])
    result = fit(signal, estimator, sigma=(("i", "j", "k"), sigma.reshape(5, 1, 1)))
    np.testing.assert_allclose(result.kurtosis_tensor[:4], w[:4], atol=1e-7)
    assert result.fit_flags[4] & FitFlag.NOT_FITTED
    assert abs(fit(signal, estimator).kurtosis_tensor[3] - w[3]).max() > 0.05


def test_a_floor_that_was_removed_is_not_modelled_again():
    d, w = model.fibres(3)
    scan = dk.create_dataset(model.signal(d, w), model.BVALS, model.BVECS).assign(sigma=50.0)
    result = dk.fit(scan.assign_attrs(options={"rician_corrected": True}), "nlls")
    np.testing.assert_allclose(result.kurtosis_tensor[:, 0, 0], w, atol=1e-9)
    assert result.attrs["options"]["noise_floor"] is False


@pytest.mark.parametrize("estimator", SIGNAL_FITS)
def test_a_fit_that_runs_away_is_missing_and_flagged(estimator):
    fluid = np.tile(1000 * np.exp(-3e-3 * model.BVALS), (400, 1))
    tissue = estimation.noisy_fibres(100, 20)
    signal = np.vstack([model.rician(fluid, 50), model.rician(0 * fluid, 50), tissue])
    sigma = np.repeat([50.0, 20.0], [800, 100]).reshape(-1, 1, 1)
    scan = dk.create_dataset(signal, model.BVALS, model.BVECS).assign(sigma=(tuple("ijk"), sigma))
    result = dk.derive_maps(dk.fit(scan, estimator), "mk").compute().squeeze(["j", "k"])
    flags, mk = result.fit_flags.values, result.mk.values
    away = (flags & FitFlag.NOT_CONVERGED > 0) & (flags & FitFlag.NOT_FITTED > 0)
    assert away[:400].any()
    assert np.isnan(result.s0[away]).all()
    assert np.nanmin(mk) > -3  # -2, but for the error of a mean over 200 directions
    assert np.nanmax(mk) < 12
    assert np.isfinite(mk[800:]).mean() > 0.95


def test_kurtosis_is_missing_where_irls_holds_an_eigenvalue_at_zero():
    signal = model.rician(np.zeros((300, 62)), 1.0).astype(np.float32)
    result = dk.derive_maps(
        dk.fit(dk.create_dataset(signal, model.BVALS, model.BVECS), "irls"), "mk"
    )
    flags = result.fit_flags.values
    held = flags & FitFlag.DIRECTIONAL_DIFFUSIVITY_BOUND > 0
    assert held.sum() > 20
    assert np.isnan(result.mk.values[held]).all()
    assert (flags[held] & FitFlag.NOT_POSITIVE_DEFINITE).all()


@pytest.mark.parametrize("estimator", SIGNAL_FITS[1:])
def test_directional_fits_match_scipy(estimator):
    signal = model.rician(model.signal(*model.fibres(3), BVALS, BVECS), 20)
    signs = np.where(BVALS == 1400, -1, 1)[:, None]  # Opposite vectors are one direction.
    result = fit(signal, estimator, BVALS, signs * BVECS, sigma=20.0)
    np.testing.assert_allclose(fitted_axes(result), spiral(20), atol=1e-12)

    rows = model.design(np.full(20, 1000.0), spiral(20))
    quadratic, quartic = -rows[:, 1:7], 6 * rows[:, 7:]
    b = np.array([0, 0, 0, 0.7, 1.4, 2.1])
    decay = np.stack([b**0, -b, b * b / 6], axis=1)
    for voxel, samples in enumerate(signal):
        rays = (samples[np.r_[:3, 3 + n : 63 : 20]] for n in range(20))
        _, d, v = np.transpose(
            [estimation.signal_fit(decay, ray, 20 * FLOOR_PER_SIGMA) for ray in rays]
        )
        np.testing.assert_allclose(1e3 * result.directional_diffusivity[voxel], d, atol=1e-4)
        np.testing.assert_allclose(result.directional_kurtosis[voxel], v / d**2, atol=1e-4)
        d_tensor = np.linalg.pinv(quadratic) @ d
        if estimator == "directional-pinv":
            v_tensor = np.linalg.pinv(quartic) @ v
        else:
            v_tensor = np.linalg.pinv(quartic / (quadratic @ d_tensor)[:, None] ** 2) @ (v / d**2)
        np.testing.assert_allclose(
            coefficients(result)[voxel, 1:], np.r_[d_tensor, v_tensor], atol=2e-4
        )


def test_a_direction_that_cannot_be_fitted_is_left_out_of_the_tensors():
    d, w = model.fibres(2)
    signal = model.signal(d, w)
    signal[0, 32] = 0
    result = fit(signal, "directional-pinv")
    assert np.argwhere(result.directional_kurtosis.isnull().values).tolist() == [[0, 0]]
    np.testing.assert_allclose(result.kurtosis_tensor, w, atol=1e-9)
    assert (result.fit_flags.values & FitFlag.SAMPLES_DROPPED > 0).tolist() == [True, False]


@pytest.mark.parametrize("estimator", ["directional-pinv", "directional-kapp"])
def test_a_direction_that_sinks_below_the_noise_floor_is_left_out(estimator):
    d, w = model.fibres(2)
    signal = np.hypot(model.signal(d, w), 20 * FLOOR_PER_SIGMA)
    signal[0, 32] = 19 * FLOOR_PER_SIGMA
    result = fit(signal, estimator, sigma=20.0)
    assert np.argwhere(result.directional_kurtosis.isnull().values).tolist() == [[0, 0]]
    np.testing.assert_allclose(result.kurtosis_tensor, w, atol=1e-6)
    assert (result.fit_flags.values & FitFlag.SAMPLES_DROPPED > 0).tolist() == [True, False]


def test_volumes_whose_direction_is_on_one_shell_are_named():
    signal = estimation.noisy_fibres(2)[:, :-1]
    with pytest.warns(InputWarning, match="leaves out 1 of 61 volumes .the first is 31"):
        result = fit(signal, "directional-kapp", model.BVALS[:-1], model.BVECS[:-1])
    assert result.sizes["fitted_direction"] == 29
    assert "nlls" in result.attrs["warnings"][-1]
