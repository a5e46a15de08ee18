import csv

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import dkiscale as dk
from dkiscale.analysis.roi.lookup import read_names
from dkiscale.io.files.disk import OnDisk
from tests.support import files, model

SHAPE = (7, 6, 5)
STATISTICS = ["count", "mean", "sd", "median", "q1", "q3"]


def some_labels():
    labels = np.random.default_rng(0).choice([0, 2, 7, 1035], SHAPE).astype(np.int32)
    labels[3, 3, 3], labels[0, 0, 0] = 50, 60  # one voxel alone, and one outside the mask
    return labels


def with_pandas(path_of, mask, labels, name):
    values = files.load(path_of(name)).astype(float)
    voxels = pd.DataFrame(
        {"label": labels.ravel(), "value": np.where(mask, values, np.nan).ravel()}
    )
    described = voxels[voxels["label"] != 0].groupby("label")["value"].describe()
    return described[["count", "mean", "std", "50%", "25%", "75%"]].to_numpy()


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder, signal = tmp_path_factory.mktemp("roi"), model.noisy_scan(SHAPE, snr=10)
    signal[2, :3, 1] = np.nan
    scan = files.write_scan(folder, signal)
    files.run("fit", scan.dwi, "--mask", scan.mask, "--out", folder / "out", "--estimator", "wls")
    files.save(folder / "labels.nii.gz", some_labels())
    return folder


@pytest.mark.parametrize("suffix", ["tsv", "csv", "parquet"])
def test_tables_match_pandas_on_the_nifti_maps(fitted, tmp_path, suffix):
    out = tmp_path / f"regions.{suffix}"
    command = ["roi", fitted / "out", "--labels", fitted / "labels.nii.gz", "--out", out]
    files.run(*command)
    assert "--overwrite" in files.refusal(*command)
    files.run(*command, "--overwrite")
    read = {"tsv": pd.read_table, "csv": pd.read_csv, "parquet": pd.read_parquet}[suffix]
    table, labels, mask = read(out), some_labels(), files.load(fitted / "mask.nii.gz") > 0
    assert table["map"].nunique() >= 10
    sizes = pd.Series(labels[labels != 0]).value_counts().sort_index()
    flagged = pd.Series(labels[files.load(fitted / "out" / "flags.nii.gz") > 0]).value_counts()
    for name, rows in table.groupby("map"):
        expected = with_pandas(lambda n: fitted / "out" / f"{n}.nii.gz", mask, labels, name)
        np.testing.assert_allclose(rows[STATISTICS], expected, rtol=1e-7)  # eight figures
        assert list(rows["count"] + rows["missing"]) == list(sizes)
        assert list(rows["flagged"]) == list(flagged.reindex(sizes.index, fill_value=0))
    assert table["flagged"].sum() > 0


def test_names_stay_text_in_spreadsheets(fitted, tmp_path):
    lut = tmp_path / "dseg.tsv"
    lut.write_text('index\tname\n2\t=1+1\n7\t<script>\n1035\t"a, ""b"""\n50\t@SUM(A1)\n')
    options = ["--labels", fitted / "labels.nii.gz", "--lut", lut, "--maps", "mk"]
    files.run("roi", fitted / "out", *options, "--out", tmp_path / "t.csv")
    with open(tmp_path / "t.csv", newline="") as file:
        names = [row["name"] for row in csv.DictReader(file)]
    assert names == ["'=1+1", "<script>", "'@SUM(A1)", "60", 'a, "b"']
    assert dk.roi_table(fitted / "out", some_labels(), lut=lut)["name"][0] == "=1+1"


def test_the_same_labels_stored_other_ways_give_the_same_table(fitted, tmp_path):
    result = dk.open_store(fitted / "out")
    expected = dk.roi_table(result, some_labels(), maps="fa")
    image = nib.load(fitted / "labels.nii.gz")
    nib.save(image.as_reoriented([[2, -1], [0, 1], [1, -1]]), tmp_path / "turned.nii")
    nib.save(nib.MGHImage(some_labels(), files.LAS), tmp_path / "aseg.mgz")
    files.save(tmp_path / "float.nii.gz", np.where(some_labels(), some_labels(), np.nan)[..., None])
    as_array = result["mask"].copy(data=some_labels())
    for labels in (*tmp_path.iterdir(), as_array):
        pd.testing.assert_frame_equal(dk.roi_table(result, labels, maps="fa"), expected)

    finer = np.kron(some_labels(), np.ones((3, 3, 3), np.int32))
    finer[0, 0, 0] = 99  # too small to survive
    thirds = nib.affines.from_matvec(np.eye(3) / 3, [-1 / 3] * 3)
    path = files.save(tmp_path / "finer.nii.gz", finer, files.LAS @ thirds)
    with pytest.raises(dk.InputError, match="--resample"):
        dk.roi_table(result, path)
    table = dk.roi_table(result, path, maps="fa", resample=True).set_index("label")
    assert table.loc[99, "count"] == 0
    pd.testing.assert_frame_equal(table.drop(99), expected.set_index("label"))


def test_labels_too_large_for_float32_stay_apart(fitted, tmp_path):
    labels = np.where(some_labels() == 2, 614454277, 614454278).astype(np.int32)
    table = dk.roi_table(fitted / "out", files.save(tmp_path / "allen.nii", labels), maps="fa")
    assert list(table["label"]) == [614454277, 614454278]


def test_refusals_leave_nothing(fitted, tmp_path):
    far = files.LAS + np.outer([1, 0, 0, 0], [0, 0, 0, 500])
    (tmp_path / "bad.mgz").write_bytes(b"not an image")
    (tmp_path / "mine.csv").write_text("age,weight\n")
    good = fitted / "labels.nii.gz"
    for labels, more, cause in [
        (fitted / "out" / "fa.nii.gz", [], "whole numbers"),
        (files.save(tmp_path / "zero.nii", np.zeros(SHAPE, np.uint8)), [], "every voxel is 0"),
        (files.save(tmp_path / "far.nii", some_labels(), far), ["--resample"], "same space"),
        (fitted / "dwi.nii.gz", [], "volumes"),
        (tmp_path / "bad.mgz", [], "not a readable"),
        (good, ["--maps", "kfa"], "dkiscale maps"),
        (good, ["--out", tmp_path / "t.xlsx"], ".parquet"),
        (good, ["--out", tmp_path / "mine.csv", "--overwrite"], "will not be replaced"),
    ]:
        before = files.snapshot(tmp_path)
        command = ["roi", fitted / "out", "--out", tmp_path / "t.tsv", "--labels", labels, *more]
        assert cause in files.refusal(*command)
        assert files.snapshot(tmp_path) == before


@pytest.mark.parametrize(
    "content",
    [
        b"#No. Label Name: R G B A\n\n2  Left-WM  245 245 245 0\n17 Area 51 220 216 20 0 # note\n",
        b"2\tLeft-WM\r\n17\tArea 51\r\n",
        b"index\tname\tcolor\n2\tLeft-WM\t#ffffff\n17\tArea 51\t#000000\n",
        "\ufeffName;Index\r\nLeft-WM;2,0\r\nArea 51;17,0\r\n;\r\n".encode(),
        "index\tname\n2\tLeft-WM\n17\tArea 51\n".encode("utf-16"),
    ],
)
def test_look_up_tables(content, tmp_path):
    (tmp_path / "lut").write_bytes(content)
    assert read_names(OnDisk(tmp_path / "lut")) == {2: "Left-WM", 17: "Area 51"}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "names no label"),
        ("1 a\n1 b\n", "line 2: label 1 is named both"),
        ("1 255 0 0 Red\n", "line 1"),
        ("index,name\none,a\n", "not a whole number"),
    ],
)
def test_unclear_look_up_tables_are_refused(content, cause, tmp_path):
    (tmp_path / "lut").write_text(content)
    with pytest.raises(dk.InputError, match=cause):
        read_names(OnDisk(tmp_path / "lut"))


@pytest.mark.parametrize(
    "content",
    [
        "#ctTType 2 subcort_gm 230 148 34 0\n2 Left-WM 245 245 245 0 3\n17 Area 51 9 9 9 0 -1\n",
        "2 Left-WM 245 245 245\n17 Area 51 220 216 20\n",
    ],
)
def test_a_name_keeps_its_own_numbers_and_takes_no_others(content, tmp_path):
    (tmp_path / "lut").write_text(content)
    assert read_names(OnDisk(tmp_path / "lut")) == {2: "Left-WM", 17: "Area 51"}


def test_masked_labels_are_background_and_names_may_have_float_keys(fitted):
    labels, lut = some_labels(), {np.float64(2): "white", 7.0: "grey"}
    table = dk.roi_table(fitted / "out", np.ma.masked_greater(labels, 7), maps="fa", lut=lut)
    plain = dk.roi_table(fitted / "out", labels, maps="fa", lut={2: "white", 7: "grey"})
    pd.testing.assert_frame_equal(table, plain[:2])


def test_arguments_of_the_wrong_kind_are_named(fitted):
    result, image = dk.open_store(fitted / "out"), nib.load(fitted / "labels.nii.gz")
    for call, cause in [
        (lambda: dk.roi_table(result, image), "`labels` is a Nifti1Image"),
        (lambda: dk.roi_table(result, some_labels(), lut=["a"]), "`lut` is a list"),
        (lambda: dk.roi_table(result, some_labels(), maps=[result.fa]), "Choose by name"),
        (lambda: dk.resample(result, image), "Give their paths"),
        (lambda: dk.resample(result, fitted / "mask.nii.gz", [np.eye(4)]), "Give their paths"),
    ]:
        with pytest.raises(dk.InputError, match=cause):
            call()
