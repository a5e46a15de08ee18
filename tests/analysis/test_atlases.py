"""Regions that are weighted, eroded or narrowed, on a scan made of arrays."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import binary_erosion

import dkiscale as dk
from dkiscale.dataset.build import build_dataset
from dkiscale.dataset.grid import Grid
from tests.analysis.test_resample import itk_text
from tests.support import files

SHAPE, SPACE = (12, 11, 10), ("i", "j", "k")
RANDOM = np.random.default_rng(0)
MASK = np.indices(SHAPE)[0] > 0
FA, MK = RANDOM.random((2, *SHAPE))
FA[5, 5, 5] = np.nan
WEIGHTS = (RANDOM.random((*SHAPE, 3)) - 0.4).clip(0).astype(np.float32)
LABELS = np.zeros(SHAPE, np.int16)
LABELS[:7, 1:9, 2:], LABELS[7:11, 2:10, 1:8], LABELS[3, 4, 5] = 4, 9, 0
NUMBERS = ["count", "missing", "mean", "sd", "median", "q1", "q3"]


@pytest.fixture(scope="module")
def scan():
    images = {"mask": MASK, "fit_flags": (MK > 0.9).astype(np.uint16)}
    return build_dataset(Grid(SHAPE, files.LAS), images).assign(fa=(SPACE, FA), mk=(SPACE, MK))


def test_weighted_statistics_match_numpy(scan):
    table = dk.roi_table(scan, weights=WEIGHTS, maps="fa")
    for row, weights in zip(table.itertuples(), np.moveaxis(WEIGHTS, 3, 0), strict=True):
        used = MASK & np.isfinite(FA) & (weights > 0)
        values, shares = FA[used], weights[used].astype(float)
        assert (row.count, row.missing) == (used.sum(), (weights > 0).sum() - used.sum())
        assert row.mean == pytest.approx(np.average(values, weights=shares))
        assert row.sd == pytest.approx(np.sqrt(np.cov(values, aweights=shares)))
        steps = np.quantile(values, [0.5, 0.25, 0.75], weights=shares, method="inverted_cdf")
        # NumPy's do not interpolate, so they differ by up to the gap between two values.
        assert [row.median, row.q1, row.q3] == pytest.approx(steps, abs=0.005)


@pytest.mark.parametrize("wobble", [0, 1e-6])
def test_equal_weights_of_any_size_are_labels(scan, wobble):
    masks = np.stack([LABELS == 4, LABELS == 9], -1) * (40 + 40 * wobble * WEIGHTS[..., :2])
    expected = dk.roi_table(scan, LABELS)[NUMBERS]
    pd.testing.assert_frame_equal(dk.roi_table(scan, weights=masks)[NUMBERS], expected, rtol=1e-5)


def test_the_same_weights_given_other_ways_give_the_same_table(scan, tmp_path):
    names = ["CC_2", "CC_10", "UF left"]
    expected = dk.roi_table(scan, weights=WEIGHTS, lut=dict(enumerate(names, 1)))
    (tmp_path / "tracts").mkdir()
    (tmp_path / "tracts" / "._CC_2.nii.gz").write_bytes(b"as macOS leaves them")
    for name, weights in zip(names, np.moveaxis(WEIGHTS, 3, 0), strict=True):
        image = nib.Nifti1Image(np.where(weights, weights, np.nan), files.LAS)
        turned = image.as_reoriented([[2, -1], [0, 1], [1, -1]])
        nib.save(turned, tmp_path / "tracts" / f"sub-01_ses-2_{name}.nii.gz")
    image = files.save(tmp_path / "probseg.nii.gz", WEIGHTS)
    bare = xr.DataArray(WEIGHTS, {"tract": names}, (*SPACE, "tract")).transpose("tract", "k", ...)
    for given in [
        {"weights": tmp_path / "tracts"},
        {"weights": image, "lut": dict(enumerate(names))},
        {"weights": image, "lut": dict(enumerate(["background", *names]))},
        {"weights": bare},
        {"weights": bare.assign_coords(scan.coords).chunk().isel(i=slice(None, None, -1))},
    ]:
        pd.testing.assert_frame_equal(dk.roi_table(scan, **given), expected)


def test_labels_may_be_a_data_array_with_any_axes(scan):
    expected = dk.roi_table(scan, LABELS)
    for labels in (xr.DataArray(LABELS), xr.DataArray(LABELS.T, dims=("z", "y", "x"))):
        pd.testing.assert_frame_equal(dk.roi_table(scan, labels), expected)
    one = dk.roi_table(scan.isel(k=4), scan.mk.isel(k=4) > 0.5, maps="mk")
    assert one["mean"].item() == pytest.approx(MK[1:, :, 4][MK[1:, :, 4] > 0.5].mean())


@pytest.mark.parametrize("layers", [1, 2])
def test_erosion_matches_scipy(scan, layers):
    inner = sum(n * binary_erosion(n == LABELS, None, layers, border_value=1) for n in (4, 9))
    found, expected = dk.roi_table(scan, LABELS, erode=layers), dk.roi_table(scan, inner)
    pd.testing.assert_frame_equal(found[: len(expected)], expected)
    assert not found["count"][len(expected) :].any()
    weighted = dk.roi_table(scan, weights=(LABELS == 4) * (1 + MK), erode=layers, maps="mk")
    kept = (inner == 4) & MASK
    assert weighted["mean"].item() == pytest.approx(np.average(MK[kept], weights=1 + MK[kept]))


@pytest.mark.parametrize(
    ("test", "passed"),
    [
        ("fa>0.2", FA > 0.2),
        (" .2 < fa <= 8e-1 ", (FA > 0.2) & (FA <= 0.8)),
        ("fa>0.7 | fa>-1 & mk<fa", (FA > 0.7) | (MK < FA)),
        ("(fa<0.1 or fa≥0.5) AND fit_flags==0", ((FA < 0.1) | (FA >= 0.5)) & (MK <= 0.9)),
    ],
)
def test_a_test_narrows_the_regions(scan, test, passed):
    table = dk.roi_table(scan, LABELS, maps="mk", where=test)
    expected = dk.roi_table(scan, LABELS * (passed & MASK), maps="mk")
    pd.testing.assert_frame_equal(table.drop(columns="missing"), expected.drop(columns="missing"))
    untestable = ~MASK | np.isnan(FA)
    assert list(table["missing"]) == [untestable[n == LABELS].sum() for n in (4, 9)]


@pytest.mark.parametrize(
    "test",
    ["", "fa", "fa>0,2", "fa=1", "1<2", "fa>'a'", "fa.max()>0", "fa in mk", "fa>1 # or", "(" * 400],
)
def test_anything_but_comparisons_is_refused(scan, test):
    with pytest.raises(dk.InputError, match="Compare maps with numbers"):
        dk.roi_table(scan, LABELS, where=test)


def test_a_test_is_never_run(scan, tmp_path):
    with pytest.raises(dk.InputError, match="Compare maps with numbers"):
        dk.roi_table(scan, LABELS, where=f"fa > open({str(tmp_path / 'ran')!r}, 'w').tell()")
    assert not list(tmp_path.iterdir())


def test_a_wide_table_has_plain_and_distinct_headings(scan):
    labels = np.where(LABELS, LABELS, RANDOM.choice([-3, 3, 7], SHAPE))
    lut = {4: "Left-Thalamus (whole)", 9: "Left Thalamus whole", 7: "=?"}
    long = dk.roi_table(scan, labels, lut=lut, maps="mk,fa")
    wide = dk.roi_table(scan, labels, lut=lut, maps="mk,fa", wide=True, value="median")
    regions = ["minus3", "3", "Left_Thalamus_whole_4", "7", "Left_Thalamus_whole_9"]
    assert list(wide)[5:] == [f"{name}_{region}" for name in ("mk", "fa") for region in regions]
    expected = long.pivot(index="map", columns="label", values="median").loc[["mk", "fa"]]
    np.testing.assert_array_equal(wide.iloc[0, 5:].astype(float), expected.to_numpy().ravel())


def test_unusable_atlases_are_refused(scan, tmp_path):
    labels = files.save(tmp_path / "tpl-MNI152_dseg.nii", LABELS)
    forward, far = tmp_path / "sub-01_from-ACPC_to-MNI152_xfm.txt", tmp_path / "far.txt"
    forward.write_text(itk_text(2))
    far.write_text(itk_text(500))
    (tmp_path / "empty").mkdir()
    for given, cause in [
        ({"labels": labels, "transforms": forward}, "from acpc to mni152, but the atlas must"),
        ({"labels": labels, "transforms": far}, "no region of it lands"),
        ({"weights": labels, "transforms": far}, "no region of it lands"),
        ({"labels": LABELS, "transforms": far}, "has no affine"),
        ({"labels": labels, "weights": WEIGHTS}, "Both --labels and --weights"),
        ({"weights": WEIGHTS - 0.3}, "cannot be a weight"),
        ({"weights": 0 * WEIGHTS}, "every weight is 0"),
        ({"weights": WEIGHTS[1:]}, "has shape"),
        ({"weights": tmp_path / "empty"}, "holds no NIfTI image"),
        ({"weights": tmp_path / "absent"}, "no such file"),
        ({"labels": labels, "where": "md>0.2"}, "has no scalar map md"),
        ({"labels": labels, "where": "fa>2"}, "no voxel passes"),
        ({"labels": labels, "value": "median"}, "add --wide"),
        ({"labels": labels, "erode": -1}, "--erode -1"),
    ]:
        with pytest.raises(dk.InputError, match=cause):
            dk.roi_table(scan, **given)
    moved = dk.roi_table(scan, labels, transforms=f"[{forward},1]")
    shifted = np.pad(LABELS, [(1, 0), (0, 0), (0, 0)])[:-1]
    pd.testing.assert_frame_equal(moved, dk.roi_table(scan, shifted))
