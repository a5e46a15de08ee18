"""Acquisition schemes, from the files to the tensors."""

import itertools

import numpy as np
import pytest

import dkiscale as dk
from dkiscale.dataset.variables import scheme_of
from tests.support import files, inputs, model
from tests.support.inputs import assert_true_tensors, shells, warned


def opened(folder, bvals, bvecs, **options):
    return dk.open_dwi(inputs.write_clean(folder, bvals, bvecs).dwi, **options)


def two_pools(bvals, slowing=1.0):
    """A signal that keeps falling at any b, as tissue's does and the model's does not."""
    decay = 0.5 * np.exp(-bvals * 0.4e-3 / slowing) + 0.5 * np.exp(-bvals * 1.3e-3 / slowing)
    return np.tile(1000 * decay, (*inputs.SHAPE, 1))


@pytest.mark.parametrize("low", [(5, 5), (55, 65)])
def test_baselines_above_zero_are_fitted_as_given(tmp_path, low):
    order = np.r_[2:20, 0, 20:50, 1, 50:62]
    bvals, bvecs = np.r_[low, model.BVALS[2:]], np.vstack([np.eye(3)[:2], model.BVECS[2:]])
    scan = opened(tmp_path, bvals[order], bvecs[order])
    np.testing.assert_array_equal(scan.bval, bvals[order])
    assert np.flatnonzero(scheme_of(scan).baselines).tolist() == [18, 49]
    assert_true_tensors(scan)


def test_jittered_shells_are_two_and_are_kept_whole_by_max_b(tmp_path):
    bvals, bvecs = shells([1000, 2000, 3000], 30)
    bvals[2:] += np.random.default_rng(0).integers(-35, 36, 90)
    scan = opened(tmp_path, bvals, bvecs, max_b=2000)
    np.testing.assert_array_equal(scan.bval, bvals[:62])
    assert np.bincount(scheme_of(scan).shells).tolist() == [2, 30, 30]
    assert scan.attrs["options"]["excluded_volumes"] == list(range(62, 92))
    assert_true_tensors(scan)


@pytest.mark.parametrize(
    ("estimator", "count", "needed"), [("bayes", 3, 6), ("wls", 6, 15), ("constrained", 12, 15)]
)
def test_few_directions_are_refused_though_repeated_and_reversed(
    tmp_path, estimator, count, needed
):
    bvals, bvecs = shells([500, 1000, 1500, 2000] * 2, count)
    bvecs[2 + 4 * count :] *= -1
    paths = inputs.write_clean(tmp_path, bvals, bvecs)
    message = files.refusal("fit", paths.dwi, "--estimator", estimator, "--out", tmp_path / "out")
    inputs.assert_says(
        message, paths.bval, f"{count} distinct directions", f" {needed}", "mean-signal"
    )


def test_trace_images_give_only_direction_averaged_maps(tmp_path):
    bvals = np.array([0.0, 500, 1000, 1500])
    signal = np.tile(np.exp(-bvals * 1.2e-3 + (bvals * 1.2e-3) ** 2 * 0.7 / 6), (2, 2, 2, 1))
    paths, out = files.write_scan(tmp_path, signal, bvals, np.zeros((4, 3))), tmp_path / "out"
    inputs.assert_says(files.refusal("fit", paths.dwi, "--out", out), "trace", "mean-signal")
    files.run("fit", paths.dwi, "--out", out, "--estimator", "mean-signal", "--maps", "msd,msk")
    np.testing.assert_allclose(files.load(out / "msd.nii.gz"), 1.2e-3, rtol=1e-4)
    np.testing.assert_allclose(files.load(out / "msk.nii.gz"), 0.7, rtol=1e-4)


def stepped():
    """A b-value of its own for each direction, with no gap between them."""
    bvals, bvecs = shells([1], 60)
    bvals[2:] = np.random.default_rng(0).permutation(np.linspace(150, 2500, 60))
    return bvals, bvecs


def cartesian():
    points = np.array([p for p in itertools.product(range(-2, 3), repeat=3) if p >= (0, 0, 0)])
    lengths = np.linalg.norm(points, axis=1)
    return 200 * (points**2).sum(axis=1), points / np.maximum(lengths, 1)[:, None]


@pytest.mark.parametrize(
    "scheme",
    [
        shells([1000, 2000], [6, 60]),
        cartesian(),
        stepped(),
        shells([500, 1000, 2000], 30, baselines=0),
        shells([1000, 2600], 30),
        shells([1000, 2000, 3000], 30),
    ],
)
def test_determined_schemes_are_fitted_whole_without_a_warning(tmp_path, scheme):
    scan = opened(tmp_path, *scheme)
    assert scan.sizes["volume"] == len(scheme[0])
    assert_true_tensors(scan)


def test_poor_conditioning_gets_a_warning_from_files_and_arrays(tmp_path):
    scheme = shells([1000, 1200, 1400], 30, baselines=0)
    paths = inputs.write_clean(tmp_path, *scheme)
    scan = warned(paths.bval, "poorly conditioned", dwi=paths.dwi)
    with pytest.raises(dk.InputError, match="too close together"):
        dk.fit(scan)
    with pytest.warns(UserWarning, match="poorly conditioned|too close together"):
        assert_true_tensors(dk.open_dwi(paths.dwi, accept="shells-too-close"), tolerance=1e-3)
    with pytest.warns(UserWarning, match="poorly conditioned"):
        dk.create_dataset(inputs.signal(*scheme), *scheme)


@pytest.mark.parametrize("slowing", [1, 5])
@pytest.mark.parametrize("given", [[1000, 2000, 5000, 10000], [5000, 10000]])
def test_shells_too_high_for_the_tissue_are_read_but_not_fitted(tmp_path, given, slowing):
    bvals, bvecs = shells(np.multiply(given, slowing), 20)
    paths = files.write_scan(tmp_path, two_pools(bvals, slowing), bvals, bvecs)
    scan = dk.open_dwi(paths.dwi)
    np.testing.assert_array_equal(scan.bval, bvals)
    remedy = f"--max-b {2000 * slowing}\\." if len(given) > 2 else "needs two shells below"
    with pytest.raises(dk.InputError, match=f"b reaches {10000 * slowing}.*{remedy}"):
        dk.fit(scan)
    assert dk.open_dwi(paths.dwi, max_b=3000 * slowing).bval.max() <= 2000 * slowing


def test_ex_vivo_tissue_has_the_same_kurtosis(tmp_path):
    affine = np.diag([0.1, 0.1, 0.1, 1])
    paths = files.write_scan(tmp_path, inputs.signal(), 5 * model.BVALS, affine=affine)
    scan = dk.open_dwi(paths.dwi)
    assert_true_tensors(scan, inputs.D / 5)
    np.testing.assert_allclose(
        dk.fit(scan).kurtosis_tensor,
        dk.fit(dk.create_dataset(inputs.signal(), model.BVALS, model.BVECS)).kurtosis_tensor,
        atol=1e-3,
    )


@pytest.mark.filterwarnings("ignore")
def test_a_table_in_the_wrong_order_is_refused(tmp_path):
    paths = files.write_scan(tmp_path, inputs.signal()[..., ::-1])
    with pytest.raises(dk.InputError, match="must fall as b rises"):
        dk.open_dwi(paths.dwi)
