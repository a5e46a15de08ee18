"""maps, export, peaks and report on a cohort give what they give scan by scan."""

import json
import os
import re
import shutil

import numpy as np
import pytest

import dkiscale as dk
from tests.support import cohorts, files, model
from tests.support.cohorts import exclude, map_path, plain, run, times_of


def verb(*words, expect=0):
    return files.run(*words, "--workers=1", expect=expect)


def store_of(out, stem):
    return out / stem / "dwi" / f"{stem}_model-dki_dwimap.zarr.zip"


def spoil_unseen(bids):
    """Whoever reads an image now fails, though its size and time are the same."""
    for image in bids.glob("sub-*/dwi/*dwi.nii.gz"):
        status = image.stat()
        image.write_bytes(bytes(status.st_size))
        os.utime(image, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.parametrize("by", ["maps", "run"])
def test_an_added_map_is_as_if_fitted_and_reads_no_image(by, bids, out, tmp_path):
    run(bids, tmp_path / "fresh", "--maps=md,mk,fa,v1,mk-se", "--participant-label", "02")
    run(bids, out)
    before = times_of(out)
    spoil_unseen(bids)
    if by == "maps":
        assert "3 scans written" in verb("maps", out, "--maps=fa,v1,mk-se").stdout
        assert "3 up to date" in verb("maps", out, "--maps=fa").stdout
    else:
        plain(bids, out, "--maps=fa,v1,mk-se")
    assert cohorts.maps_of(out, "sub-02") == cohorts.maps_of(tmp_path / "fresh")
    added, fresh = (dk.open_store(store_of(o, "sub-02")) for o in (out, tmp_path / "fresh"))
    assert added.equals(fresh)
    assert all(times_of(out)[name] == before[name] for name in before if "param-m" in name)
    sidecar = map_path(out, "sub-02", "fa").with_suffix("").with_suffix(".json")
    assert json.loads(sidecar.read_text())["Sources"][0].startswith("bids:source:sub-02/")

    cohorts.add_scan(bids, "sub-04", 4)
    before = times_of(out)
    plain(bids, out)
    assert before.items() <= times_of(out).items()
    assert dk.open_cohort(out).fa.shape[0] == 4


def test_another_integrator_is_kept_apart(bids, out, tmp_path):
    run(bids, out, "--participant-label", "01")
    options = ["--maps=mk", "--integrator=adaptive"]
    assert "another --integrator" in verb("maps", out, *options, expect=2).stderr
    before = times_of(out)
    verb("maps", out, *options, "--out", tmp_path / "apart")
    verb("maps", store_of(out, "sub-01"), *options, "--out", tmp_path / "one")
    ours = files.load(map_path(tmp_path / "apart", "sub-01", "mk"))
    np.testing.assert_array_equal(ours, files.load(tmp_path / "one/mk.nii.gz"))
    assert times_of(out) == before
    other = verb("maps", out, "--maps=mk", "--out", tmp_path / "apart", expect=2)
    assert "other options" in other.stderr


def test_exports_follow_exclusions_and_refits(bids, out, tmp_path):
    (bids / "participants.tsv").write_text("participant_id\tage\nsub-01\t30\nsub-03\t50\n")
    run(bids, out)
    exclude(out, "sub-02\tall\tmoved")
    there, command = tmp_path / "there", ["export", out, "--to=mrtrix"]
    assert "1 scan excluded" in verb(*command, "--out", there).stderr
    assert cohorts.read_tsv(there / "index.tsv")["age"].to_dict() == {
        "sub-01": "30",
        "sub-03": "50",
    }
    verb("export", store_of(out, "sub-03"), "--to=mrtrix", "--out", tmp_path / "one")
    for name in ("dt", "dkt"):
        (image,) = there.glob(f"sub-0[23]/dwi/*param-{name}_desc-mrtrix_dwimap.nii.gz")
        assert image.read_bytes() == (tmp_path / f"one/{name}.nii.gz").read_bytes()

    verb(*command)
    verb("maps", out, "--maps=fa")
    exclude(out, "sub-02\tall\tmoved", "sub-01\t7\tspike")
    run(bids, out)
    assert {path.name[:6] for path in out.glob("sub-*/dwi/*mrtrix*[nz]")} == {"sub-03"}
    assert "1 scan written, 1 up to date" in verb(*command, "--out", there).stdout


def test_a_folder_of_exports_holds_only_scans_that_count(bids, out, tmp_path):
    run(bids, out)
    there = tmp_path / "there"
    command = ["export", out, "--to=mrtrix", "--out", there]
    verb(*command)
    verb("maps", out, "--maps=fa", "--out", there)
    exclude(out, "sub-01\t7\tspike", "sub-02\tall\tmoved", "sub-03\tall\tmoved")
    run(bids, out)
    map_path(there, "sub-03", "fa").write_text("mine")
    said = " ".join(verb(*command).stderr.split())
    assert "exports of sub-02 and sub-03 were removed" in said.replace(", sub", " and sub")
    assert "has files of sub-01 and sub-03 from a fit" in said.replace(", sub", " and sub")
    assert not list(there.glob("sub-02/dwi/*")) and not list(there.glob("sub-03/dwi/*mrtrix*"))
    assert map_path(there, "sub-03", "fa").read_text() == "mine"
    assert map_path(out, "sub-02", "mk").exists()

    exclude(out, "sub-01\t7\tspike", "sub-03\tall\tmoved")
    assert "1 scan written, 1 up to date" in verb(*command).stdout
    exclude(out, "sub-01\tall\tmoved", "sub-03\tall\tmoved")
    verb(*command)
    assert not list(there.glob("sub-01/dwi/*"))  # Its map was of the fit before last.
    run(bids, tmp_path / "other", "--participant-label", "01")
    refused = verb("export", tmp_path / "other", *command[2:], expect=2)
    assert "holds an export of sub-02" in refused.stderr


def test_another_cohort_with_the_same_names_spares_the_exports(bids, tmp_path):
    study, other = tmp_path / "study", tmp_path / "other"
    run(bids, study / "out", "--participant-label", "01")
    run(bids, other, "--participant-label", "01", "--flip=x")
    verb("export", study / "out", "--to=mrtrix", "--out", study / "there")
    study = study.rename(tmp_path / "moved")
    there = study / "there"
    assert "1 up to date" in verb("export", study / "out", "--to=mrtrix", "--out", there).stdout
    before = times_of(there)
    for command in (["export", other, "--to=mrtrix"], ["maps", other, "--maps=fa"]):
        assert "in another folder" in verb(*command, "--out", there, expect=2).stderr
    assert times_of(there) == before
    # Leave to replace maps is none to replace tensors.
    verb("maps", other, "--maps=fa", "--out", there, "--overwrite")
    verb("export", other, "--to=mrtrix", "--out", there, expect=2)
    verb("export", other, "--to=mrtrix", "--out", there, "--overwrite")
    assert "1 up to date" in verb("export", other, "--to=mrtrix", "--out", there).stdout


def test_another_study_in_the_same_folders_spares_the_exports(tmp_path):
    bids, out, there = cohorts.make_dataset(tmp_path / "in", 2), tmp_path / "out", tmp_path / "dt"
    command = ["export", out, "--to=mrtrix", "--out", there]
    run(bids, out)
    verb(*command)
    before = times_of(there)
    shutil.rmtree(out)
    for number in (1, 2):
        cohorts.add_scan(bids, f"sub-0{number}", seed=10 + number)
    run(bids, out)
    assert "made from other images" in verb(*command, expect=2).stderr
    exclude(out, "sub-02\tall\tmoved")
    assert re.search("sub-01.* sub-02", verb(*command, expect=2).stderr)
    assert times_of(there) == before
    verb(*command, "--overwrite")
    assert len(list(there.glob("sub-02/dwi/*.nii.gz"))) == 2


def test_peaks_and_pages_need_no_source(bids, out, tmp_path):
    run(bids, out, "--participant-label", "01", "02")
    shutil.rmtree(bids)
    verb("peaks", out, "--harmonics", out)
    alone = {name: tmp_path / f"{name}.nii.gz" for name in ("peaks", "odf")}
    verb("peaks", store_of(out, "sub-02"), "--out", alone["peaks"], "--harmonics", alone["odf"])
    for name, path in alone.items():
        np.testing.assert_array_equal(files.load(map_path(out, "sub-02", name)), files.load(path))
    assert "1 scan written" in verb("report", out, "--shard=1/2").stdout
    assert "1 scan written, 1 up to date" in verb("report", out).stdout
    assert (out / "sub-02/dwi/sub-02_model-dki_report.html").exists()
    assert "sub-02_model-dki_report.html" in (out / "report.html").read_text()


def test_a_scan_that_fails_stays_done_and_stops_no_other(bids, out):
    run(bids, out)
    map_path(out, "sub-02", "fa").write_text("mine")
    failed = verb("maps", out, "--maps=fa", expect=1).stderr
    assert "2 scans written" in failed and "sub-02: " in failed
    assert map_path(out, "sub-02", "fa").read_text() == "mine"
    with pytest.warns(dk.InputWarning, match="fa.*sub-02"):
        assert dk.open_cohort(out).sizes["scan"] == 3


def test_a_derived_variable_becomes_a_map(bids, out, tmp_path):
    run(bids, out)
    cohort, moved = dk.open_cohort(out), tmp_path / "moved"
    resample = ["resample", out, "--template", next(bids.glob("sub-01/dwi/*mask*")), "--out", moved]
    verb(*resample)
    centred = cohort.mk - cohort.mk.mean("scan")
    dk.write_cohort_map(centred, out, "mk_centred", description="MK less its mean")
    dk.write_cohort_map((cohort.md > 1e-3).rename("wet"), out)
    images = np.stack([files.load(map_path(out, stem, "mk")) for stem in cohort.scan.values])
    expected = images - images.mean(axis=0)
    np.testing.assert_allclose(dk.open_cohort(out).mk_centred.fillna(0), expected, atol=1e-6)
    np.testing.assert_allclose(
        files.load(map_path(out, "sub-02", "mkcentred")), expected[1], atol=1e-6
    )
    assert dk.open_cohort(moved).sizes["scan"] == 3

    for name, cause in (("mk", "is taken"), ("residual", "is taken"), ("wet", "already has")):
        with pytest.raises(dk.InputError, match=cause):
            dk.write_cohort_map(centred, out, name)
    for wrong in (centred.isel(i=slice(None, None, -1)), centred.mean("scan")):
        with pytest.raises(dk.InputError, match=r"grid|dimensions"):
            dk.write_cohort_map(wrong, out, "other")

    verb(*resample, "--maps=mk_centred", "--overwrite")
    dk.write_cohort_map(2 * centred, out, "mk_centred", overwrite=True)
    with pytest.raises(dk.InputError, match="3 scans changed"):
        dk.open_cohort(moved)
    exclude(out, "sub-01\t7\tspike")
    assert "sub-01: loses mk_centred, wet" in run(bids, out).stderr


def test_the_methods_say_what_was_done_and_left_out(bids, out):
    cohorts.add_scan(bids, "sub-04", bvals=np.where(model.BVALS == 2000, 2500, model.BVALS))
    out.mkdir()
    exclude(out, "sub-02\tall\t<b>motion</b>", "sub-01\t7-9\tspikes")
    run(bids, out, "--flip=x")
    files.run("run", bids, out, "group")
    text = (out / "methods.txt").read_text()
    for words in (
        f"(3 scans of 3 participants) were analysed with dkiscale {dk.__version__}",
        "2 scans had 62 volumes (2 at b = 0, 30 at b = 1000 and 30 at b = 2000 s/mm²)",
        "30 at b = 2500",
        "1 scan was excluded: <b>motion</b> (1 scan)",
        "3 in all: spikes (1 scan)",
        "weighted",
        "negated along x",
        "(MK)",
        "[1] Jensen",
    ):
        assert words in text
    page = (out / "report.html").read_text()
    assert "3 in all: spikes" in page and "<b>motion" not in page
