"""Real datasets' layouts, against the groupings that their names, tables and notes imply."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from dkiscale import InputError
from dkiscale.cohort.check import check_cohort
from dkiscale.cohort.discover.protocols import describe_protocol
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.discover.source import discover
from dkiscale.io.files.location import Memo
from dkiscale.io.files.paths import locate
from dkiscale.math.scheme import Scheme
from dkiscale.options.cohort import cohort_options
from dkiscale.options.option import Options
from tests.support import cohorts, files, model


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


def layout(name, tmp_path):
    root = tmp_path / name
    shutil.copytree(files.shared_data("bids-layouts", name), root, copy_function=shutil.copyfile)
    for folder in (root, *filter(Path.is_dir, root.rglob("*"))):
        folder.chmod(0o755)
    for listing in list(root.glob("*.txt")):
        touch(root, *listing.read_text().split())
    return root


def find(root, **selection):
    return {scan.name: scan for scan in discover(root, Selection(**selection), Memo()).scans}


def fits(root, **selection):
    scans = find(root, **selection)
    assert not any(scan.problem for scan in scans.values())
    return {name: scan for name, scan in scans.items() if scan.series}


def volumes(scan):
    return sum(np.loadtxt(series.bval).size for series in scan.series)


@pytest.mark.parametrize(
    ("name", "join", "expected", "skipped"),
    [
        ("noddi-two-acq", "acq", [99, 99], 0),
        ("edden-mag-phase", None, [199] * 4 + [297] * 5 + [105] * 6, None),
        ("btc-acq-ap-pa", None, [102, 102], 2),
        ("btc-acq-ap-pa", "acq", [102, 102], 2),
        ("csdsi-runs", None, [63, 61, 104, 75], 1),
        ("pafin-mag-phase", None, [104], 3),
        ("pafin-qsiprep-acpc", None, [104, 103], 0),
    ],
)
def test_which_series_make_a_fit(name, join, expected, skipped, tmp_path):
    root = layout(name, tmp_path)
    found = fits(root, join=join)
    assert list(map(volumes, found.values())) == expected
    assert not any(word in stem for stem in found for word in ("PA_", "phase", "preproc"))
    if skipped is not None:
        assert len(find(root, join=join)) - len(found) == skipped
    assert all(bool(scan.mask) == ("qsiprep" in name) for scan in found.values())


@pytest.mark.parametrize(("name", "count"), [("ds114-inherited", 4), ("ukbb-inherited", 2)])
def test_tables_are_inherited_from_the_top(name, count, tmp_path):
    root = layout(name, tmp_path)
    tables = [(scan.series[0].bval, scan.series[0].bvec) for scan in fits(root).values()]
    assert tables == [(f"{root}/dwi.bval", f"{root}/dwi.bvec")] * count


@pytest.mark.parametrize("name", ["pafin-qsiprep-acpc", "hbn-qsiprep-t1w"])
def test_qsiprep_masks_are_those_beside_the_scan(name, tmp_path):
    found = fits(layout(name, tmp_path))
    assert len(found) == 2
    for scan in found.values():
        assert scan.mask == scan.series[0].dwi.replace("preproc_dwi", "brain_mask")


def test_a_defacing_mask_and_reverse_series_are_not_used(tmp_path):
    found = fits(layout("onharmony-ap-pa", tmp_path))
    sessions = ["NOT1ACH001", "NOT3GEM001", "OXF1PRI001"]  # The second fails later: one shell.
    assert list(found) == [f"sub-03286_ses-{session}_dir-AP" for session in sessions]
    assert not any(scan.mask for scan in found.values())


@pytest.mark.parametrize("folder", [".", "derivatives/prequal-v1.0.0"])
def test_masivar(folder, tmp_path):
    root = layout("masivar-per-shell", tmp_path) / folder
    (scan,) = fits(root, join="acq,run", participant_label="cIIs00").values()
    runs = sorted(series.dwi.partition("_run-")[2][:3] for series in scan.series)
    assert (scan.name, volumes(scan)) == ("sub-cIIs00_ses-s3x1", 423)
    assert runs == ["104", "107", "109", "110", "112"]

    images = sorted(root.glob("sub-cIIIs01/*/dwi/*peAPP*.nii.gz"))
    rows = [f"s01-{p.name.partition('_run-')[2][0]},{p.relative_to(root)}" for p in images]
    (root / "scans.csv").write_text("\n".join(["scan,dwi", *rows]))
    joined = fits(root / "scans.csv")
    assert [len(scan.series) for scan in joined.values()] == [2] * 4


def test_the_nearest_and_most_specific_table_wins(tmp_path):
    touch(tmp_path, "dwi.bval", "dwi.bvec", "dwi.json", "acq-b_dwi.bvec", "sub-2/sub-2_dwi.bval")
    touch(tmp_path, "sub-1/dwi/sub-1_acq-a_dwi.nii", "sub-2/dwi/sub-2_acq-b_dwi.nii.gz")
    touch(tmp_path, "sub-2/dwi/sub-2_acq-b_dwi.json")
    one, two = (scan.series[0] for scan in fits(tmp_path).values())
    assert [Path(path).name for path in (one.bval, one.bvec)] == ["dwi.bval", "dwi.bvec"]
    assert [Path(path).name for path in (two.bval, two.bvec, *two.sidecars)] == [
        *("sub-2_dwi.bval", "acq-b_dwi.bvec", "dwi.json", "sub-2_acq-b_dwi.json")
    ]


def test_each_space_gets_its_own_mask(tmp_path):
    names = ["desc-brain_mask", "space-A_desc-brain_mask", "space-A_desc-wm_mask"]
    names += ["space-A_desc-preproc_dwi", "space-B_desc-preproc_dwi"]
    found = fits(touch(tmp_path, *(f"sub-1/dwi/sub-1_{name}.nii.gz" for name in names)))
    assert found["sub-1_space-A"].mask.endswith("space-A_desc-brain_mask.nii.gz")
    assert found["sub-1_space-B"].mask is None


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["dwi.nii", "dwi.nii.gz"], "would have the same outputs"),
        (["dwi.nii", "desc-preproc_dwi.nii"], "would have the same outputs"),
        (["acq-a_run-1_dwi.nii", "acq-a_mask.nii", "run-1_mask.nii"], "could be its mask"),
        (["acq-a_run-1_dwi.nii", "acq-a_dwi.bval", "run-1_dwi.bval"], "could be its .bval"),
        (["dwi.nii", "dwi.bvec", "dwi.eddy_rotated_bvecs"], "could hold its vectors"),
        (["final_dwi.nii"], "its name is not BIDS"),
        (["ses-2_dwi.nii"], "disagrees with its folder"),
    ],
)
def test_ambiguity_fails_that_scan_alone(names, words, tmp_path):
    touch(tmp_path, "sub-2/dwi/sub-2_dwi.nii", *(f"sub-1/dwi/sub-1_{name}" for name in names))
    bad, good = find(tmp_path).values()
    assert words in str(bad.problem)
    assert good.series


def test_what_is_skipped_says_why(tmp_path):
    touch(tmp_path, "sub-2/anat/sub-2_T1w.nii", "sub-1/fmap/sub-1_dir-PA_epi.nii")
    touch(tmp_path, "sub-1/dwi/._sub-1_dwi.nii", "derivatives/x/sub-3/dwi/sub-3_dwi.nii")
    folder = touch(tmp_path / "sub-1/dwi", "sub-1_sbref.nii", "sub-1_dir-AP_dwi.nii")
    np.savetxt(folder / "sub-1_dir-AP_dwi.bval", model.BVALS)
    files.save(folder / "sub-1_dir-PA_dwi.nii", np.ones((2, 2, 2), np.float32))
    assert {name: scan.skipped for name, scan in find(tmp_path).items()} == {
        "sub-1_dir-AP": "",
        "sub-1_dir-PA": "A short series without b-values, as for correcting distortion.",
        "sub-1_sbref": "A single-band reference image.",
        "sub-1_dir-PA_epi": "A field map.",
        "sub-2": "The subject has no diffusion scan.",
    }


@pytest.fixture
def grid(tmp_path):
    for sub, ses, rest in np.ndindex(2, 2, 2):
        name = f"sub-{sub}_ses-{ses}_{['run-01', 'acq-x_run-02'][rest]}_dwi.nii"
        touch(tmp_path, f"sub-{sub}/ses-{ses}/dwi/{name}")
    return tmp_path


@pytest.mark.parametrize(
    ("query", "count"),
    [
        ({"dwi": {"acquisition": "x", "suffix": "dwi"}, "t1w": {"session": "9"}}, 4),
        ({"dwi": {"acquisition": None, "session": ["1", "7"]}}, 2),
        ({"dwi": {"acquisition": "*", "subject": "0"}}, 2),
        ({"run": 1}, 4),
        ({"t1w": {"run": 1}}, 8),
    ],
)
def test_filter_files(grid, query, count):
    (grid / "filter.json").write_text(json.dumps(query))
    assert len(find(grid, bids_filter_file=str(grid / "filter.json"))) == count


def test_a_filter_with_a_broken_pattern_is_refused(grid):
    (grid / "filter.json").write_text('{"acquisition": ["a", "b)"], "regex_search": true}')
    with pytest.raises(InputError, match=r"filter.json: 'b\)' is not a regular expression"):
        find(grid, bids_filter_file=str(grid / "filter.json"))


def test_labels_and_joining_never_cross_sessions(grid):
    assert len(find(grid, participant_label=["sub-1"], session_label="ses-0 1")) == 4
    joined = find(grid, join="acq,run", participant_label=0)
    assert {name: len(s.series) for name, s in joined.items()} == {
        "sub-0_ses-0": 2,
        "sub-0_ses-1": 2,
    }


@pytest.mark.parametrize(
    ("selection", "words"),
    [
        ({"participant_label": "0 7"}, "no participant 7"),
        ({"session_label": "7"}, "no diffusion scan was found"),
        ({"join": "ses"}, "not parts of one scan"),
        ({"join": "aqc"}, "'aqc' is not an entity"),
        ({"shard": "0/4"}, "from 1 to N"),
        ({"shard": "5/4"}, "from 1 to N"),
        ({"bids_filter_file": "nowhere.json"}, "cannot be read as a filter"),
    ],
)
def test_wrong_selections_are_refused(grid, selection, words):
    with pytest.raises(InputError, match=words):
        find(grid, **selection)


TABLE = "scan,dwi,site\n007,a/dwi.nii,Köln\n007,a/more.nii,\nB_2,b/dwi.nii,Oslo\n"


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode(),
        TABLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        TABLE.replace(",", ";").encode("cp1252"),
        TABLE.replace("\n", "\r").encode("utf-8-sig"),
        ("sep=;\n" + TABLE.replace(",", ";")).encode(),
        ("Our scans,,\n,,\n" + TABLE + ",,\n\nTotal,,2\n").encode(),
        TABLE.replace("scan,dwi", " Scan , DWI ").replace("\n", ",,\n").encode(),
        TABLE.replace("007", '"=""007"""').replace("b/dwi.nii", ' "b\\dwi.nii"').encode(),
    ],
)
def test_tables_as_spreadsheets_save_them(content, tmp_path):
    (tmp_path / "scans.csv").write_bytes(content)
    found = {
        (scan.name, scan.stem, scan.columns["site"]): [series.dwi for series in scan.series]
        for scan in fits(tmp_path / "scans.csv").values()
    }
    assert found == {
        ("007", "sub-007", "Köln"): [f"{tmp_path}/a/dwi.nii", f"{tmp_path}/a/more.nii"],
        ("B_2", "sub-B2", "Oslo"): [f"{tmp_path}/b/dwi.nii"],
    }


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("subject,path\n1,a.nii", "no row names the columns scan and dwi"),
        ("scan,dwi\n1.23E+11,a.nii", "line 2: 1.23E\\+11 is a name that a spreadsheet has rounded"),
        ("scan,dwi\na-1,a.nii\nA_1,b.nii", "would both be named sub-A1"),
        ("scan,dwi\n1,a.nii\n,b.nii", "line 3: the scan's name"),
        ("scan,dwi\n1,a,b.nii", "line 2: has 3 cells"),
        ("scan,dwi,DWI\n1,a.nii,b.nii", "two columns are named dwi"),
        ("scan,dwi\n1,~a\0b.nii", "not a text file"),
        ("PK\x03\x04", "Save it as CSV"),
    ],
)
def test_unclear_tables_are_refused(text, words, tmp_path):
    (tmp_path / "scans.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        find(tmp_path / "scans.csv")


def test_joining_keeps_raw_apart_from_preprocessed_and_loses_no_row(tmp_path):
    touch(tmp_path, "sub-1/dwi/sub-1_acq-a_dwi.nii", "sub-1/dwi/sub-1_acq-b_desc-preproc_dwi.nii")
    folder = touch(tmp_path / "sub-2/dwi", "sub-2_acq-a_dwi.nii", "sub-2_dwi.nii")
    np.savetxt(folder / "sub-2_acq-a_dwi.bval", model.BVALS)
    np.savetxt(folder / "sub-2_dwi.bval", [0, 0])
    found = find(tmp_path, join="acq")
    assert "processed differently" in str(found["sub-1"].problem)
    assert found["sub-2"].series
    assert found["sub-2_dwi"].skipped


def test_a_column_of_files_is_used_or_pointed_out(tmp_path):
    table = tmp_path / "scans.csv"
    table.write_text("scan,dwi,Bvals,bvecs,brain_mask,max_bval\na,a.nii,b,rotated,m.nii.gz,2000\n")
    cohort = discover(table, Selection(), Memo())
    assert cohort.scans[0].series[0][1:3] == (f"{tmp_path}/b", f"{tmp_path}/rotated")
    (warning,) = cohort.findings
    assert "brain_mask is not used" in str(warning)
    table.write_text("scan,dwi,bvec,bvecs,mask,lesion_mask\na,a.nii,v,w,m.nii,l.nii\n")
    with pytest.raises(InputError, match="both bvec and bvecs"):
        discover(table, Selection(), Memo())
    table.write_text("scan,dwi,mask,lesion_mask\na,a.nii,m.nii,l.nii\n")
    assert not discover(table, Selection(), Memo()).findings


def test_a_label_that_matches_nothing_is_pointed_out_beside_others(tmp_path):
    touch(tmp_path, "sub-1/ses-a/dwi/sub-1_ses-a_dwi.nii")
    cohort = discover(tmp_path, Selection(participant_label="1 7", session_label="a b"), Memo())
    assert "No scan was selected for sub-7, ses-b" in str(cohort.findings[-1])


def test_a_protocol_at_750_keeps_its_name_despite_jitter():
    for jitter in (-3, 3):
        bvals = np.repeat([5, 750 + jitter, 1250 + jitter], 2)
        assert describe_protocol(Scheme(bvals, np.zeros((6, 3)))) == "0:2 750:2 1250:2"


def test_remote_files_are_read_from_copies_and_named_by_url(tmp_path):
    root = locate(f"memory://{tmp_path.name}/bids")
    local = cohorts.make_dataset(tmp_path / "bids", 2)
    next(local.glob("sub-02/dwi/*.bvec")).write_text("1 0 0")
    for key in locate(local).walk():
        (root / key).take(locate(local) / key)
    good, bad = check_cohort(str(root), Selection(), Options(cohort_options()))["scans"]
    root.delete()
    assert (good["plan"], good["opened"]) == ("fit", True)
    assert bad["reason"].startswith(f"{root}/sub-02/dwi/")
