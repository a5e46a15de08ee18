import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dki import DiffusionKurtosisModel

import dkiscale as dk
from dkiscale import FitFlag
from tests.support import files, model

LINEAR = ["ols", "wls", "wls-measured", "iwls"]


def fit(signal, estimator, bvals=model.BVALS, bvecs=model.BVECS):
    scan = dk.create_dataset(signal, bvals, bvecs, gain="off")
    return dk.fit(scan, estimator).compute().squeeze(["j", "k"])


def numpy_fit(signal, estimator):
    """One voxel, by SVD."""
    signal = np.where(np.isfinite(signal), signal, np.nan)
    if estimator == "iwls":
        signal = np.maximum(signal, 1e-6 * signal[np.isfinite(signal)].max())
    keep = np.isfinite(signal) & (signal > 0)
    design, signal = model.design()[keep], signal[keep]
    roots = signal if estimator in ("wls-measured", "iwls") else np.ones_like(signal)
    for _ in range({"wls": 2, "iwls": 3}.get(estimator, 1)):
        solution = np.linalg.lstsq(design * roots[:, None], np.log(signal) * roots)[0]
        roots = np.exp(design @ solution)
    return np.exp(solution[0]), solution[1:7] / 1000, solution[7:] / solution[1:4].mean() ** 2


@pytest.mark.parametrize("estimator", LINEAR)
def test_noise_free_tensors_come_back(estimator):
    d, w = model.rotate(model.TABLE_D, model.TABLE_W, model.random_rotations(37))
    result = fit(model.signal(d, w), estimator)
    np.testing.assert_allclose(result.diffusion_tensor, d, atol=1e-14)
    np.testing.assert_allclose(result.kurtosis_tensor, w, atol=1e-10)
    np.testing.assert_allclose(result.s0, 1000, rtol=1e-11)
    assert (result.fit_flags == FitFlag.NEGATIVE_KURTOSIS).all()  # Its least K is -0.86.


@pytest.mark.parametrize("estimator", LINEAR)
def test_matches_numpy_with_noise_and_bad_samples(estimator):
    signal = model.rician(model.signal(*model.fibres(40)), 40)
    for voxel, bad in enumerate([np.nan, np.inf, -np.inf, 0, -5]):
        signal[7 * voxel, 10 * voxel + 5] = bad
    result = fit(signal, estimator)
    s0, d, w = map(np.array, zip(*(numpy_fit(voxel, estimator) for voxel in signal), strict=True))
    np.testing.assert_allclose(result.s0, s0, rtol=1e-10)
    np.testing.assert_allclose(result.diffusion_tensor, d, atol=1e-13)
    np.testing.assert_allclose(result.kurtosis_tensor, w, atol=1e-9)

    assert np.flatnonzero(result.dropped_samples).tolist() == [0, 7, 14, 21, 28]
    non_positive = FitFlag.SAMPLES_FLOORED if estimator == "iwls" else FitFlag.SAMPLES_DROPPED
    flags = result.fit_flags.values[:29:7] & (FitFlag.SAMPLES_FLOORED | FitFlag.SAMPLES_DROPPED)
    assert flags.tolist() == [FitFlag.SAMPLES_DROPPED] * 3 + [non_positive] * 2


@pytest.mark.parametrize("estimator", LINEAR)
def test_hopeless_voxels_are_flagged_and_spoil_no_other(estimator):
    bvals = model.BVALS + np.where(model.BVALS > 0, np.linspace(-30, 30, 62), 0)
    clean = model.rician(model.signal(*model.fibres(12), bvals), 20)
    signal = clean.copy()
    signal[0], signal[1], signal[2], signal[3] = 0, np.nan, 7, -1
    signal[4, 21:] = 0  # too few samples
    signal[5, 32:] = 0  # one shell, though its jitter gives full rank
    result, reference = fit(signal, estimator, bvals), fit(clean, estimator, bvals)
    assert (result.fit_flags[:6] & FitFlag.NOT_FITTED).all()
    assert result.s0[:6].isnull().all()
    assert result.kurtosis_tensor[:6].isnull().all()
    np.testing.assert_array_equal(result.kurtosis_tensor[6:], reference.kurtosis_tensor[6:])


def test_a_voxel_left_with_too_few_directions_is_not_fitted():
    signal = model.rician(model.signal(*model.fibres(1)), 20)
    signal[0, 16:32] = signal[0, 46:] = np.nan  # 30 samples on 14 directions
    assert fit(signal, "wls").fit_flags.item() & FitFlag.NOT_FITTED


@pytest.mark.parametrize("estimator", LINEAR)
@pytest.mark.parametrize("scale", [1e-7, 1e6])
def test_scaling_the_signal_changes_only_s0(estimator, scale):
    signal = model.rician(model.signal(*model.fibres(20)), 40)
    plain, scaled = fit(signal, estimator), fit(signal * scale, estimator)
    np.testing.assert_allclose(scaled.kurtosis_tensor, plain.kurtosis_tensor, atol=1e-9)
    np.testing.assert_allclose(scaled.s0, plain.s0 * scale, rtol=1e-10)


def beside_dipy(name, estimator, method, count):
    """Both tools' D and W in DIPY's order, on real voxels where DIPY raises nothing to a floor."""
    scan = files.open_real(name, gain="off").compute()
    signal = scan.dwi.values[scan.mask.values]
    signal = signal[(signal > 0).all(axis=1)]
    signal = signal[:: 1 + len(signal) // count]
    bvals, bvecs = scan.bval.values, np.stack([scan.gx, scan.gy, scan.gz], axis=1)
    table = gradient_table(bvals, bvecs=bvecs, b0_threshold=bvals.min())
    peer = DiffusionKurtosisModel(table, fit_method=method).fit(signal.astype(float))
    ours = fit(signal, estimator, bvals, bvecs)
    unclipped = peer.evals[:, 2] > 1e-6
    assert unclipped.sum() > count / 2
    d = model.full(ours.diffusion_tensor.values)
    w = ours.kurtosis_tensor.values[:, [0, 1, 2, 3, 4, 5, 7, 6, *range(8, 15)]]
    return [values[unclipped] for values in (d, peer.quadratic_form, w, peer.kt)]


@pytest.mark.parametrize("estimator", ["wls", "ols"])
@pytest.mark.parametrize("name", files.REAL_SCANS)
def test_linear_fits_match_dipy(name, estimator):
    d, their_d, w, their_w = beside_dipy(name, estimator, estimator.upper(), 800)
    np.testing.assert_allclose(1e3 * d, 1e3 * their_d, atol=1e-5)
    np.testing.assert_allclose(w, their_w, atol=1e-5)


def test_the_non_linear_fit_matches_dipy():
    *_, w, their_w = beside_dipy("mdt-b1k-b2k", "nlls", "NLLS", 200)
    # A fit that ran away is NaN, and counts as a mismatch.
    assert np.mean(abs(w - their_w).max(axis=1) < 1e-4) > 0.95


def assert_matches_mrtrix(result, folder):
    mask = result.mask.values
    d, w = (files.load(folder / f"{name}.nii.gz")[mask] for name in ("dt", "dkt"))
    np.testing.assert_allclose(1e3 * result.diffusion_tensor.values[mask], 1e3 * d, atol=1e-5)
    np.testing.assert_allclose(result.kurtosis_tensor.values[mask], w, atol=1e-5)
    b0 = files.load(folder / "b0.nii.gz")[mask]
    np.testing.assert_allclose(result.s0.values[mask], b0, rtol=1e-5)


def test_iwls_matches_mrtrix_reference_results():
    result = dk.fit(files.open_real("mrtrix-batman", gain="off"), "iwls").compute()
    assert_matches_mrtrix(result, files.shared_data("scans", "mrtrix-batman", "expected"))


def test_iwls_matches_live_mrtrix_on_an_oblique_right_handed_scan(tmp_path):
    scan = files.shared_data("scans", "mrtrix-msmt")
    files.mrtrix(
        *("dwi2tensor", scan / "dwi.nii.gz", "-fslgrad", scan / "dwi.bvec", scan / "dwi.bval"),
        *(tmp_path / "dt.nii.gz", "-dkt", tmp_path / "dkt.nii.gz", "-b0", tmp_path / "b0.nii.gz"),
    )
    assert_matches_mrtrix(
        dk.fit(files.open_real("mrtrix-msmt", gain="off"), "iwls").compute(), tmp_path
    )
