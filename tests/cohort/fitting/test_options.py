"""A cohort keeps its options, and never mixes them."""

import json

import numpy as np
import pytest

import dkiscale as dk
from dkiscale.base.errors import InputWarning
from tests.support import cohorts, files
from tests.support.cohorts import map_path, plain, pooled, refitted, run, times_of


def test_options_that_are_left_out_are_the_cohorts_own(bids, out):
    plain(bids, out, "--estimator=wls", "--denoise=gaussian", "--maps=md,kfa", "--keep-dwi")
    before = times_of(out)
    cohorts.add_scan(bids, "sub-04", 4)
    plain(bids, out)
    assert before.items() < times_of(out).items()
    old, new = (dk.open_store(next(out.glob(f"sub-0{n}/dwi/*.zip"))) for n in (1, 4))
    assert old.attrs["options"] == new.attrs["options"]
    assert {"dwi", "kfa"} <= set(new)


def test_maps_accumulate_without_a_fit(bids, out, tmp_path):
    plain(bids, out, "--estimator=wls", "--maps=md,mk", "--keep-dwi")
    before = map_path(out, "sub-01", "mk").stat()
    plain(bids, out, "--maps=kfa")
    assert "from the finished store" in (out / "logs/sub-01.log").read_text()
    assert map_path(out, "sub-01", "mk").stat().st_mtime_ns == before.st_mtime_ns
    assert {"dwi", "md", "mk", "kfa"} <= set(dk.open_store(next(out.glob("sub-01/dwi/*.zip"))))
    plain(bids, tmp_path / "direct", "--estimator=wls", "--maps=md,mk,kfa")
    assert cohorts.maps_of(out) == cohorts.maps_of(tmp_path / "direct")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--estimator=ols"], "--estimator is wls there, but ols here"),
        (["--estimator=ols", "--participant-label", "04"], "is wls there, but ols here"),
        (["--max-b=1500"], "--max-b is not set there, but 1500"),
        (["--sigma=none"], "--sigma is 30.0 there, but not set here"),
        (["--overwrite", "--estimator=ols", "--cluster=nosuch.yaml"], "nosuch.yaml"),
        (["--overwrite", "--estimator=ols", "--memory=1MB"], "too little"),
    ],
)
def test_a_refused_command_changes_nothing(bids, out, options, words):
    run(bids, out, "--sigma", "30")
    cohorts.add_scan(bids, "sub-04", 4)
    before = files.snapshot(out)
    assert words in plain(bids, out, *options, expect=2).stderr
    assert files.snapshot(out) == before


def test_one_value_in_other_spellings_is_the_same_option(bids, out):
    run(bids, out, "--sigma", "30")
    before = times_of(out)
    dk.run_cohort(bids, out, sigma=np.float32(30), maps=("mk", "md"))
    plain(bids, out, "--sigma=3e1")
    assert times_of(out) == before


def test_a_cohort_halfway_through_new_options_pools_only_the_new(bids, out):
    run(bids, out)
    plain(bids, out, "--estimator=ols", "--overwrite", "--participant-label", "02")
    with pytest.warns(InputWarning, match="2 scans not done, left out: sub-01, sub-03"):
        assert pooled(out) == ["sub-02"]
    plain(bids, out)
    assert dk.open_cohort(out).attrs["options"]["estimator"] == "ols"
    assert len(pooled(out)) == 3


def test_a_scan_without_a_mask_among_masked_ones_fails(bids, out):
    run(bids, out, "--participant-label", "01")
    next(bids.glob("sub-02/dwi/*mask*")).unlink()
    for labels in (["--participant-label", "02"], []):
        assert "--mask auto" in plain(bids, out, *labels, expect=1).stdout
    assert not (out / "sub-02").exists()
    assert refitted(bids, out, "--mask=auto") == ["sub-02"]


def test_a_sidecar_counts_by_what_it_decides(bids, out):
    for number in (1, 2):
        cohorts.add_scan(bids, f"sub-04_run-{number}", 1)
        (bids / f"run-{number}_dwi.json").write_text(json.dumps({"EchoTime": 0.08}))
    (bids / "sub-04/dwi/sub-04_run-2_desc-brain_mask.nii.gz").unlink()
    only = ["--participant-label", "04"]
    run(bids, out, "--join=run", *only)
    (bids / "run-2_dwi.json").write_text(json.dumps({"EchoTime": 0.08, "Note": "checked"}))
    assert refitted(bids, out, *only) == []
    (bids / "run-2_dwi.json").write_text(json.dumps({"EchoTime": 0.11}))
    assert files.run("status", out).stdout.startswith("0 done")
    assert "echo time" in plain(bids, out, *only, expect=1).stdout


def test_a_record_may_gain_fields_but_a_newer_format_is_refused(bids, out):
    run(bids, out)
    file = out / "records/sub-02.json"
    file.write_text(json.dumps({**json.loads(file.read_text()), "a later field": 1}))
    assert files.run("status", out).stdout.startswith("3 done")
    file.write_text(json.dumps({**json.loads(file.read_text()), "format": 99}))
    assert "Upgrade dkiscale" in files.refusal("status", out)


def test_fewer_maps_for_one_scan_outdate_no_other(bids, out):
    run(bids, out)
    plain(bids, out, "--maps=md", "--overwrite", "--participant-label", "02")
    with pytest.warns(dk.InputWarning, match=r"mk \(see sub-02\)"):
        assert len(pooled(out)) == 3


def test_a_rerun_keeps_what_one_scan_has_beyond_the_cohorts_maps(bids, out):
    run(bids, out)
    plain(bids, out, "--maps=fa", "--overwrite", "--participant-label", "01")
    cohorts.add_scan(bids, "sub-03", seed=9)
    plain(bids, out)
    assert [len(cohorts.maps_of(out, f"sub-0{n}")) for n in (1, 2, 3)] == [2, 4, 4]


def test_outputs_accumulate_and_a_join_is_for_the_whole_cohort(bids, out):
    run(bids, out, "--outputs=zarr")
    plain(bids, out, "--outputs=nifti")
    cohorts.add_scan(bids, "sub-04", 4)
    plain(bids, out)
    assert len(pooled(out)) == 4
    said = plain(bids, out, "--join=run", "--participant-label", "01", expect=2).stderr
    assert "--join is not set there, but run here" in said


def test_an_options_file_moves_with_the_project(tmp_path, warm):
    old, new = tmp_path / "old", tmp_path / "new"
    cohorts.make_dataset(old / "bids", 2)
    mask = files.save(old / "mask.nii", np.ones((4, 3, 3), np.uint8))
    run(old / "bids", old / "out", "--mask", mask)
    old.rename(new)
    assert refitted(new / "bids", new / "out") == []
    (new / "mask.nii").unlink()
    assert "new place with --mask" in plain(new / "bids", new / "out", expect=2).stderr
