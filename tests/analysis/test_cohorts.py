"""Tables and templates for a cohort whose scans lie in different places."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dkiscale as dk
from dkiscale.base.errors import InputWarning
from tests.analysis.test_resample import itk_text
from tests.support import cohorts, files

pytestmark = pytest.mark.usefixtures("warm")
SHAPE, SUBJECTS = (5, 4, 3), ("01", "02", "03")


def affine_of(subject):
    return files.LAS + np.outer([1, 0, 0, 0], [0, 0, 0, 20 * int(subject)])


def labels_of(subject):
    return np.random.default_rng(int(subject)).integers(1, 3, SHAPE, np.int16)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("study [1]")
    cohorts.make_dataset(root / "bids", 0)
    (root / "bids" / "participants.tsv").write_text(
        "participant_id\tage\nsub-01\t31\nsub-02\t45\nsub-03\t52\n"
    )
    for subject in SUBJECTS:
        affine = affine_of(subject)
        cohorts.add_scan(root / "bids", f"sub-{subject}", int(subject), SHAPE, affine=affine)
        files.save(root / f"sub-{subject}_atlas-x_dseg.nii.gz", labels_of(subject), affine)
        (root / f"sub-{subject}_xfm.txt").write_text(itk_text(-20 * int(subject)))  # in LPS
    files.save(root / "tpl-Mini_T1w.nii.gz", np.ones(SHAPE, np.uint8))
    files.run("run", root / "bids", root / "out", "participant", *cohorts.QUICK, "--workers", 1)
    return root


def native_mk(study, subject):
    return files.load(cohorts.map_path(study / "out", f"sub-{subject}", "mk"))


@pytest.mark.parametrize("cluster", ["threads", "local"])
def test_each_scan_is_measured_in_its_own_labels(study, tmp_path, cluster):
    options = ["--labels", study / "sub-{sub}_*_dseg.nii.gz", "--cluster", cluster, "--workers", 1]
    files.run("roi", study / "out", *options, "--out", tmp_path / "t.parquet")
    table = pd.read_parquet(tmp_path / "t.parquet").set_index(["scan", "label", "map"])
    for subject in SUBJECTS:
        values = native_mk(study, subject)[1:][labels_of(subject)[1:] == 2]
        assert table.loc[(f"sub-{subject}", 2, "mk"), "mean"] == pytest.approx(values.mean())


def test_a_scan_without_labels_stops_no_other(study, tmp_path):
    for subject in SUBJECTS[1:]:
        files.save(tmp_path / f"sub-{subject}.nii", labels_of(subject), affine_of(subject))
    command = ["roi", study / "out", "--out", tmp_path / "t.tsv", "--overwrite", "--labels"]
    assert "sub-01.nii" in files.run(*command, tmp_path / "{scan}.nii", expect=1).stderr
    assert set(pd.read_table(tmp_path / "t.tsv")["scan"]) == {"sub-02", "sub-03"}
    with pytest.warns(InputWarning, match="sub-01 was left out"):
        dk.roi_table(study / "out", tmp_path / "{participant_id}.nii")
    assert "{age}" in files.refusal(*command, "{subject}.nii")
    assert "several files match" in files.refusal(*command, tmp_path / "*.nii")
    assert set(pd.read_table(tmp_path / "t.tsv")["scan"]) == {"sub-02", "sub-03"}


def test_a_resampled_cohort_stacks_and_resumes(study, tmp_path):
    with pytest.raises(dk.InputError, match="different grids"):
        dk.open_cohort(study / "out")
    for subject in SUBJECTS[:2]:
        (tmp_path / f"{subject}.txt").write_bytes((study / f"sub-{subject}_xfm.txt").read_bytes())
    out = tmp_path / "mini"
    command = ["resample", study / "out", "--template", study / "tpl-Mini_T1w.nii.gz"]
    command += ["--transform", tmp_path / "{sub}.txt", "--out"]
    files.run(*command, out, "--shard", "2/3")
    assert list(cohorts.statuses(out).values()) == ["pending", "done", "pending"]
    files.run(*command, out, expect=1)
    assert list(cohorts.statuses(out).values()) == ["done", "done", "failed"]
    before = cohorts.times_of(out)
    assert "sub-01_space-Mini_model-dki_param-mk_dwimap.nii.gz" in before
    (tmp_path / "03.txt").write_bytes((study / "sub-03_xfm.txt").read_bytes())
    files.run(*command, out)
    assert before.items() < cohorts.times_of(out).items()

    stack = dk.open_cohort(out)
    assert list(stack["age"]) == [31, 45, 52]
    for subject in SUBJECTS:
        moved = stack["mk"].sel(scan=f"sub-{subject}").fillna(0)
        np.testing.assert_allclose(moved, native_mk(study, subject), rtol=1e-6)
    atlas = files.save(tmp_path / "atlas.nii", labels_of("01"))
    pd.testing.assert_frame_equal(dk.roi_table(stack, atlas), dk.roi_table(out, atlas))

    (tmp_path / "01.txt").write_text(itk_text("-22.0"))
    files.run(*command, out)
    shifted = dk.open_cohort(out)["mk"].sel(scan="sub-01")
    np.testing.assert_allclose(shifted[2:], native_mk(study, "01")[1:-1], rtol=1e-6)
    assert "of their own" in files.refusal(*command, study / "out")


def test_one_scan_is_resampled_beside_its_fit_never_over_it(study, tmp_path):
    (store,) = (study / "out").glob("sub-02/dwi/*.zip")
    options = ["--template", study / "tpl-Mini_T1w.nii.gz", "--transform", study / "sub-02_xfm.txt"]
    files.run("resample", store, *options, "--maps", "mk", "--out", tmp_path / "one")
    moved = files.load(tmp_path / "one" / "mk.nii.gz")
    np.testing.assert_allclose(moved, native_mk(study, "02"), rtol=1e-6)
    dk.write_report(tmp_path / "one", tmp_path / "one.html")
    assert "resampled to tpl-Mini_T1w.nii.gz" in (tmp_path / "one.html").read_text(encoding="utf-8")
    dk.write_store(dk.open_store(store), tmp_path / "fit" / "scan.zarr")
    command = ["resample", tmp_path / "fit", *options, "--out", tmp_path / "fit", "--overwrite"]
    assert "holds a fit" in files.refusal(*command)


def test_labels_come_from_the_table_that_the_cohort_was_run_from(study, tmp_path):
    files.save(tmp_path / "own.nii", labels_of("02"), affine_of("01"))
    (dwi,) = study.glob("bids/sub-01/dwi/*_dwi.nii.gz")
    (tmp_path / "scans.csv").write_text(f"scan,dwi,labels\n=A1,{dwi},own.nii\n")
    command = ["run", tmp_path / "scans.csv", tmp_path / "out", "participant", *cohorts.QUICK]
    files.run(*command, "--workers", 1)
    files.run("roi", tmp_path / "out", "--maps", "md", "--out", tmp_path / "t.tsv")
    table = pd.read_table(tmp_path / "t.tsv")
    assert list(table["scan"]) == ["'=A1"] * 2
    assert list(table["count"]) == list(np.bincount(labels_of("02").ravel())[1:])


def test_a_failed_resampling_outdates_the_earlier_one_but_loses_nothing(study, tmp_path):
    out = tmp_path / "mini"
    command = ["resample", study / "out", "--template", study / "tpl-Mini_T1w.nii.gz"]
    command += ["--out", out, "--transform", tmp_path / "{sub}.txt"]
    for subject in SUBJECTS:
        shutil.copy(study / f"sub-{subject}_xfm.txt", tmp_path / f"{subject}.txt")
    files.run(*command)
    before = cohorts.times_of(out)
    (tmp_path / "02.txt").rename(tmp_path / "aside.txt")
    (tmp_path / "02.txt").write_text(itk_text(500))
    files.run(*command, expect=1)
    assert list(cohorts.statuses(out).values()) == ["done", "failed", "done"]
    (tmp_path / "aside.txt").replace(tmp_path / "02.txt")
    files.run(*command)
    assert set(cohorts.statuses(out).values()) == {"done"}
    assert cohorts.times_of(out) == before


def test_a_scan_s_own_labels_do_not_follow_it_to_a_template(study, tmp_path):
    files.save(tmp_path / "own.nii", labels_of("01"), affine_of("01"))
    (dwi,) = study.glob("bids/sub-01/dwi/*_dwi.nii.gz")
    (tmp_path / "scans.csv").write_text(f"scan,dwi,labels\na,{dwi},own.nii\n")
    dk.run_cohort(tmp_path / "scans.csv", tmp_path / "out", estimator="wls", workers=1)
    (tmp_path / "shift.txt").write_text(itk_text(2))
    options = ["--template", tmp_path / "own.nii", "--transform", tmp_path / "shift.txt"]
    files.run("resample", tmp_path / "out", *options, "--out", tmp_path / "moved")
    with pytest.raises(dk.InputError, match="has no label image"):
        dk.roi_table(tmp_path / "moved")


def test_an_array_may_hold_each_scan_s_labels(study):
    one = dk.open_cohort(study / "out", "sub-01")
    stack = xr.concat([one, one.assign(mk=2 * one.mk).assign_coords(scan=["twice"])], "scan")
    chosen = stack.mk > float(one.mk.mean())
    table = dk.roi_table(stack, chosen.isel(scan=[1, 0]), maps="mk", lut={"1": "high"})
    assert list(table["count"]) == list(chosen.sum(["i", "j", "k"]).values)
    assert set(table["name"]) == {"high"}
    with pytest.raises(dk.InputError, match="one image"):
        dk.roi_table(one, one.diffusion_tensor > 0)


def test_a_folder_holds_one_scan_or_one_cohort_in_one_space(study, tmp_path):
    (store,) = (study / "out").glob("sub-02/dwi/*.zip")
    options = ["--template", study / "tpl-Mini_T1w.nii.gz", "--maps", "mk", "--overwrite"]
    one = ["resample", store, *options, "--transform", study / "sub-02_xfm.txt", "--out"]
    every = ["resample", study / "out", *options, "--transform", study / "{scan}_xfm.txt", "--out"]
    files.run(*one, tmp_path / "one")
    files.run(*every, tmp_path / "every")
    before = files.snapshot(tmp_path)
    assert "holds a cohort" in files.refusal(*one, tmp_path / "every")
    assert "holds one scan's maps" in files.refusal(*every, tmp_path / "one")
    assert "--space Mini" in files.refusal(*every, tmp_path / "every", "--space", "Other")
    assert files.snapshot(tmp_path) == before


def test_a_stack_without_scans_to_go_through_is_refused(study):
    stack = dk.open_cohort(study / "out", "sub-01")
    with pytest.raises(dk.InputError, match="has no scans"):
        dk.roi_table(stack.isel(scan=[]), labels_of("01"))
    with pytest.raises(dk.InputError, match="swap_dims"):
        dk.roi_table(stack.swap_dims(scan="participant_id"), labels_of("01"))


def test_a_number_in_a_pattern_stays_whole_though_another_scan_lacks_it(study, tmp_path):
    one = dk.open_cohort(study / "out", "sub-01")
    stack = xr.concat([one, one.assign_coords(scan=["other"])], "scan")
    files.save(tmp_path / "site-2.nii", labels_of("01"), affine_of("01"))
    stack = stack.assign_coords(site=("scan", [2, np.nan]))
    with pytest.warns(InputWarning, match=r"other has no \{site\}"):
        table = dk.roi_table(stack, tmp_path / "site-{site}.nii", maps="mk")
    sizes = np.bincount(labels_of("01").ravel())[1:]
    assert list(table["count"] + table["missing"]) == list(sizes)


def test_one_scan_cannot_be_sharded(study, tmp_path):
    store = next((study / "out/sub-01").rglob("*.zarr.zip"))
    options = ["--template", study / "tpl-Mini_T1w.nii.gz", "--shard", "2/3", "--out", tmp_path]
    assert "is one scan" in files.run("resample", store, *options, expect=2).stderr
    assert not list(tmp_path.iterdir())
