"""One rule gives each scan its covariates, wherever they are written and whenever they change."""

import shutil

import pandas as pd
import pytest

import dkiscale as dk
from tests.support import cohorts, files


@pytest.fixture
def visits(tmp_path, warm):
    bids = cohorts.make_dataset(tmp_path / "bids", 0)
    for stem in ("sub-01_ses-a", "sub-01_ses-b", "sub-02_ses-a"):
        cohorts.add_scan(bids, stem)
    (bids / "participants.tsv").write_text(
        "participant_id\tage\tsex\nsub-01\t30\tF\nsub-02\t50\tM\n"
    )
    write_sessions(bids, "ses-a\tNA\t7\nses-b\t32\t9\n")
    return bids


def write_sessions(folder, rows):
    (folder / "sub-01/sub-01_sessions.tsv").write_text(f"session_id\tage\tscore\n{rows}")


def resample(bids, out, moved):
    template = next(bids.glob("sub-01/**/*mask*"))
    files.run("resample", out, "--template", template, "--out", moved, "--workers=1")


def ages(*cohort_folders):
    return [list(dk.open_cohort(folder).age.values) for folder in cohort_folders]


def test_the_sessions_value_wins_and_edits_need_no_command(visits, out, tmp_path):
    cohorts.run(visits, out)
    resample(visits, out, moved := tmp_path / "moved")
    cohort = dk.open_cohort(moved)
    assert list(cohort.session.values) == ["a", "b", "a"] and list(cohort.sex) == ["F", "F", "M"]
    assert cohort.score.fillna(-1).values.tolist() == [7, 9, -1]
    assert ages(out, moved) == [[30, 32, 50]] * 2

    write_sessions(visits, "ses-a\t31\t7\nses-b\t33\t9\n")
    (visits / "participants.tsv").write_text("participant_id\tage\nsub-01\t30\nsub-02\t51\n")
    assert ages(out, moved) == [[31, 33, 51]] * 2 and "sex" not in dk.open_cohort(moved).coords
    write_sessions(out, "ses-b\t34\tn/a\n")
    files.run("run", visits, out, "group")
    summary = pd.read_table(out / "summary.tsv")
    assert list(summary["age"]) == [31, 34, 51] and list(summary["score"][:2]) == [7, 9]

    resample(visits, out, moved)
    shutil.rmtree(visits)
    assert ages(out, moved) == [[31, 34, 51]] * 2
    shutil.rmtree(out)
    with pytest.warns(dk.InputWarning, match="cannot be reached"):
        assert ages(moved) == [[31, 34, 51]]


def test_a_tables_columns_win_and_follow_it(visits, out, tmp_path):
    image = next(visits.glob("sub-01/ses-b/dwi/*dwi.nii.gz"))
    table = visits / "scans.tsv"
    table.write_text(f"scan\tdwi\tscore\tprotocol\nsub-01_ses-b\t{image}\t1\tfast\n")
    cohorts.run(table, out)
    resample(visits, out, moved := tmp_path / "moved")
    table.write_text(table.read_text().replace("\t1\t", "\t2\t"))
    for folder in (out, moved):
        scan = dk.open_cohort(folder).isel(scan=0)
        assert (scan.score, scan.age, scan.sex, scan.protocol_given) == (2, 32, "F", "fast")


def test_sessions_stay_private_and_go_with_a_retired_participant(visits, out):
    write_sessions(visits, "ses-a\t31\tsecret\n")
    (visits / "sub-01/sub-01_sessions.tsv").chmod(0o600)

    def holding():
        files.run("run", visits, out, "group", "--missing=retire")
        return [p for p in out.rglob("*") if p.is_file() and b"secret" in p.read_bytes()]

    cohorts.run(visits, out)
    found = holding()
    assert out / "summary.tsv" in found and not any(p.stat().st_mode & 0o077 for p in found)
    shutil.rmtree(visits / "sub-01")
    cohorts.run(visits, out)
    assert not holding()


def test_a_session_listed_twice_is_refused_but_stops_no_fit(visits, out):
    write_sessions(visits, "ses-a\t1\t1\nses-a\t2\t1\n")
    assert "listed again" in cohorts.run(visits, out).stderr
    with pytest.raises(dk.InputError, match=r"sub-01_sessions\.tsv, line 3"):
        dk.open_cohort(out)
