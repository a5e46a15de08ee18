import json
import shutil

import numpy as np
import pandas as pd
import pytest

import dkiscale as dk
from docs.scripts.estimator_experiments import shells
from tests.support import model
from tests.support.files import ROOT, load, refusal, run, save, write_scan


@pytest.fixture
def scan(tmp_path):
    return write_scan(tmp_path / "scan", model.noisy_scan())


def test_the_store_gives_later_what_fit_gives_at_once(scan, tmp_path):
    fit = "fit", scan.dwi, "--mask", scan.mask, "--maps", "md,mk", "--out"
    run(*fit, tmp_path / "now", "--se", "--report")
    run(*fit, tmp_path / "later")
    shutil.rmtree(scan.dwi.parent)
    run("maps", tmp_path / "later", "--maps", "mk-se", "--out", tmp_path / "later")
    for name in ("mk", "mk-se"):
        now, later = (load(tmp_path / when / f"{name}.nii.gz") for when in ("now", "later"))
        np.testing.assert_array_equal(now, later)
        assert np.nanmedian(now[1:]) > 0
    assert (tmp_path / "now/md-se.nii.gz").exists()
    assert not (tmp_path / "later/md-se.nii.gz").exists()
    assert "Standard error of mk" in (tmp_path / "now/report.html").read_text()


def test_a_new_fit_leaves_no_old_error_behind(scan, tmp_path):
    run("fit", scan.dwi, "--out", tmp_path / "out", "--maps", "mk-se")
    run("fit", scan.dwi, "--out", tmp_path / "out", "--maps", "mk", "--overwrite")
    assert not (tmp_path / "out/mk-se.nii.gz").exists()


def test_a_cohort_gains_errors_and_remembers_them(scan, tmp_path):
    def add(subject):
        (folder := tmp_path / "study" / subject / "dwi").mkdir(parents=True)
        for path in scan[:3]:
            shutil.copy(path, folder / f"{subject}_{path.name}")

    command = "run", tmp_path / "study", tmp_path / "out", "participant", "--workers", "1"
    add("sub-01")
    run(*command, "--maps", "mk", "--estimator", "wls")
    run(*command, "--se")
    add("sub-02")
    run(*command)
    assert len(list((tmp_path / "out").rglob("*param-mkse_dwimap.nii.gz"))) == 2
    assert dk.open_cohort(tmp_path / "out").mk_se.compute().median() > 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--estimator", "ols"], "Fit with --estimator bayes"),
        (["--denoise", "mppca"], "denoised by mppca"),
    ],
)
def test_errors_that_would_mislead_are_refused(scan, tmp_path, options, words):
    assert words in refusal("fit", scan.dwi, "--se", "--out", tmp_path / "out", *options)
    assert not list(tmp_path.glob("out/*.nii.gz"))


def test_a_short_protocol_has_too_few_samples_to_spare(tmp_path):
    table = shells(2, 12, [1000, 2000]).values()
    signal = model.rician(model.signal(*model.fibres(8), *table), 20).reshape(2, 2, 2, -1)
    short = write_scan(tmp_path, signal, *table)
    message = refusal("fit", short.dwi, "--se", "--out", tmp_path / "out")
    assert "24 weighted volumes leave 3 to spare" in message and "need 26" in message


def test_qsipreps_output_is_refused_unless_that_is_accepted(scan, tmp_path):
    named = shutil.copy(scan.dwi, tmp_path / "sub-01_space-ACPC_desc-preproc_dwi.nii.gz")
    out = tmp_path / "out"
    fit = "fit", named, "--bval", scan.bval, "--bvec", scan.bvec, "--out", out
    assert "QSIPrep" in refusal(*fit, "--se")
    run(*fit)
    assert "QSIPrep" in refusal("maps", out, "--se", "--out", out)
    run("maps", out, "--se", "--out", out, "--accept", "may-be-denoised")
    assert (out / "mk-se.nii.gz").exists()


def test_a_store_of_the_first_release_is_told_to_fit_again(tmp_path):
    store = ROOT / "tests/io/store/stores/version-1.zarr"
    assert "Fit the scan again" in refusal("maps", store, "--se", "--out", tmp_path / "out")


@pytest.mark.filterwarnings("default::dkiscale.base.errors.InputWarning")
@pytest.mark.parametrize("estimator", ["bayes", "wls", "ols"])
def test_a_region_of_one_voxel_has_that_voxels_error(scan, tmp_path, estimator):
    labels = np.zeros((7, 6, 5), np.uint8)
    labels[2, 2, 2], labels[4:] = 1, 2
    out, table = tmp_path / "out", tmp_path / "table.tsv"
    run("fit", scan.dwi, "--out", out, "--estimator", estimator, "--maps", "mk")
    atlas = save(tmp_path / "l.nii", labels)
    said = run("roi", out, "--labels", atlas, "--maps", "mk", "--se", "--out", table)
    assert ("`se` is left empty" in said.stderr) == (estimator == "ols")
    one, many = pd.read_csv(table, sep="\t")["se"]
    if estimator == "ols":
        assert np.isnan([one, many]).all()
    else:
        own = dk.derive_maps(dk.open_store(out), "mk-se").mk_se.values[2, 2, 2]
        assert one == pytest.approx(own, rel=0.05) and 0 < many < one / 3


def test_check_forecasts_from_the_table_alone_what_fits_give(scan):
    table = "--bval", scan.bval, "--bvec", scan.bvec, "--estimator", "constrained"
    expected = json.loads(run("check", *table, "--snr", 20, "--json").stdout)["expected"]
    grey = [(0.5, 0.45e-3, 0.45e-3), (0.5, 1.25e-3, 1.25e-3)]
    for tissue, parts in (("white", None), ("grey", grey)):
        truth = dk.simulate(
            "voxels", 3000, bval=model.BVALS, bvec=model.BVECS, snr=20, compartments=parts, seed=5
        ).compute()
        maps = dk.derive_maps(dk.fit(truth, "constrained")).compute()
        for name in ("md", "fa", "mk", "rk"):
            errors, told = (maps[name] - truth[name]).values.astype(float), expected[tissue][name]
            assert told["sd"] == pytest.approx(errors.std(), rel=0.1)
            assert told["bias"] == pytest.approx(errors.mean(), abs=0.15 * errors.std())
    assert "white matter" in run("check", scan.dwi, "--snr", 20).stdout
    assert "needs --bval and --bvec" in run("check", "--bval", scan.bval, expect=2).stdout
