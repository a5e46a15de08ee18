import numpy as np
import pytest

import dkiscale as dk
from tests.support import files
from tests.support.files import load, refusal, run, snapshot


@pytest.fixture
def fit(scan_files, tmp_path):
    def fit(name, *options):
        out = tmp_path / name
        chosen = ["--mask", scan_files.mask, "--estimator", "wls", *options]
        run("fit", scan_files.dwi, "--out", out, *chosen)
        return out

    return fit


def images(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.nii.gz")}


@pytest.mark.parametrize("integrator", ["exact", "adaptive", "d-eigenvalues"])
def test_maps_from_a_store_are_those_that_fit_wrote(fit, integrator, tmp_path):
    options = ["--maps", "all", "--integrator", integrator]
    expected = fit("all", *options)
    run("maps", fit("few", "--maps", "fa") / "scan.zarr", "--out", tmp_path / "more", *options)
    assert images(tmp_path / "more") == images(expected)
    assert load(expected / "color-fa.nii.gz").shape == (7, 6, 5, 3)
    assert (expected / "leaves.nii.gz").exists() == (integrator == "adaptive")
    for folder in (expected, tmp_path / "more"):
        store = dk.open_store(folder)
        assert store.ka.attrs["integrator"] == store.attrs["options"]["integrator"] == integrator


def test_maps_are_added_to_the_fits_own_folder(fit):
    out = fit("out", "--keep-dwi")
    before, signal = images(out), dk.open_store(out).dwi.values
    said = run("maps", out, "--out", out, "--maps", "mk,awf").stdout
    assert "Wrote awf, single-fibre" in said
    assert images(out).keys() - before.keys() == {"awf.nii.gz", "single-fibre.nii.gz"}
    assert images(out)["mk.nii.gz"] == before["mk.nii.gz"]
    store = dk.open_store(out)
    np.testing.assert_array_equal(store.dwi, signal)
    np.testing.assert_array_equal(store.awf[1:], load(out / "awf.nii.gz")[1:])
    assert store.attrs["options"]["maps"][-3:] == ["ka", "awf", "single-fibre"]

    done = snapshot(out)
    assert "Wrote" not in run("maps", out, "--out", out, "--maps", "mk,awf").stdout
    adaptive = ["maps", out, "--out", out, "--maps", "mk", "--integrator", "adaptive"]
    assert "--overwrite" in refusal(*adaptive)
    assert snapshot(out) == done
    run(*adaptive, "--threshold", "0.01", "--overwrite")
    store = dk.open_store(out)
    assert (store.mk.attrs["threshold"], store.ka.attrs["integrator"]) == (0.01, "exact")
    assert images(out)["mk.nii.gz"] != before["mk.nii.gz"]
    assert images(out)["fa.nii.gz"] == before["fa.nii.gz"]


def test_another_fits_folder_is_replaced_whole_or_not_at_all(fit):
    first, second = fit("first"), fit("second", "--estimator", "ols", "--report")
    before = snapshot(second)
    assert "--overwrite" in refusal("maps", first, "--out", second, "--maps", "kfa")
    assert snapshot(second) == before
    run("maps", first, "--out", second, "--maps", "kfa", "--overwrite")
    assert {path.name for path in second.iterdir()} == {"kfa.nii.gz", "flags.nii.gz", "scan.zarr"}


def test_a_users_own_file_is_never_replaced(fit):
    out = fit("out")
    files.save(out / "kfa.nii.gz", np.zeros((2, 2, 2)))
    assert "not be replaced" in refusal("maps", out, "--out", out, "--maps", "kfa", "--overwrite")


def test_exported_tensors_reproduce_the_maps(fit, tmp_path):
    out, there, back = fit("out"), tmp_path / "there", tmp_path / "back"
    run("export", out, "--to", "dipy", "--out", there)
    source = ["--dt", there / "dt.nii.gz", "--dkt", there / "dkt.nii.gz", "--from", "dipy"]
    run("maps", *source, "--out", back)
    for name in ("md", "fa", "mk", "ak", "rk", "ka"):
        found, expected = (load(folder / f"{name}.nii.gz") for folder in (back, out))
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    run("maps", *source, "--out", back, "--maps", "kfa")
    assert {"mk", "kfa"} <= set(dk.open_store(back))
    assert not list(back.glob(".*"))


def test_mrtrixs_own_maps_are_reproduced(tmp_path):
    theirs = files.shared_data("scans", "mrtrix-batman", "expected")
    dt, dkt = (theirs / f"{name}_constrained.nii.gz" for name in ("dt", "dkt"))
    run("maps", "--dt", dt, "--dkt", dkt, "--from", "mrtrix", "--out", tmp_path)
    sound = load(tmp_path / "flags.nii.gz") == 0
    assert sound.mean() > 0.9
    for ours, name in [("fa", "fa"), ("md", "adc"), ("ak", "ak")]:
        expected = load(theirs / f"{name}_constrained.nii.gz")[sound]
        found = load(tmp_path / f"{ours}.nii.gz")[sound]
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6 * (name == "ak"))


def test_refusals_leave_nothing_behind(fit, scan_files, tmp_path):
    store, out, raw = fit("fit") / "scan.zarr", tmp_path / "out", tmp_path / "dwi.zarr"
    run("convert", scan_files.dwi, "--out", raw)
    (dt,) = dk.write_tensors(dk.open_store(store), tmp_path / "fsl", "fsl")
    for arguments, message in [
        (["maps"], "Give a store"),
        (["maps", store, "--maps", "tortuosty"], "Did you mean tortuosity"),
        (["maps", store, "--maps", "leaves"], "--integrator adaptive"),
        (["maps", store, "--dt", dt], "its own tensors"),
        (["maps", dt], "--dt and --from"),
        (["maps", "--dt", dt], "--from"),
        (["maps", "--dt", dt, "--from", "mrtrix"], "--from fsl"),
        (["maps", "--dt", dt, "--from", "fsl", "--maps", "mk"], "--dkt"),
        (["maps", raw], "dkiscale fit"),
        (["export", raw, "--to", "fsl"], "dkiscale fit"),
    ]:
        assert message in refusal(*arguments, "--out", out)
        assert not out.exists()
    assert "this is a store" in refusal("maps", store, "--out", store)
