"""A source's rows, signal and paths reach nobody who could not read them before."""

import shutil
import zipfile

import pandas as pd
import pytest

from dkiscale.cohort.participants_copy import copy_participants
from dkiscale.io.files.paths import locate
from tests.support import files
from tests.support.cohorts import plain, run

PEOPLE = "participant_id\tname\tage\nsub-01\tFirst\t31\nsub-02\tSecond\t42\nsub-03\tThird\t53\n"


def holding(out, word):
    return [p for p in out.rglob("*") if p.is_file() and word.encode() in p.read_bytes()]


def table(out):
    return pd.read_table(out / "participants.tsv", dtype=str, keep_default_na=False).to_csv(
        index=False, lineterminator=" "
    )


def test_only_the_cohorts_rows_are_copied_and_they_stay_private(bids, out):
    (bids / "participants.tsv").write_text(PEOPLE)
    for path in (bids / "participants.tsv", *bids.glob("sub-*/dwi/*dwi.nii.gz")):
        path.chmod(0o600)
    run(bids, out, "--participant-label", "01", "--keep-dwi")
    files.run("run", bids, out, "group")
    assert not holding(out, "Second")
    private = [*holding(out, "First"), *out.glob("sub-01/dwi/*.zip")]
    assert out / "summary.tsv" in private
    assert not any(path.stat().st_mode & 0o077 for path in private)
    plain(bids, out, "--participant-label", "03")
    assert table(out) == "participant_id,name,age sub-01,First,31 sub-03,Third,53 "


@pytest.mark.parametrize(("fate", "last"), [("keep", "sub-03,53 "), ("retire", "")])
def test_a_row_follows_its_scans_fate(bids, out, fate, last):
    (bids / "participants.tsv").write_text(PEOPLE)
    run(bids, out)
    shutil.rmtree(bids / "sub-03")
    (bids / "participants.tsv").write_text("participant_id\tage\nsub-01\t31\nsub-02\t42\n")
    plain(bids, out)
    plain(bids, out, "--missing", fate)
    assert table(out) == f"participant_id,age sub-01,31 sub-02,42 {last}"
    assert not holding(out, "First") + holding(out, "Third")


def test_the_copy_follows_the_source_but_the_users_edits_win(tmp_path, out):
    source, copy = tmp_path / "participants.tsv", out / "participants.tsv"

    def after(text):
        source.write_text(text)
        for _ in range(2):
            copy_participants(locate(out), locate(tmp_path), ["sub-01", "sub-02"], whole=True)
        return table(out)

    out.mkdir()
    (tmp_path / "participants.json").write_text("{}")
    assert after(PEOPLE) == "participant_id,name,age sub-01,First,31 sub-02,Second,42 "
    (out / "participants.json").write_text('{"score": {}}')
    copy.write_text("participant_id,age,score\nsub-01,13,7\nsub-02,42,\nsub-08,,9\n")
    changed = PEOPLE.replace("31", "32").replace("42", "43")
    assert after(changed) == "participant_id,age,score sub-01,13,7 sub-02,43,n/a sub-08,n/a,9 "
    assert after("participant_id\tsex\nsub-01\tF\nsub-02\tM\n") == (
        "participant_id,age,score,sex sub-01,13,7,F sub-02,n/a,n/a,M sub-08,n/a,9,n/a "
    )
    assert (out / "participants.json").read_text() == '{"score": {}}'


def test_only_the_cohorts_sessions_are_copied(tmp_path, out):
    out.mkdir()
    rows = "participant_id\tsession\tage\nsub-01\t1\t30\nsub-01\t2\t32\n"
    (tmp_path / "participants.tsv").write_text(rows)
    for _ in range(2):
        copy_participants(locate(out), locate(tmp_path), ["sub-01_ses-2"], whole=False)
        assert table(out) == "participant_id,session,age sub-01,ses-2,32 "


def test_a_table_that_the_user_put_there_is_never_rewritten(bids, out):
    (bids / "participants.tsv").write_text(PEOPLE)
    out.mkdir()
    (out / "participants.tsv").write_text(theirs := "My notes\nparticipant_id,age\n01,1\n")
    run(bids, out)
    files.run("run", bids, out, "group")
    assert (out / "participants.tsv").read_text() == theirs


def test_what_is_shared_holds_no_absolute_path(bids, out, tmp_path):
    next(bids.glob("sub-02/dwi/*.bvec")).write_text("1 0 0")
    next(bids.glob("sub-03/dwi/*.bval")).write_text("0 0 " + "1 " * 30 + "2 " * 30)
    sigma = shutil.copy(next(bids.glob("sub-01/dwi/*mask*")), tmp_path / "sigma.nii.gz")
    run(bids, out, "--report", "--sigma", sigma, expect=1)
    files.run("run", bids, out, "group")
    assert "sub-02_desc-preproc_dwi.bvec" in (out / "report.html").read_text(encoding="utf-8")
    named = {path.relative_to(out).parts[0] for path in holding(out, tmp_path.name)}
    assert named == {"logs", "records", "status.tsv"}
    for store in out.rglob("*.zip"):
        assert tmp_path.name.encode() not in zipfile.ZipFile(store).read("zarr.json")
