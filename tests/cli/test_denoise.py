import json

import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from scipy import ndimage

import dkiscale as dk
from dkiscale.pipeline.jobs.simulate import write_scan
from tests.support import cluster, files
from tests.support.denoising import brain, with_signal
from tests.support.files import refusal, run

SHAPE = (20, 22, 8)


def saved(scan, folder):
    folder.mkdir()
    write_scan(scan, folder)
    return [folder / "dwi.nii.gz", "--mask", folder / "mask.nii.gz"]


@pytest.fixture
def raw(tmp_path):
    return saved(brain(SHAPE), tmp_path / "raw scan")


def test_a_denoised_image_comes_with_its_table_and_sigma(raw, tmp_path):
    out, sigma = tmp_path / "clean.nii.gz", tmp_path / "maps" / "sigma.nii"
    result = run("denoise", *raw, "--method", "mppca,gibbs", "--out", out, "--sigma-out", sigma)
    assert "Warning" not in result.stderr
    expected, found = dk.denoise(brain(SHAPE), "mppca,gibbs"), dk.open_dwi(out)
    np.testing.assert_array_equal(found.dwi, expected.dwi)
    np.testing.assert_array_equal(files.load(sigma), expected.sigma.fillna(0))
    for name in ("bval", "gx", "gy", "gz"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-8)
    assert "--overwrite" in refusal("denoise", *raw, "--out", out)
    run("denoise", *raw, "--method", "pca", "--out", out, "--overwrite")
    assert dk.open_dwi(out).attrs["options"]["denoise"] == ["pca"]


@pytest.mark.parametrize("name", ["clean.nii", "clean.zarr"])
def test_a_saved_scan_is_never_corrected_twice(raw, tmp_path, name):
    out, sigma = tmp_path / name, tmp_path / "sigma.nii.gz"
    run("denoise", *raw, "--method", "mppca,rician", "--out", out, "--sigma-out", sigma)
    fit = ["--estimator", "nlls", "--maps", "mk", "--out"]
    again = ["--denoise", "rician", "--sigma", sigma]
    assert "corrected already" in refusal("fit", out, *again, *fit, tmp_path / "a")
    run("fit", out, *raw[1:], "--sigma", sigma, *fit, tmp_path / "b")
    run("fit", *raw, "--denoise", "mppca,rician", *fit, tmp_path / "c")
    two_runs, one_run = (dk.open_store(tmp_path / folder) for folder in "bc")
    np.testing.assert_allclose(two_runs.s0, one_run.s0, rtol=1e-4)
    assert two_runs.attrs["options"]["denoise"] == ["mppca", "rician"]
    assert {"sigma", "noise_rank", "denoise_residual"} <= set(one_run)


def test_a_cluster_gives_the_same_store(raw, tmp_path):
    with cluster.scheduler_with_workers(tmp_path) as address:
        for method in ("mppca-strided,gibbs,rician", "ica"):
            chain = ["denoise", *raw, "--method", method, "--overwrite", "--out"]
            run(*chain, tmp_path / "a.zarr", "--workers", 1)
            run(*chain, tmp_path / "b.zarr", "--cluster", address, "--chunk-size", "70kB")
            xr.testing.assert_equal(*(dk.open_store(tmp_path / f"{name}.zarr") for name in "ab"))


@pytest.mark.parametrize(
    ("earlier", "message"),
    [("shift", "seems interpolated"), ("mppca", "denoised already"), ("ica", "denoised already")],
)
def test_residuals_betray_another_tools_work(earlier, message, tmp_path):
    scan = brain((28, 30, 6))
    if earlier == "shift":
        signal = ndimage.shift(scan.dwi.values, (0.3, 0.4, 0.3, 0), order=1, mode="nearest")
    else:
        signal = dk.denoise(scan, earlier).dwi.values
    inputs = saved(with_signal(scan, signal), tmp_path / "in")
    result = run("denoise", *inputs, "--method", "mppca-strided", "--out", tmp_path / "a.zarr")
    assert message in result.stderr
    assert message in "".join(dk.open_store(tmp_path / "a.zarr").attrs["warnings"])


@pytest.mark.parametrize(
    ("sidecar", "message"),
    [
        ({"command_history": "dwidenoise a.mif b.mif"}, "through mppca, as dwidenoise"),
        ({"command_history": "dwifslpreproc a b"}, "through interpolation"),
        ({"AcquisitionMatrixPE": 128, "ReconMatrixPE": 256}, "through interpolation"),
        ({"PartialFourier": 0.75}, "leave some of its ringing"),
        ({"PartialFourier": "none", "ReconMatrixPE": 96}, None),
    ],
)
def test_a_sidecar_tells_of_earlier_processing(raw, tmp_path, sidecar, message):
    raw[0].with_name("dwi.json").write_text(json.dumps(sidecar))
    result = run("denoise", *raw, "--method", "mppca-strided,gibbs", "--out", tmp_path / "a.nii")
    assert message in result.stderr if message else "Warning" not in result.stderr


def test_bad_usage_is_refused_and_writes_nothing(raw, tmp_path):
    before, out = files.snapshot(tmp_path), tmp_path / "a.nii"
    for options, message in (
        (["--out", tmp_path / "a.mif"], ".nii.gz, .nii or .zarr"),
        (["--out", raw[0].with_name("dwi.nii"), "--sigma-out", out], "share its .bval"),
        (["--out", raw[0], "--sigma-out", out], "already exists"),
        (["--out", out, "--sigma-out", out], "part of --out"),
        (["--out", out, "--method", "ica", "--sigma-out", tmp_path / "s.nii"], "needs a noise"),
        (["--out", out, "--sigma", "backgrund"], "background, baselines, mppca"),
        (["--out", out, "--sigma", "nan"], "--sigma nan: Give a number"),
        (["--out", out, "--patch-size", "5x5x5"], "as in 5,5,3"),
        (["--out", out, "--method", ""], "No denoiser was named"),
    ):
        assert message in refusal("denoise", *raw, *options)
    assert "--rank applies to ica" in refusal("fit", *raw, "--rank", 4, "--out", tmp_path / "o")
    assert files.snapshot(tmp_path) == before


def test_a_fit_of_the_raw_signal_does_not_pass_for_one_of_the_clean(raw, tmp_path):
    run("fit", raw[0], "--out", tmp_path / "fit", "--estimator", "wls", "--keep-dwi")
    run("denoise", tmp_path / "fit", "--method", "gaussian", "--out", tmp_path / "clean.zarr")
    clean, fit = dk.open_store(tmp_path / "clean.zarr"), dk.open_store(tmp_path / "fit")
    assert not {"diffusion_tensor", "mk", "slice_residuals"} & set(clean)
    assert set(clean.attrs["options"]) == {"denoise", "fwhm", "gain"}
    np.testing.assert_array_equal(clean.fit_flags, fit.fit_flags & int(dk.FitFlag.BACKGROUND))
    assert "needs `diffusion_tensor`" in refusal("maps", tmp_path / "clean.zarr", "--out", tmp_path)


def test_another_images_table_is_not_replaced(raw, tmp_path):
    run("denoise", *raw, "--method", "gaussian", "--out", tmp_path / "clean.nii.gz")
    before = files.snapshot(tmp_path)
    options = ["--flip", "x", "--overwrite", "--out", tmp_path / "clean.nii"]
    assert "share its .bval" in refusal("denoise", *raw, "--method", "gaussian", *options)
    assert files.snapshot(tmp_path) == before


@pytest.mark.parametrize(
    "command",
    [
        ["denoise", "--method", "mppca-strided"],
        ["denoise", "--method", "gaussian,gibbs,mppca-strided"],
        ["fit", "--estimator", "wls", "--denoise", "mppca-strided,rician"],
    ],
    ids=" ".join,
)
def test_a_longer_scan_holds_no_more_chunks_at_once(command, tmp_path):
    def most_held(slices):
        held = []

        def count(key, result, graph, state, worker):
            blocks = [block for block in state["cache"].values() if isinstance(block, np.ndarray)]
            held.append(sum(block.ndim == 4 and block.shape[3] > 1 for block in blocks))

        scan = saved(brain((12, 12, slices)), tmp_path / str(slices))
        options = ["--workers", 1, "--chunk-size", "160kB", "--out", tmp_path / f"{slices}.zarr"]
        with Callback(posttask=count):
            run(*command, *scan, *options)
        return max(held)

    assert 2 < most_held(160) <= most_held(40)
