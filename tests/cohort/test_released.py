"""Cohorts that releases wrote must open and resume for ever. Never remake one: add the next.

version-1 holds `study`, three scans of which the last lost a slice of a baseline; `fitted`, from
`run --maps md,mk` and `group`; and `moved`, from `resample` with the identity.
"""

import contextlib
import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

import dkiscale as dk
from tests.support import cohorts, files
from tests.support.cohorts import map_path, plain, times_of


@pytest.fixture
def home(tmp_path, warm):
    with tarfile.open(Path(__file__).with_name("released") / "version-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


@pytest.mark.parametrize("folder", ["fitted", "moved"])
def test_it_opens_whole_without_its_source(home, folder):
    unchecked = pytest.warns(dk.InputWarning, match="made from cannot be reached")
    with unchecked if folder == "moved" else contextlib.nullcontext():
        cohort = dk.open_cohort(home / folder)
    assert list(cohort.age) == [31, 42, 53]
    for stem in cohort.scan.values:
        image = next((home / folder).glob(f"{stem}/dwi/*param-mk_dwimap.nii.gz"))
        np.testing.assert_array_equal(cohort.mk.sel(scan=stem).fillna(0), files.load(image))
    assert files.run("status", home / folder).stdout.startswith("3 done")


def test_a_rerun_fits_only_the_scan_that_was_wrong(home):
    study, out = home / "study", home / "fitted"
    assert "constrained there" in plain(study, out, "--estimator=wls", expect=2).stderr
    before = times_of(out)
    plain(study, out)
    assert {name[:6] for name, time in times_of(out).items() if before[name] != time} == {"sub-03"}
    plain(study, home / "fresh", "--maps=md,mk", "--estimator=constrained")
    assert cohorts.maps_of(out, "sub-03") == cohorts.maps_of(home / "fresh", "sub-03")
    assert "3 done already" in plain(study, out).stderr

    files.run("run", study, out, "group")
    assert "sub-09" not in (out / "participants.tsv").read_text()
    description = json.loads((out / "dataset_description.json").read_text())
    assert description["SourceDatasets"] == [{"URL": "../study"}]

    moved, options = home / "moved", ["--template", home / "template.nii.gz"]
    files.run("resample", out, *options, "--transform", home / "shift.mat", "--out", moved)
    np.testing.assert_allclose(dk.open_cohort(moved).mk, dk.open_cohort(out).mk, rtol=1e-6)


def test_it_keeps_its_gain_off_until_it_is_moved_on(home):
    study, out = home / "study", home / "fitted"
    assert "give --gain auto --overwrite" in plain(study, out).stderr
    assert "off there" in plain(study, out, "--gain=auto", expect=2).stderr
    plain(study, out, "--gain=auto", "--overwrite")
    assert "--gain" not in plain(study, out).stderr
    stores = [dk.open_store(path) for path in out.glob("sub-*/dwi/*.zarr.zip")]
    assert [store.attrs["options"]["gain"] for store in stores] == ["auto"] * 3


def test_it_gains_maps_and_scans(home):
    study, out = home / "study", home / "fitted"
    cohorts.add_scan(study, "sub-04", 4, shape=(6, 5, 2))
    plain(study, out, "--maps=fa")
    assert all(map_path(out, f"sub-0{n}", m).exists() for n in (1, 4) for m in ("md", "mk", "fa"))


def test_it_takes_every_command_without_a_refit(home):
    study, out, moved = home / "study", home / "fitted", home / "moved"
    for plan in home.glob("*/records/plans/*.json"):  # as if it had been made here
        plan.write_text(plan.read_text().replace('"/srv/', f'"{home}/'))
    before = cohorts.maps_of(out)
    (study / "participants.tsv").write_text(
        "participant_id\tage\tarm\nsub-01\t32\ta\nsub-02\t42\tb\n"
    )
    cohorts.exclude(out, "sub-03\tall\tdropout")
    for words in (["maps", "--maps=fa"], ["export", "--to=fsl"], ["peaks"], ["report"]):
        said = files.run(words[0], out, *words[1:], "--workers=1")
        assert "2 scans written" in said.stdout and said.stderr.count("1 scan excluded") == 1
    assert "constrained" in (out / "methods.txt").read_text()
    assert "first release" in files.run("maps", out, "--maps=mk-se", "--workers=1", expect=1).stderr
    for folder in (out, moved):
        with pytest.warns(dk.InputWarning, match="1 scan excluded"):
            cohort = dk.open_cohort(folder)
        assert list(cohort.age) == [32, 42] and list(cohort.arm) == ["a", "b"]
    plain(study, out)
    assert before.items() <= cohorts.maps_of(out).items()
    assert json.loads((out / "records/sub-01.json").read_text())["seconds"] == 1.33

    cohorts.exclude(out)
    plain(study, out)  # It corrects sub-03, which the template's cohort must notice.
    with pytest.raises(dk.InputError, match=r"1 scan changed.*sub-03"):
        dk.open_cohort(moved)


def test_an_edit_to_its_own_participants_wins(home):
    (home / "fitted/participants.tsv").write_text(
        "participant_id\tage\nsub-01\t1\nsub-02\t2\nsub-03\t3\n"
    )
    for _ in range(2):
        assert list(dk.open_cohort(home / "fitted").age) == [1, 2, 3]
        files.run("run", home / "study", home / "fitted", "group")


def as_if_given(out, stems, **options):
    """Records as the first release wrote them for other options. A file is an input."""
    for stem in stems:
        record = json.loads((file := out / f"records/{stem}.json").read_text())
        record["inputs"] |= options.get("inputs", {})
        record["options"] |= {name: value for name, value in options.items() if name != "inputs"}
        file.write_text(json.dumps(record))


def remembered(out):
    return json.loads((out / "records/cohort/options.json").read_text())["options"]


def test_one_scans_own_files_do_not_become_everyones(home):
    for stem in ("sub-02", "sub-03"):
        (home / f"fitted/records/{stem}.json").unlink()
        shutil.rmtree(home / "fitted" / stem)
    plain(home / "study", home / "fitted", "--participant-label", "02")
    assert not {"mask", "bval", "bvec"} & remembered(home / "fitted").keys()


def test_a_mask_for_every_scan_is_still_theirs_after_a_move(home):
    out, everyone = home / "fitted", ["sub-01", "sub-02", "sub-03"]
    mask = json.loads((out / "records/sub-01.json").read_text())["inputs"]["mask"]
    as_if_given(out, everyone, inputs={"mask": mask})
    before = times_of(out)
    plain(home / "study", out, "--participant-label", "02")
    assert remembered(out)["mask"] == str(next(home.glob("study/sub-01/dwi/*mask*")))
    assert times_of(out) == before


def test_a_join_is_remembered(home):
    out = home / "fitted"
    image = json.loads((out / "records/sub-01.json").read_text())["inputs"]["dwi"]
    as_if_given(
        out, ["sub-01"], inputs={"dwi": [image[0].replace("_desc", "_run-1_desc"), image[1]]}
    )
    plain(home / "study", out, "--participant-label", "01")
    assert remembered(out)["join"] == ["run"]


def test_mixed_options_are_refused_and_not_made_alike_in_silence(home):
    as_if_given(home / "fitted", ["sub-02"], estimator="ols")
    assert "is ols there" in plain(home / "study", home / "fitted", expect=2).stderr
