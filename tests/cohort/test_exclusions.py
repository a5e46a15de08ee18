"""exclusions.tsv: what it leaves out, what is fitted again, and which rows are refused."""

import shutil

import numpy as np
import pytest

import dkiscale as dk
from dkiscale.cohort.ledger.exclusions import Exclusions
from dkiscale.io.files.paths import locate
from tests.support import cohorts, files
from tests.support.cohorts import exclude, map_path, pooled, refitted, run, times_of


def test_an_excluded_scan_keeps_its_files_and_leaves_every_table(bids, out):
    run(bids, out)
    exclude(out, "sub-02\tall\tfell asleep, moved")
    before, text = times_of(out), (out / "exclusions.tsv").read_text()
    with pytest.warns(dk.InputWarning, match="1 scan excluded.*sub-02"):
        cohort = dk.open_cohort(out)
    assert list(cohort.scan.values) == ["sub-01", "sub-03"]
    assert cohort.attrs["excluded_scans"] == {"sub-02": "fell asleep, moved"}
    with pytest.raises(dk.InputError, match=r"exclusions\.tsv leaves out sub-02"):
        dk.open_cohort(out, "sub-02")
    assert "fell asleep, moved: sub-02" in files.run("status", out).stdout
    assert "1 scan excluded" in files.run("run", bids, out, "group").stderr
    assert list(cohorts.read_tsv(out / "summary.tsv").index) == ["sub-01", "sub-03"]
    assert "fell asleep, moved" in (out / "report.html").read_text()
    run(bids, out)
    assert (out / "exclusions.tsv").read_text() == text
    exclude(out)
    assert len(pooled(out)) == 3 and times_of(out) == before


def test_only_scans_whose_volumes_changed_are_fitted_again(bids, out, tmp_path):
    run(bids, out, "--exclude=40")
    first = cohorts.maps_of(out)
    exclude(out, "sub-01\t5\tspike", "sub-01\t17-19\tmotion")
    with pytest.warns(dk.InputWarning, match="not done, left out: sub-01"):
        assert pooled(out) == ["sub-02", "sub-03"]
    assert refitted(bids, out) == ["sub-01"]
    mask = next(bids.glob("sub-01/dwi/*mask*"))
    options = [*cohorts.QUICK, "--mask", mask, "--exclude=5,17-19,40", "--out", tmp_path / "alone"]
    files.run("fit", cohorts.image_of(bids, "sub-01"), *options)
    ours = files.load(map_path(out, "sub-01", "mk"))
    np.testing.assert_array_equal(ours, files.load(tmp_path / "alone/mk.nii.gz"))
    assert len(set(dk.open_cohort(out).protocol.values)) == 1
    assert "volumes 5,17-19 (spike; motion): sub-01" in files.run("status", out).stdout

    exclude(out, "sub-01\t19, 5, 17-18\tother words")
    assert len(pooled(out)) == 3 and refitted(bids, out) == []
    exclude(out)
    assert refitted(bids, out) == ["sub-01"] and cohorts.maps_of(out) == first


def test_the_methods_count_each_volume_once_and_a_blank_one_makes_no_protocol(tmp_path, out, warm):
    bids = cohorts.make_dataset(tmp_path / "two", 2, shape=(6, 6, 4))
    signal = files.load(image := cohorts.image_of(bids, "sub-02"))
    signal[..., 9] = 0
    files.save(image, signal, files.LAS)
    out.mkdir()
    exclude(out, "sub-01\t5\tspike", "sub-01\t5,17,40\tmotion")
    run(bids, out, "--exclude=40")
    files.run("run", bids, out, "group")
    text = (out / "methods.txt").read_text()
    assert "Each scan had 61 volumes" in text and "That omits 1 volume" in text
    assert "2 in all: spike; motion" in text and "From 1 scan, volumes that a check" in text


def test_a_scan_that_cannot_be_fitted_no_longer_fails_the_run(bids, out):
    cohorts.image_of(bids, "sub-02").write_bytes(b"corrupt")
    out.mkdir()
    exclude(out, "sub-02\tall\tcorrupt", "sub-03\t4\tspike")
    run(bids, out, "--participant-label", "01")
    assert files.run("status", out).stdout.startswith("1 done")
    run(bids, out)
    assert cohorts.statuses(out) == {"sub-01": "done", "sub-02": "excluded", "sub-03": "done"}


def test_a_row_that_names_no_scan_or_volume_is_refused_with_its_line(bids, out):
    run(bids, out, "--participant-label", "01")
    before = times_of(out)
    exclude(out, "sub-01\t3\tfine", "sub-01\t62\ttoo far")
    assert "line 3: sub-01 has no volume 62" in run(bids, out, expect=2).stderr
    exclude(out, "sub-1\tall\tmistyped")
    for command in (
        ["status", out],
        ["run", bids, out, "participant"],
        ["run", bids, out, "group"],
    ):
        assert "line 2: there is no scan 'sub-1'" in files.run(*command, expect=2).stderr
    with pytest.raises(dk.InputError, match="Did you mean sub-01"):
        dk.open_cohort(out)
    (out / "exclusions.tsv").rename(out / "exclusions.tsv.txt")
    with pytest.raises(dk.InputError, match="would not be read"):
        dk.open_cohort(out)
    assert times_of(out) == before


def test_a_renamed_scan_does_not_escape_its_row(bids, out):
    run(bids, out)
    exclude(out, "sub-02\tall\tmoved")
    cohorts.rename(bids, "sub-02", "sub-07")
    assert "now sub-07" in run(bids, out, expect=2).stderr
    with pytest.raises(dk.InputError, match=r"line 2.*now sub-07"):
        dk.open_cohort(out)


@pytest.mark.parametrize("cell", ["", "none", "5-3", "-1", "3.5", "Mar-05", "03-05", "all,3", ","])
def test_a_cell_that_names_no_volume_is_refused(cell, tmp_path):
    exclude(tmp_path, "sub-01\tall\tfine", f"sub-02\t{cell}\twhy")
    with pytest.raises(dk.InputError, match=r"exclusions\.tsv, line 3"):
        Exclusions(locate(tmp_path))


@pytest.mark.parametrize(
    "content",
    [
        b"scan\tvolumes\treason\na\t3,17-20\tx\n7\tall\ty\n",
        b'Scan,Volumes,Reason\r\na,"3, 17 - 20",x\r\n7.0,ALL,y\r\n,,\r\n',
        "reason\tscan\tvolumes\nx\ta\t3;17\u201320\ny\t7\tAll\n".encode("utf-16"),
        b"scan;volumes;reason\na;3.0;x\na;17-20;x\n7;4;z\n7;all;y\n",
    ],
)
def test_the_file_is_read_as_people_save_it(content, tmp_path):
    (tmp_path / "exclusions.tsv").write_bytes(content)
    found = Exclusions(locate(tmp_path))
    assert found.of("a", "sub-a")[:3] == (False, (3, 17, 18, 19, 20), "x")
    assert found.of("7", "sub-7")[:3] == (True, (), "y")


def test_volumes_that_spill_into_the_reason_are_refused(tmp_path):
    (tmp_path / "exclusions.tsv").write_text("scan,volumes,reason\nsub-01,3,17-20\n")
    with pytest.raises(dk.InputError, match=r"line 2.*more of its volumes"):
        Exclusions(locate(tmp_path))


def test_a_templates_cohort_waits_for_the_scans_that_changed(bids, tmp_path):
    out, moved = tmp_path / "first/out", tmp_path / "first/moved"
    run(bids, out)
    template = next(bids.glob("sub-01/dwi/*mask*"))

    def resampled_again():
        before = times_of(moved)
        files.run("resample", out, "--template", template, "--out", moved, "--workers=1")
        return sorted({name[:6] for name, t in times_of(moved).items() if before.get(name) != t})

    resampled_again()
    # The records' paths now lead nowhere, or to scans that will not change.
    shutil.copytree(tmp_path / "first", tmp_path / "second")
    out, moved = tmp_path / "second/out", tmp_path / "second/moved"
    exclude(out, "sub-01\t5\tspike")
    for step in (lambda: run(bids, out), lambda: None):
        with pytest.raises(dk.InputError, match=r"1 scan changed.*sub-01.*resample"):
            dk.open_cohort(moved)
        step()
    assert resampled_again() == ["sub-01"]
    np.testing.assert_allclose(dk.open_cohort(moved).mk, dk.open_cohort(out).mk, rtol=1e-6)

    exclude(out, "sub-01\t5\tspike", "sub-02\tall\tmoved")
    exclude(moved, "sub-03\tall\tbadly registered")
    with pytest.warns(dk.InputWarning, match="2 scans excluded"):
        reasons = dk.open_cohort(moved).attrs["excluded_scans"]
    assert reasons == {"sub-02": "moved", "sub-03": "badly registered"}
    exclude(moved)
    assert resampled_again() == []
    shutil.rmtree(out)
    with (
        pytest.warns(dk.InputWarning, match="cannot be reached.*2 scans"),
        pytest.warns(dk.InputWarning, match="left out: sub-02"),
    ):
        assert pooled(moved) == ["sub-01", "sub-03"]
    assert files.run("report", moved, "--workers=1").stderr.count("cannot be reached") == 1
    assert "No scan was excluded" not in (moved / "methods.txt").read_text()
    exclude(moved, "sub-03\t4\tspike")
    with pytest.raises(dk.InputError, match=r"line 2.*no volumes"):
        dk.open_cohort(moved)


def test_a_templates_cohort_follows_each_of_its_sources(bids, tmp_path):
    one, other, moved = (tmp_path / name for name in ("one", "other", "moved"))
    options = ["--template", next(bids.glob("sub-01/dwi/*mask*")), "--out", moved, "--workers=1"]
    for out, labels in ((one, ["01", "02"]), (other, ["03"])):
        run(bids, out, "--participant-label", *labels)
        files.run("resample", out, *options)
    assert len(pooled(moved)) == 3
    shutil.rmtree(one)
    with pytest.warns(dk.InputWarning, match="cannot be reached.*2 scans"):
        assert len(pooled(moved)) == 3
    run(bids, one, "--participant-label", "01")
    with pytest.raises(dk.InputError, match=r"changed.*sub-02"):
        dk.open_cohort(moved)
    files.run("resample", one, *options)
    shutil.rmtree(one)
    with pytest.warns(dk.InputWarning, match="cannot be reached|left out: sub-02"):
        assert pooled(moved) == ["sub-01", "sub-03"]
