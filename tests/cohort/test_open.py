"""`open_cohort` and the group level."""

import csv
import json

import dask
import numpy as np
import pytest

import dkiscale as dk
from dkiscale.base.errors import InputWarning
from dkiscale.math.sphere import spiral
from tests.support import cohorts, files

OPTIONS = {"estimator": "wls", "maps": "md,mk", "workers": 1}


@pytest.fixture
def finished(bids, out):
    rows = ["participant_id age group code", "03 50 b 003", "sub-01 30.5 a 001", "sub-02 n/a a 002"]
    people = "\n".join(rows).replace(" ", "\t")
    (bids / "participants.tsv").write_text(people)
    dk.run_cohort(bids, out, participant_label="01", chunk_size="7kB", **OPTIONS)
    dk.run_cohort(bids, out, participant_label="02", chunk_size="2kB", **OPTIONS)
    dk.run_cohort(bids, out, **OPTIONS)
    return out


def test_scans_are_stacked_lazily_however_they_were_chunked(finished):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        cohort = dk.open_cohort(finished)
    assert cohort.mk.dims == ("scan", "i", "j", "k")
    assert cohort.mk.chunks[3] == (2, 1)
    assert cohort.md.units == "mm^2/s"
    for stem in cohort.scan.values:
        mk = files.load(cohorts.map_path(finished, stem, "mk"))
        np.testing.assert_array_equal(cohort.mk.sel(scan=stem).fillna(0), mk)
        store = dk.open_store(next(finished.glob(f"{stem}/dwi/*.zip")))
        np.testing.assert_array_equal(cohort.kurtosis_tensor.sel(scan=stem), store.kurtosis_tensor)
    again = dk.derive_maps(cohort.sel(scan="sub-02"), "mk").mk
    np.testing.assert_array_equal(again, cohort.mk[1])


def test_participants_are_joined_by_name(finished):
    cohort = dk.open_cohort(finished)
    np.testing.assert_array_equal(cohort.age, [30.5, np.nan, 50])
    assert list(cohort.code.values) == ["001", "002", "003"]
    means = cohort.mk.groupby("group").mean("scan")
    np.testing.assert_allclose(means.sel(group="a"), (cohort.mk[0] + cohort.mk[1]) / 2)


def test_mixed_grids_are_refused_by_name(bids, finished):
    cohorts.add_scan(bids, "sub-04", shape=(4, 3, 2))
    cohorts.add_scan(bids, "sub-05", affine=files.LAS + np.eye(4, k=3) * 10)
    cohorts.add_scan(bids, "sub-06", affine=files.LAS + np.eye(4, k=3) * 1e-4)
    dk.run_cohort(bids, finished, **OPTIONS)
    with pytest.raises(dk.InputError) as caught:
        dk.open_cohort(finished)
    for words in ("sub-01, sub-02, sub-03, sub-06: 4 x 3 x 3", "sub-04: 4 x 3 x 2", "sub-05: 4"):
        assert words in str(caught.value)
    with pytest.warns(InputWarning, match="participants.tsv has no values for sub-06"):
        assert list(dk.open_cohort(finished, ["sub-06", "sub-01"]).scan) == ["sub-06", "sub-01"]


def test_unfinished_scans_bring_a_warning(finished):
    (finished / "records/sub-03.json").unlink()
    with pytest.warns(InputWarning, match="1 scan not done, left out: sub-03"):
        assert dk.open_cohort(finished).sizes["scan"] == 2


def test_a_store_that_is_cut_short_is_named(finished):
    cohort, store = dk.open_cohort(finished), next(finished.glob("sub-03/dwi/*.zip"))
    store.write_bytes(store.read_bytes()[:-100])
    with pytest.raises(dk.InputError, match=r"sub-03_model-dki_dwimap.zarr.zip: has changed"):
        cohort.mk.compute()
    with pytest.raises(dk.InputError, match=r"sub-03_model-dki_dwimap.zarr.zip: .* cut short"):
        dk.open_store(store)


def test_a_store_that_belies_its_record_is_named(bids, finished):
    cohorts.add_scan(bids, "sub-04", shape=(5, 3, 3))
    dk.run_cohort(bids, finished, **OPTIONS)
    path = finished / "records/sub-04.json"
    path.write_text(json.dumps({**json.loads(path.read_text()), "shape": [4, 3, 3]}))
    with pytest.warns(InputWarning, match="no values for sub-04"):
        cohort = dk.open_cohort(finished)
    with pytest.raises(dk.InputError, match=r"sub-04_.*zip: its `mk` has shape \(5, 3, 3\)"):
        cohort.mk.compute()


def test_group_summarises_without_opening_an_image(bids, finished):
    maps = {s: files.load(cohorts.map_path(finished, s, "mk")) for s in cohorts.statuses(finished)}
    for path in finished.glob("sub-*/dwi/*"):
        path.write_bytes(bytes(path.stat().st_size))
    files.run("run", bids, finished, "group")
    summary, index = (cohorts.read_tsv(finished / f"{name}.tsv") for name in ("summary", "index"))
    for stem, mk in maps.items():
        assert float(summary.median_mk[stem]) == pytest.approx(np.median(mk[1:]))
        assert (finished / index.store[stem]).exists()
    assert list(summary.group) == ["a", "a", "b"]
    assert "sub-03" in (finished / "report.html").read_text(encoding="utf-8")


def test_group_takes_the_labelled_participants_and_keeps_whole_numbers(bids, finished):
    (bids / "participants.tsv").write_text("participant_id\tsite\nsub-01\t1\nsub-02\tn/a\n03\t2\n")
    files.run("run", bids, finished, "group", "--participant-label", "02", "03")
    assert cohorts.read_tsv(finished / "summary.tsv").site.to_dict() == {
        "sub-02": "n/a",
        "sub-03": "2",
    }
    assert list(cohorts.read_tsv(finished / "index.tsv").index) == ["sub-02", "sub-03"]
    assert len(cohorts.statuses(finished)) == 3
    assert "no scan" in files.refusal("run", bids, finished, "group", "--session-label", "x")


def test_participants_are_joined_to_a_table_s_own_names(bids, out, tmp_path):
    (dwi,) = bids.glob("sub-01/dwi/*_dwi.nii.gz")
    (tmp_path / "scans.csv").write_text(f"scan,dwi\n002_S_0413,{dwi}\n")
    (tmp_path / "participants.tsv").write_text("participant_id\tage\n002_S_0413\t71\n")
    dk.run_cohort(tmp_path / "scans.csv", out, participant_label="002_S_0413", **OPTIONS)
    assert list(dk.open_cohort(out).age) == [71]


def test_an_output_beside_the_table_leaves_the_participants_alone(bids, tmp_path):
    (dwi,) = bids.glob("sub-01/dwi/*_dwi.nii.gz")
    (tmp_path / "scans.csv").write_text(f"scan,dwi\nb,{dwi}\n")
    content = "Our notes\nparticipant_id\tage\nb\t71\na\t\n"
    (tmp_path / "participants.tsv").write_text(content)
    dk.run_cohort(tmp_path / "scans.csv", tmp_path, **OPTIONS)
    assert (tmp_path / "participants.tsv").read_text() == content
    assert list(dk.open_cohort(tmp_path).age) == [71]
    assert "holds a cohort" in files.refusal("report", tmp_path, "--out", tmp_path / "page.html")


def test_scans_may_be_chosen_by_a_cohorts_own_coordinates(finished):
    cohort = dk.open_cohort(finished)
    for chosen, expected in [
        (cohort.scan[cohort.group == "a"], ["sub-01", "sub-02"]),
        (cohort.scan[2], ["sub-03"]),
        ({"sub-02"}, ["sub-02"]),
    ]:
        assert list(dk.open_cohort(finished, chosen).scan.values) == expected
    with pytest.raises(dk.InputError, match="names no scan"):
        dk.open_cohort(finished, cohort.scan[cohort.age > 99])


def test_long_identifiers_keep_every_digit(bids, finished):
    codes = ["12345678901234567", "n/a", "12345678901234569"]
    rows = [f"sub-0{number}\t{code}\n" for number, code in enumerate(codes, 1)]
    (bids / "participants.tsv").write_text("participant_id\tbarcode\n" + "".join(rows))
    files.run("run", bids, finished, "group")
    summary = csv.DictReader((finished / "summary.tsv").read_text().splitlines(), delimiter="\t")
    assert [row["barcode"] for row in summary] == codes


def test_values_along_each_scans_own_directions_are_not_stacked(tmp_path):
    rows = ["scan,dwi,grad"]
    for count in (30, 20):
        directions = np.vstack([[0, 0, 0], spiral(count), spiral(count)])
        bvals = np.repeat([0, 1000, 2000], [1, count, count])
        signal = np.tile(1000 * np.exp(-bvals / 1e3 + (bvals / 1e3) ** 2 / 6), (2, 2, 2, 1))
        files.save(tmp_path / f"{count}.nii", signal.astype(np.float32))
        np.savetxt(tmp_path / f"{count}.b", np.column_stack([directions, bvals]))
        rows.append(f"s{count},{count}.nii,{count}.b")
    (tmp_path / "scans.csv").write_text("\n".join(rows))
    options = ["--estimator", "directional-kapp", "--maps", "mk", "--workers", 1]
    files.run("run", tmp_path / "scans.csv", tmp_path / "out", "participant", *options)
    cohort = dk.open_cohort(tmp_path / "out")
    assert "fitted_direction" not in cohort.dims
    np.testing.assert_allclose(cohort.mk, 1, rtol=1e-3)


def test_a_scan_of_a_cohort_has_a_report_though_its_facts_are_missing(bids, finished, tmp_path):
    (bids / "participants.tsv").write_text("participant_id\tsex\nsub-01\tF\nsub-02\tn/a\n")
    files.run("run", bids, finished, "group")
    with pytest.warns(InputWarning, match="no values for sub-02, sub-03"):
        cohort = dk.open_cohort(finished)
    dk.write_report(cohort.sel(scan="sub-02"), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<h1>sub-02</h1>" in page
    assert "gave no warnings" not in page  # The stack does not know them.
