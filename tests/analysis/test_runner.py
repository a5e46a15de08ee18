"""`resample` and `roi` run a cohort as `run` does, and count the scans that it counts."""

import shutil

import numpy as np
import pandas as pd
import pytest

import dkiscale as dk
from tests.analysis.test_resample import itk_text
from tests.support import cohorts, drill, files

pytestmark = pytest.mark.filterwarnings("ignore::dkiscale.base.errors.InputWarning")
SCANS = ["sub-01", "sub-02", "sub-03"]


class Study:
    def __init__(self, root):
        self.root, self.bids = root, cohorts.make_dataset(root / "bids", 3)
        self.out, self.moved, self.table = root / "out", root / "moved", root / "table.tsv"
        self.atlas = files.save(root / "tpl-Mini_T1w.nii", np.ones((4, 3, 3), np.uint8))
        self.fit()

    def fit(self, *options):
        files.run(
            "run", self.bids, self.out, "participant", *cohorts.QUICK, "--workers", 1, *options
        )

    def resample(self, *options, expect=0):
        given = ["--template", self.atlas, "--out", self.moved, "--workers", 1, *options]
        return files.run("resample", self.out, *given, expect=expect)

    def roi(self, source, *options, expect=0):
        given = ["--labels", self.atlas, "--out", self.table, "--overwrite", "--workers", 1]
        return files.run("roi", source, *given, *options, expect=expect)

    def measured(self, source, *options):
        self.roi(source, "--maps", "md", *options)
        return list(pd.read_table(self.table)["scan"])

    def assert_counted(self, scans):
        assert list(dk.open_cohort(self.moved)["scan"]) == scans
        assert self.measured(self.out) == self.measured(self.moved) == scans


@pytest.fixture
def study(tmp_path, warm):
    return Study(tmp_path)


def test_shards_share_out_the_scans(study):
    parts = [study.measured(study.out, "--shard", f"{part}/2") for part in (1, 2)]
    assert all(parts) and sorted(parts[0] + parts[1]) == SCANS
    study.resample("--shard", "1/2")
    assert files.run("status", study.moved).stdout.startswith(f"{len(parts[0])} done")
    study.resample("--shard", "2/2")
    study.assert_counted(SCANS)
    assert study.measured(study.out, "--shard", "4/4") == []
    study.roi(study.out, "--shard", "4/4", "--out", study.root / "none.parquet")
    assert pd.read_parquet(study.root / "none.parquet").empty
    (store,) = study.out.glob("sub-01/dwi/*.zip")
    assert "is one scan" in study.roi(store, "--shard", "1/2", expect=2).stderr


def test_maps_accumulate_and_another_interpolation_is_refused(study):
    study.resample("--maps", "md")
    study.resample("--maps", "mk")
    assert len(list(study.moved.glob("sub-*/dwi/*param-m[dk]_*.nii.gz"))) == 6
    assert {"md", "mk"} < set(dk.open_cohort(study.moved))
    before = files.snapshot(study.moved)
    assert "--overwrite" in study.resample("--interpolation", "nearest", expect=2).stderr
    assert files.snapshot(study.moved) == before


def test_a_cluster_resamples_alike(study):
    study.resample("--cluster", "local")
    moved, fitted = dk.open_cohort(study.moved), dk.open_cohort(study.out)
    np.testing.assert_allclose(moved.mk, fitted.mk, rtol=1e-6)


def test_a_scan_that_crashes_stops_no_other(study, monkeypatch):
    monkeypatch.undo()  # New processes, which crash on opening a file with a name like this.
    monkeypatch.syspath_prepend(drill.FAULTS)
    for scan in SCANS:
        name = f"{scan}{'crash' * (scan == 'sub-03')}_dwi.nii.gz"
        (study.root / f"moving-{name}").write_text(itk_text(0))
        files.save(study.root / f"labels-{name}", files.load(study.atlas))
    study.resample("--transform", study.root / "moving-{scan}*", expect=1)
    assert "its process died: sub-03" in files.run("status", study.moved).stdout
    assert list(cohorts.statuses(study.moved).values()) == ["done", "done", "failed"]
    result = study.roi(study.out, "--labels", study.root / "labels-{scan}*", expect=1)
    assert "sub-03 was left out" in result.stderr and "SIGSEGV" in result.stderr
    assert set(pd.read_table(study.table)["scan"]) == set(SCANS[:2])


def test_a_removed_scan_counts_only_if_it_is_kept(study):
    study.resample()
    shutil.rmtree(study.bids / "sub-02")
    study.fit()
    before = files.snapshot(study.root)
    assert "--missing" in study.resample(expect=2).stderr
    for source in (study.out, study.moved):
        assert "--missing" in study.roi(source, expect=2).stderr
    assert files.snapshot(study.root) == before
    study.fit("--missing", "retire")
    study.assert_counted(["sub-01", "sub-03"])
    study.resample()
    study.assert_counted(["sub-01", "sub-03"])
    assert list(study.moved.glob("sub-02/dwi/*.nii.gz"))


def test_a_renamed_scan_counts_once(study):
    study.resample()
    for file in (study.bids / "sub-03").rename(study.bids / "sub-04").glob("dwi/*"):
        file.rename(file.with_name(file.name.replace("sub-03", "sub-04")))
    study.fit()
    assert study.measured(study.moved) == SCANS[:2]
    study.resample()
    study.assert_counted(["sub-01", "sub-02", "sub-04"])


def test_a_stale_scan_counts_again_once_it_is_fitted_and_moved(study):
    study.resample()
    cohorts.add_scan(study.bids, "sub-02", seed=9)
    assert study.measured(study.out) == ["sub-01", "sub-03"]
    assert "sub-02" in study.roi(study.moved, expect=2).stderr
    study.resample()
    study.assert_counted(["sub-01", "sub-03"])
    study.fit()
    assert "dkiscale resample" in study.roi(study.moved, expect=2).stderr
    study.resample()
    study.assert_counted(SCANS)
    np.testing.assert_allclose(dk.open_cohort(study.moved).mk, dk.open_cohort(study.out).mk, 1e-6)
