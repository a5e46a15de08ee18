import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import dkiscale as dk
from tests.support import cohorts, files, model
from tests.support.cohorts import (
    QUICK,
    image_of,
    map_path,
    read_tsv,
    refitted,
    run,
    statuses,
    times_of,
)


def test_maps_are_those_of_fit(bids, out, tmp_path):
    assert run(bids, out, "--report").stdout.startswith("3 done, 0 failed")
    mask = bids / "sub-02/dwi/sub-02_desc-brain_mask.nii.gz"
    files.run("fit", image_of(bids, "sub-02"), "--mask", mask, "--out", tmp_path / "one", *QUICK)
    for name in ("md", "mk", "flags"):
        expected = files.load(tmp_path / "one" / f"{name}.nii.gz")
        np.testing.assert_array_equal(files.load(map_path(out, "sub-02", name)), expected)
    start = out / "sub-02/dwi/sub-02_model-dki"
    assert json.loads(Path(f"{start}_param-md_dwimap.json").read_text())["Units"] == "mm^2/s"
    assert "sub-02" in Path(f"{start}_report.html").read_text(encoding="utf-8")
    assert str(mask) in (out / "logs/sub-02.log").read_text()
    with zarr.storage.ZipStore(f"{start}_dwimap.zarr.zip") as store:
        for zipped in (dk.open_store(f"{start}_dwimap.zarr.zip"), xr.open_zarr(store)):
            xr.testing.assert_equal(zipped.compute(), dk.open_store(tmp_path / "one").compute())


def test_zarr_alone_is_three_small_files(out, tmp_path, warm):
    scan = files.shared_data("scans", "mrtrix-batman")
    (tmp_path / "scans.tsv").write_text(f"scan\tdwi\tmask\none\t{scan}/dwi.nii.gz\tauto\n")
    files.run("run", tmp_path / "scans.tsv", out, "participant", "--outputs", "zarr")
    written = [path for path in out.rglob("*sub-one*") if path.is_file()]
    assert len(written) == 3
    stored = dk.open_store(next(out.rglob("*.zip")))
    values = sum(v.size // stored.mask.size for v in stored.values() if "i" in v.dims) - 1
    assert sum(path.stat().st_size for path in written) < 1.2 * 4 * values * int(stored.mask.sum())


def test_only_what_changes_results_causes_a_refit(bids, out, tmp_path):
    everyone = ["sub-01", "sub-02", "sub-03"]
    assert refitted(bids, out) == everyone
    same = ["--maps", "mk,md", "--chunk-size", "1kB", "--mem-mb", "2000", "--outputs", "zarr"]
    assert refitted(bids, out, *same, "--scratch", tmp_path) == []
    (bids / "dwi.json").write_text("{}")
    assert refitted(bids, out) == []
    cohorts.add_scan(bids, "sub-02", seed=9)
    assert refitted(bids, out) == ["sub-02"]
    (bids / "sub-03/dwi/sub-03_desc-brain_mask.nii.gz").unlink()
    assert refitted(bids, out, "--mask", "whole") == ["sub-03"]
    assert refitted(bids, out, "--participant-label", "01", "--overwrite") == ["sub-01"]
    assert refitted(bids, out, "--exclude", "5", "--maps", "md", "--overwrite") == everyone
    assert not map_path(out, "sub-01", "mk").exists()


def test_a_file_named_by_an_option_counts(bids, out, tmp_path):
    path = files.save(tmp_path / "dev.nii", np.zeros((4, 3, 3, 9), np.float32))
    run(bids, out, "--grad-dev", path)
    assert refitted(bids, out, "--grad-dev", shutil.copy(path, tmp_path / "same.nii")) == []
    files.save(path, np.full((4, 3, 3, 9), 0.01, np.float32))
    assert len(refitted(bids, out, "--grad-dev", path)) == 3


def test_copies_of_the_dataset_and_the_output_are_not_refitted(bids, out, tmp_path):
    run(bids, out)
    moved, moved_out = (cohorts.copy_anew(p, tmp_path / f"{p.name} 2") for p in (bids, out))
    shutil.rmtree(bids)
    bval = image_of(moved, "sub-02").with_suffix("").with_suffix(".bval")
    bval.write_text(bval.read_text().replace("2000", "2001"))  # The size stays the same.
    assert refitted(moved, moved_out) == ["sub-02"]
    assert "3 done already" in run(moved, moved_out).stderr


@pytest.mark.parametrize("harm", ["delete", "cut", "alter", "record"])
def test_a_damaged_scan_is_redone(bids, out, harm):
    run(bids, out)
    expected, path = cohorts.maps_of(out), map_path(out, "sub-02", "mk")
    content = path.read_bytes()
    if harm == "delete":
        path.unlink()
    elif harm == "record":
        (out / "records/sub-02.json").write_text('{"scan": "sub')
    else:
        path.write_bytes(content[:-9] if harm == "cut" else content[:50] + b"?!" + content[52:])
    if harm != "alter":
        files.run("status", out)
        assert statuses(out)["sub-02"] == "pending"
    assert refitted(bids, out) == ["sub-02"]
    assert cohorts.maps_of(out) == expected


def test_more_outputs_come_from_the_store(bids, out, tmp_path):
    run(bids, out, "--outputs", "zarr")
    stores = times_of(out)
    run(bids, out, "--outputs", "nifti")
    run(bids, tmp_path / "direct", "--outputs", "nifti")
    assert stores.items() < times_of(out).items()
    assert cohorts.maps_of(out) == cohorts.maps_of(tmp_path / "direct")
    assert not list(tmp_path.glob("direct/**/*.zip"))


def test_bad_scans_fail_alone_and_are_retried(bids, out):
    image = image_of(bids, "sub-01")
    image.write_bytes(image.read_bytes()[:-200])
    for stem in ("sub-04", "sub-05"):
        cohorts.add_scan(bids, stem, bvals=np.minimum(model.BVALS, 1000))
    cohorts.add_scan(bids, "sub-06", bvals=0 * model.BVALS)
    link = cohorts.add_scan(bids, "sub-07")
    link.unlink()
    link.symlink_to("not fetched")
    (bids / "sub-08/anat").mkdir(parents=True)

    summary = run(bids, out, expect=1).stdout
    assert summary.startswith("2 done, 5 failed, 1 skipped, 0 pending")
    assert "2  the scan has only one shell: sub-04, sub-05" in summary
    table = read_tsv(out / "status.tsv")
    causes = {"01": "cut short", "04": "one shell", "06": "no weighted", "07": "a link to"}
    for label, words in causes.items():
        assert words in table.reason[f"sub-{label}"]
        assert words in (out / table.log[f"sub-{label}"]).read_text()
        assert not (out / f"sub-{label}").exists()
    assert summary.startswith(files.run("status", out).stdout.partition("A scan took")[0])

    cohorts.add_scan(bids, "sub-01")
    assert run(bids, out, expect=1).stdout.startswith("3 done, 4 failed")
    assert not (out / "records/sub-01.failed.json").exists()


def test_old_results_outlast_a_failed_refit_but_are_not_done(bids, out):
    run(bids, out)
    before, content = times_of(out), image_of(bids, "sub-01").read_bytes()
    image_of(bids, "sub-01").write_bytes(b"gone")
    run(bids, out, expect=1)
    assert statuses(out)["sub-01"] == "failed"
    image_of(bids, "sub-01").write_bytes(content)
    run(bids, out)
    assert times_of(out) == before


def test_shards_share_one_output(bids, out):
    run(bids, out, "--shard", "2/2")
    assert list(statuses(out).values()) == ["pending", "done", "pending"]
    assert run(bids, out, "--shard", "9/9").stdout.startswith("0 done")
    assert refitted(bids, out, "--shard", "1/2") == ["sub-01", "sub-03"]
    assert set(statuses(out).values()) == {"done"}


def test_jobs_for_single_participants_keep_each_other_s_rows(bids, out):
    run(bids, out, "--participant_label", "sub-01", "03")
    files.run("run", "--participant-label", "02", bids, out, "participant", *QUICK)
    assert statuses(out) == dict.fromkeys(["sub-01", "sub-02", "sub-03"], "done")


def test_joined_series_equal_the_whole_scan(out, tmp_path, warm):
    signal, raw = model.noisy_scan((4, 3, 3)), tmp_path / "raw"
    shells = {"a": np.r_[0, 2:32], "b": np.r_[1, 32:62]}
    for acq, kept in shells.items():
        made = files.write_scan(raw, signal[..., kept], model.BVALS[kept], model.BVECS[kept])
        (raw / "sub-01/dwi").mkdir(parents=True, exist_ok=True)
        for path in made[:3]:
            path.rename(raw / f"sub-01/dwi/sub-01_acq-{acq}_{path.name}")
        (raw / f"acq-{acq}_dwi.json").write_text('{"EchoTime": 0.08}')
    assert run(raw, out, expect=1).stderr.count("eddy currents are uncorrected") == 1
    run(raw, out, "--join", "acq")
    assert statuses(out) == {"sub-01": "done"}
    whole = dk.derive_maps(dk.fit(dk.create_dataset(signal, model.BVALS, model.BVECS), "wls"), "mk")
    np.testing.assert_allclose(files.load(map_path(out, "sub-01", "mk")), whole.mk, rtol=1e-5)

    (raw / "acq-b_dwi.json").write_text('{"EchoTime": 0.1}')
    assert "echo time" in run(raw, tmp_path / "other", "--join", "acq", expect=1).stdout


def test_comparing_scans_brings_warnings(bids, out):
    assert "Warning" not in run(bids, out).stderr
    turn = np.eye(4)
    turn[1:3, 1:3] = [[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]]
    cohorts.add_scan(bids, "sub-03", bvals=model.BVALS * 1.25, affine=turn @ files.LAS)
    for path in bids.glob("sub-*/dwi/*.bvec"):
        path.replace(bids / "dwi.bvec")
    said = run(bids, out).stderr
    assert "sub-03 (0:2 1250:30 2500:30)" in said
    assert "angled differently: sub-03 against sub-01" in said


def test_a_table_from_python(out, tmp_path, warm):
    for seed, name in enumerate(("a", "b")):
        files.write_scan(tmp_path / name, model.noisy_scan((4, 3, 3), 40 + seed))
    (tmp_path / "b/dwi.bval").rename(tmp_path / "b/bvals")
    (tmp_path / "b/dwi.bvec").rename(tmp_path / "b/bvecs")
    table = tmp_path / "scans.csv"
    table.write_text("scan,dwi,mask,age\n=1+1,a/dwi.nii.gz,a/mask.nii.gz,31\nb,b/dwi.nii.gz,,47\n")
    options = {"estimator": "wls", "maps": ["md", "mk"], "workers": 1, "mask": "whole"}
    assert list(dk.run_cohort(table, out, **options).status) == ["done", "done"]
    assert list(statuses(out)) == ["'=1+1", "b"]
    assert dk.open_cohort(out).age.to_series().to_dict() == {"=1+1": 31, "b": 47}
    np.savetxt(tmp_path / "b/bvals", model.BVALS * 1.01)
    assert refitted(table, out) == ["sub-b_"]
    with pytest.raises(dk.InputError, match="no option estimater"):
        dk.run_cohort(table, out, estimater="wls")


def test_wrong_calls_are_refused_before_any_work(bids, out, tmp_path):
    (tmp_path / "file").touch()
    before = files.snapshot(tmp_path)
    for arguments, words in [
        ((bids, bids), "a dataset that dkiscale did not make"),
        ((bids, tmp_path / "file" / "out"), "cannot write there"),
        ((bids / "sub-01", out), "has no sub-* folder"),
        ((tmp_path / "nowhere", out), "no such folder or table"),
        ((image_of(bids, "sub-01"), out), "dkiscale fit"),
        ((bids, out, "--outputs", "dicom"), "nifti, zarr or both"),
        ((bids, out, "--mask", tmp_path / "nowhere"), "no such file"),
        ((bids, out, "--maps", "nk"), "nk"),
    ]:
        assert words in files.refusal("run", *arguments[:2], "participant", *arguments[2:])
    assert "no cohort has been run" in files.refusal("status", bids)
    assert "no cohort has been run" in files.refusal("run", bids, out, "group")
    assert files.snapshot(tmp_path) == before


def test_check_shows_the_plan(bids):
    cohorts.add_scan(bids, "sub-04", bvals=np.minimum(model.BVALS, 1000))
    text = files.run("check", bids, expect=2).stdout
    assert "fit    sub-01: 0:2 1000:30 2000:30, with a mask" in text
    assert "refuse sub-04" in text
    assert "only one shell" in text
    report = files.run("check", bids, "--json", "--participant-label", "01", "02").stdout
    assert [row["plan"] for row in json.loads(report)["scans"]] == ["fit", "fit"]


def test_check_foresees_the_disk_needed(out, tmp_path, warm):
    scan = files.shared_data("scans", "mrtrix-batman")
    (tmp_path / "scans.tsv").write_text(f"scan\tdwi\none\t{scan}/dwi.nii.gz\n")
    report = json.loads(files.run("check", tmp_path / "scans.tsv", "--json").stdout)
    files.run("run", tmp_path / "scans.tsv", out, "participant")
    size = sum(path.stat().st_size for path in out.glob("sub-one/dwi/*"))
    assert report["nifti_bytes"] + report["zarr_bytes"] == pytest.approx(size, rel=0.3)


def test_after_compile_a_run_compiles_nothing(bids, out, tmp_path):
    def call(*arguments):
        command = [*files.DKISCALE, *map(str, arguments), "--estimator", "ols", "--maps", "md"]
        environment = {**os.environ, "DKISCALE_CACHE_DIR": str(tmp_path / "kernels")}
        subprocess.run(command, check=True, env=environment, capture_output=True)
        return {path: path.stat().st_mtime_ns for path in (tmp_path / "kernels").iterdir()}

    kernels = call("compile")
    assert kernels
    assert call("run", bids, out, "participant", "--workers", "1") == kernels
