"""Each scan counts once, and the user's files stay."""

import shutil

import pytest

from dkiscale.base.errors import InputWarning
from tests.support import cohorts, files
from tests.support.cohorts import map_path, plain, pooled, run, statuses

pytestmark = pytest.mark.filterwarnings("ignore:The scans have 2 protocols")
ALL = ["sub-01", "sub-02", "sub-03"]


def test_a_renamed_scan_counts_once_and_a_twin_counts_too(bids, out):
    cohorts.add_scan(bids, "sub-04", seed=1)
    run(bids, out)
    cohorts.rename(bids, "sub-03", "sub-05")
    plain(bids, out)
    assert pooled(out) == ["sub-01", "sub-02", "sub-04", "sub-05"]
    assert map_path(out, "sub-03", "mk").exists()
    shutil.rmtree(bids / "sub-04")  # Its twin was there before, so this is no renaming.
    assert "--missing retire" in plain(bids, out).stderr


def test_series_count_either_joined_or_apart(bids, out):
    for number in (1, 2):
        cohorts.add_scan(bids, f"sub-04_run-{number}", 4)
    masks = sorted(bids.glob("sub-04/dwi/*mask*"))
    masks[0].rename(bids / "sub-04/dwi/sub-04_desc-brain_mask.nii.gz")
    masks[1].unlink()
    run(bids, out)
    for options, last in [
        (["--join=run"], ["sub-04"]),
        ([], ["sub-04"]),
        (["--join=none"], ["sub-04_run-1", "sub-04_run-2"]),
    ]:
        plain(bids, out, *options)
        assert pooled(out) == ALL + last


@pytest.mark.parametrize(("fate", "count"), [("retire", 2), ("keep", 3)])
def test_the_user_says_what_a_missing_scan_means(bids, out, tmp_path, fate, count):
    run(bids, out)
    shutil.rmtree(bids / "sub-03")
    plain(bids, out)
    labels = next(bids.glob("sub-01/dwi/*mask*"))
    for command in (
        ["run", bids, out, "group"],
        ["roi", out, "--labels", labels, "--out", tmp_path / "table.tsv"],
        ["resample", out, "--template", labels, "--out", tmp_path / "moved"],
    ):
        assert "no longer has 1 finished scan: sub-03" in files.refusal(*command)
    plain(bids, out, "--missing", fate)
    plain(bids, out)
    assert pooled(out) == ALL[:count]
    assert map_path(out, "sub-03", "mk").exists()


def test_results_outlast_their_source_but_not_its_replacement(bids, out):
    run(bids, out)
    cohorts.add_scan(bids, "sub-02", seed=9)
    files.run("run", bids, out, "group")
    assert statuses(out)["sub-02"] == "pending"
    assert list(cohorts.read_tsv(out / "index.tsv").index) == ["sub-01", "sub-03"]
    with pytest.warns(InputWarning, match="1 scan not done, left out: sub-02"):
        assert pooled(out) == ["sub-01", "sub-03"]
    plain(bids, out)
    shutil.rmtree(bids)
    files.run("run", bids, out, "group")
    assert pooled(out) == ALL


def test_another_study_does_not_replace_the_first(bids, out, tmp_path):
    run(bids, out)
    other = cohorts.make_dataset(tmp_path / "other", 0)
    cohorts.add_scan(other, "sub-07", seed=7)
    plain(other, out)
    assert pooled(out) == [*ALL, "sub-07"]
    cohorts.add_scan(other, "sub-01", seed=8)
    before = files.snapshot(out)
    assert "is another scan" in plain(other, out, expect=2).stderr
    assert files.snapshot(out) == before


def test_a_map_that_is_the_users_stays(bids, out):
    run(bids, out)
    edited, theirs = map_path(out, "sub-01", "mk"), map_path(out, "sub-02", "fa")
    files.save(edited, files.load(edited).clip(0, 0.5))
    theirs.write_bytes(b"mine")
    before = edited.read_bytes()
    assert "has been edited" in plain(bids, out).stderr
    assert "will not be replaced" in plain(bids, out, "--maps=fa", expect=1).stdout
    plain(bids, out, "--maps=md", "--overwrite", "--estimator=ols")
    assert (edited.read_bytes(), theirs.read_bytes()) == (before, b"mine")
    assert not map_path(out, "sub-03", "mk").exists()


@pytest.mark.parametrize("name", ["index.tsv", "summary.tsv", "report.html", "status.tsv"])
@pytest.mark.parametrize("edited", [False, True])
def test_a_table_or_page_that_is_the_users_stays(bids, out, name, edited):
    out.mkdir()
    if edited:
        run(bids, out, "--participant-label", "01")
        files.run("run", bids, out, "group")
    with (out / name).open("a") as file:
        file.write("scan\tdwi\nmine\tmine.nii\n")
    before = (out / name).read_bytes()
    run(bids, out)
    assert name in files.run("run", bids, out, "group", expect=2 * (name != "status.tsv")).stderr
    assert (out / name).read_bytes() == before


def test_a_withdrawal_reaches_everything_after_a_move(tmp_path, warm):
    old, new = tmp_path / "old", tmp_path / "new"
    cohorts.make_dataset(old / "bids", 2)
    (old / "bids/participants.tsv").write_text("participant_id\tname\n01\tFirst\n02\tSecond\n")
    run(old / "bids", old / "out")
    template = next(old.glob("bids/sub-01/dwi/*mask*"))
    files.run("resample", old / "out", "--template", template, "--out", old / "moved")
    old.rename(new)
    shutil.rmtree(new / "bids/sub-02")
    plain(new / "bids", new / "out", "--missing=retire")
    assert pooled(new / "out") == pooled(new / "moved") == ["sub-01"]
    assert "Second" not in (new / "out/participants.tsv").read_text()


def test_a_filtered_run_finds_departures_and_a_refused_group_settles_none(bids, out, tmp_path):
    run(bids, out)
    shutil.rmtree(bids / "sub-03")
    (tmp_path / "filter.json").write_text('{"dwi": {"subject": ["01", "03"]}}')
    said = plain(bids, out, "--bids-filter-file", tmp_path / "filter.json").stderr
    assert "1 finished scan: sub-03." in said
    before = files.snapshot(out)
    files.refusal("run", bids, out, "group", "--missing=retire", "--participant-label", "77")
    assert files.snapshot(out) == before
