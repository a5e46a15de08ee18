"""Residuals, prediction and gradient non-linearity."""

import numpy as np
import pytest

import dkiscale as dk
from dkiscale import FitFlag, InputError
from dkiscale.math.sphere import spiral
from dkiscale.options.estimators import ESTIMATORS
from tests.support import estimation, files, model

SHAPE = (5, 4, 3)
OBLIQUE = np.block([[2 * model.random_rotations(1, 5)[0], np.ones((3, 1))], [np.zeros(3), 1]])


def small_scan(**options):
    signal = estimation.noisy_fibres(60, 20).reshape(*SHAPE, 62)
    signal[:, :, 1, 20] *= 0.3  # One slice drops out.
    signal[0, 0, 0, 7], signal[1, 0, 0, 50], signal[2, 0, 0] = np.nan, 0, 0
    return dk.create_dataset(signal, model.BVALS, model.BVECS, **options)


@pytest.mark.filterwarnings("ignore:.*dti fits one tensor")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_residual_is_the_signal_less_the_prediction(estimator):
    scan = small_scan()
    fit = dk.fit(scan, estimator).compute()
    errors = (scan.dwi - dk.predict(fit).dwi).compute()
    np.testing.assert_allclose(fit.residual, np.sqrt((errors**2).mean("volume")), rtol=1e-9)
    if estimator != "mean-signal":
        relative = (errors / scan.dwi.max("volume").compute()).clip(-1, 1)
        np.testing.assert_allclose(fit.slice_mean_residuals, relative.mean(["i", "j"]), atol=1e-7)
        np.testing.assert_allclose(
            fit.slice_residuals**2, (relative**2).mean(["i", "j"]), atol=1e-7
        )


def test_background_is_kept_in_the_flags_and_left_out_of_slice_summaries():
    background = np.random.default_rng(0).random(SHAPE) < 0.4
    background[:, :, 2] = True
    flags = (FitFlag.BACKGROUND * background | FitFlag.IMPLAUSIBLE_MK).astype(np.uint16)
    fit = dk.fit(small_scan().assign(fit_flags=(("i", "j", "k"), flags))).compute()
    np.testing.assert_array_equal(fit.fit_flags & FitFlag.BACKGROUND > 0, background)
    assert not (fit.fit_flags & FitFlag.IMPLAUSIBLE_MK).any()
    masked = dk.fit(small_scan(mask=~background))
    np.testing.assert_array_equal(fit.slice_residuals, masked.slice_residuals)
    np.testing.assert_array_equal(fit.outlier_counts.sum("volume"), masked.outliers.sum(["i", "j"]))
    assert fit.slice_residuals[2].isnull().all()


def test_a_refit_keeps_nothing_of_the_earlier_fit():
    scan = small_scan()
    for earlier in ("constrained", "directional-pinv"):
        again = dk.fit(dk.fit(scan, earlier).assign(dwi=scan.dwi), "mean-signal")
        assert set(again.variables) == set(dk.fit(scan, "mean-signal").variables)


def test_the_command_writes_residuals_and_outliers(tmp_path):
    paths = files.write_scan(tmp_path, small_scan().dwi.values.astype(np.float32))
    options = ("--mask", paths.mask, "--maps", "residual,outliers", "--out", tmp_path / "out")
    assert "outliers" in files.refusal("fit", paths.dwi, "--estimator", "wls", *options)
    files.run("fit", paths.dwi, *options)
    store = dk.open_store(tmp_path / "out" / "scan.zarr")
    counts = store.outlier_counts.values
    assert np.unravel_index(counts.argmax(), counts.shape) == (1, 20)
    assert files.load(tmp_path / "out" / "outliers.nii.gz").sum() == counts.sum()
    residual = files.load(tmp_path / "out" / "residual.nii.gz")
    assert np.median(residual[1:, :, 2]) == pytest.approx(20 * np.sqrt(40 / 62), rel=0.15)


def test_the_command_keeps_the_directional_fits(scan_files, tmp_path):
    files.run(
        "fit",
        scan_files.dwi,
        "--estimator",
        "directional-kapp",
        "--sigma",
        25,
        "--out",
        tmp_path / "out",
    )
    store = dk.open_store(tmp_path / "out" / "scan.zarr")
    assert store.attrs["options"]["noise_floor"]
    np.testing.assert_allclose(store.fitted_nz, spiral(30)[:, 2], atol=1e-9)
    d, v = model.along(*model.fibres(210), spiral(30))
    kurtosis = store.directional_kurtosis.values.reshape(210, 30)
    last_shell = files.load(scan_files.dwi).reshape(210, -1)[:, -30:]
    sunk = last_shell <= 25 * np.sqrt(np.pi / 2)
    assert 0 < sunk.mean() < 0.01
    assert np.isnan(kurtosis[sunk]).all()
    # A fit can also run away where the signal is within a deviation of the floor.
    assert np.isfinite(kurtosis[last_shell > 25 * (np.sqrt(np.pi / 2) + 1)]).all()
    assert np.nanmedian(abs(kurtosis - v / d**2)) < 0.3


def test_predict_takes_another_table():
    d, w = model.fibres(6)
    tensors = dk.create_dataset(diffusion_tensor=d, kurtosis_tensor=w)
    bvals, bvecs = np.linspace(0, 3000, 9), spiral(9)
    expected = model.signal(d, w, bvals, bvecs, s0=1)
    np.testing.assert_allclose(dk.predict(tensors, bvals, bvecs).dwi[:, 0, 0], expected)
    fit = dk.fit(dk.predict(tensors, model.BVALS, model.BVECS), "wls")
    np.testing.assert_allclose(dk.predict(fit, bvals, bvecs).dwi[:, 0, 0], expected)
    np.testing.assert_allclose(dk.predict(fit, [0], [[0, 0, 0]]).dwi, 1)
    with pytest.raises(InputError, match="gradient table"):
        dk.predict(tensors)
    with pytest.raises(InputError, match="no direction"):
        dk.predict(tensors, [1000], [[0, 0, 0]])


def distorted_scan(affine):
    """The signal under each voxel's true table, grad_dev as HCP stores it, and the tensors."""
    d, w = model.fibres(60)
    deviations = np.random.default_rng(0).normal(0, 0.04, (60, 3, 3))
    to_world = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    to_world = to_world * [-np.sign(np.linalg.det(to_world)), 1, 1]
    true_vectors = model.BVECS @ to_world @ (np.eye(3) + deviations).transpose(0, 2, 1) @ to_world.T
    signal = np.array(
        [model.signal(*v[:2], bvecs=v[2]) for v in zip(d, w, true_vectors, strict=True)]
    )
    grad_dev = deviations.transpose(0, 2, 1).reshape(*SHAPE, 9)
    return signal.reshape(*SHAPE, 62), grad_dev, d.reshape(*SHAPE, 6), w.reshape(*SHAPE, 15)


@pytest.mark.parametrize("affine", [files.LAS, OBLIQUE])
def test_the_command_corrects_gradient_non_linearity(tmp_path, affine):
    signal, grad_dev, d, w = distorted_scan(affine)
    paths = files.write_scan(tmp_path, signal.astype(np.float32), affine=affine)
    path = files.save(tmp_path / "grad_dev.nii.gz", grad_dev.astype(np.float32), affine)
    files.run("fit", paths.dwi, "--grad-dev", path, "--out", tmp_path / "out")
    store = dk.open_store(tmp_path / "out" / "scan.zarr")
    np.testing.assert_allclose(store.diffusion_tensor, d, atol=1e-8)
    np.testing.assert_allclose(store.kurtosis_tensor, w, atol=1e-4)
    np.testing.assert_allclose(dk.predict(store).dwi, signal, rtol=1e-4)
    assert store.attrs["inputs"]["grad_dev"]["path"] == path.name
    assert abs(dk.fit(dk.open_dwi(paths.dwi)).kurtosis_tensor - w).max() > 0.1


@pytest.mark.parametrize(
    ("estimator", "name"), [("mean-signal", "msd"), ("directional-pinv", "directional_diffusivity")]
)
def test_a_stronger_gradient_lowers_fitted_diffusivities(estimator, name):
    scan = small_scan()
    grad_dev = np.tile(0.1 * np.eye(3).ravel(), (*SHAPE, 1))
    grad_dev[4, 0, 0], grad_dev[4, 1, 0] = np.nan, -np.eye(3).ravel()
    plain, corrected = (
        dk.fit(s, estimator).compute() for s in (scan, dk.add_grad_dev(scan, grad_dev))
    )
    np.testing.assert_allclose(corrected[name][:4] * 1.21, plain[name][:4])
    assert (corrected.fit_flags[4, :2, 0] == FitFlag.NOT_FITTED).all()
    assert corrected[name][4, :2, 0].isnull().all()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (np.zeros((7, 6, 5, 3)), "has 3 volumes"),
        (np.zeros((7, 6, 4, 9)), "another grid"),
        (np.tile(np.eye(3).ravel(), (7, 6, 5, 1)), "subtract the identity"),
        (np.full((7, 6, 5, 9), np.nan), "no finite"),
    ],
)
def test_a_wrong_grad_dev_is_refused(scan_files, tmp_path, content, cause):
    path = files.save(tmp_path / "grad_dev.nii.gz", content.astype(np.float32))
    message = files.refusal("fit", scan_files.dwi, "--grad-dev", path, "--out", tmp_path / "out")
    assert str(path) in message
    assert cause in message
    assert not (tmp_path / "out").exists()
