"""Identifiers and participants' values, from tables as people and programs save them."""

import numpy as np
import pandas as pd
import pytest

import dkiscale as dk
from dkiscale.cohort.covariates import typed
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.discover.source import discover
from dkiscale.cohort.group import run_group
from dkiscale.cohort.participants import read_participants, scan_columns
from dkiscale.io.files.location import Memo
from dkiscale.io.files.paths import locate
from tests.support import cohorts, files


def scans_of(tmp_path, names, **selection):
    rows = "".join(f"{name}\t{n}.nii\tNA\n" for n, name in enumerate(names))
    (tmp_path / "scans.tsv").write_text(f"scan\tdwi\tmask\n{rows}")
    return discover(tmp_path / "scans.tsv", Selection(**selection), Memo()).scans


@pytest.mark.parametrize(
    "name", ["100307.0", "100307,00", "sub-100307.0", "1.00307E+05", "1.003070000000000000e+05"]
)
def test_a_float_is_the_identifier_that_it_was(name, tmp_path):
    for label in (None, "100307", "100307.0", 100307.0, np.array([100307.0])):
        (scan,) = scans_of(tmp_path, [name], participant_label=label)
        assert (scan.name.removeprefix("sub-"), scan.stem) == ("100307", "sub-100307")
        assert scan.mask is None
    (tmp_path / "p.tsv").write_text(f"participant_id\tage\n{name}\t30\n")
    assert list(read_participants(locate(tmp_path / "p.tsv"))) == ["sub-100307"]


def test_no_identifier_becomes_another(tmp_path):
    names = ["1.5", "15", "1.0", "10", "sub-2.0_ses-3.0"]
    stems = {scan.stem for scan in scans_of(tmp_path, names)}
    assert stems == {"sub-1p5", "sub-15", "sub-1", "sub-10", "sub-2_ses-3"}
    assert [scan.name for scan in scans_of(tmp_path, names, participant_label=15)] == ["15"]
    for names, cause in ((["1", "1.0"], "both be named"), (["1.2e+11"], "has rounded")):
        with pytest.raises(dk.InputError, match=cause):
            scans_of(tmp_path, names)


def test_any_spelling_of_missing_keeps_numbers_numeric():
    spellings = ["NA", "NaN", "nan", "null", "None", "<NA>", ".", "-", "?", "n.a.", "#DIV/0!", ""]
    ages = typed(pd.Series(["30", None, *spellings], dtype=object))
    assert ages.dtype == float and ages[0] == 30 and ages[1:].isna().all()
    assert list(typed(pd.Series(["None", "lithium"], dtype=object))) == ["None", "lithium"]


@pytest.mark.parametrize(("heading", "cell"), [("session_id", "ses-{}"), ("Session", "{}.0")])
def test_a_scan_gets_only_its_own_sessions_values(heading, cell, tmp_path):
    rows = "".join(f"sub-01\t{cell.format(n)}\t{30 + n}\tF\n" for n in (1, 2))
    (tmp_path / "p.tsv").write_text(f"participant_id\t{heading}\tage\tsex\n{rows}")
    participants = read_participants(locate(tmp_path / "p.tsv"))
    stems = ["sub-01_ses-1", "sub-01_ses-2_run-1", "sub-01_ses-3", "sub-01"]
    found = [scan_columns(participants, stem, {}) for stem in stems]
    assert [cells["age"] for cells in found] == ["31", "32", "", ""]
    assert found[0][heading].removeprefix("ses-") == "1" and found[3]["sex"] == "F"


def test_sessions_reach_every_pooled_result(tmp_path, out, warm, monkeypatch):
    bids = cohorts.make_dataset(tmp_path / "bids", 0)
    for session, age in (("a", 30), ("b", 32)):
        cohorts.add_scan(bids, f"sub-01_ses-{session}")
        files.save(tmp_path / f"atlas-{age}.nii", np.full((4, 3, 3), age, np.int16))
    rows = "participant_id\tsession_id\tage\nsub-01\tses-a\t30\nsub-01\tses-b\t32\n"
    (bids / "participants.tsv").write_text(rows)
    (tmp_path / "lut.txt").write_text("30 young\n32 old\n")
    dk.run_cohort(bids, out)
    run_group(bids, out, Selection())
    assert list(pd.read_table(out / "summary.tsv")["age"]) == [30, 32]
    assert list(dk.open_cohort(out)["age"]) == [30, 32]
    monkeypatch.setenv("HOME", str(tmp_path))
    for source in (f"~/{out.name}", dk.open_cohort(out)):
        table = dk.roi_table(source, "~/atl*-{age}.nii", maps="md", lut="~/lut.txt")
        assert list(table["name"]) == ["young", "old"]


@pytest.mark.parametrize("depth", [3, 600, 100_000])
def test_a_nested_filter_is_refused(depth, tmp_path):
    (tmp_path / "f.json").write_text('{"dwi": {"run": ' + "[" * depth + "]" * depth + "}}")
    with pytest.raises(dk.InputError, match=r"f\.json: .*filter"):
        Selection(bids_filter_file=str(tmp_path / "f.json"))
