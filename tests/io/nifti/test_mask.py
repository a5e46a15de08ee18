import itertools

import nibabel as nib
import numpy as np
import pytest

import dkiscale as dk
from tests.support import files, inputs, model
from tests.support.inputs import refused, warned

AFFINE = inputs.oblique()
MASK = np.random.default_rng(1).random(inputs.SHAPE) > 0.5


@pytest.fixture
def clean(tmp_path):
    return inputs.write_clean(tmp_path, affine=AFFINE)


def moved(millimetres):
    return AFFINE + millimetres * np.eye(4, k=3)


@pytest.mark.parametrize(
    ("values", "affine"),
    [
        (MASK[..., None].astype("u1"), AFFINE),
        (MASK.astype("u1") * 255, AFFINE),
        (np.where(MASK, 17, -1).astype("f8"), AFFINE),
        (MASK.astype("i2"), moved(1e-4)),
    ],
)
def test_ordinary_masks_read_alike(clean, values, affine):
    scan = dk.open_dwi(clean.dwi, mask=files.save(clean.mask, values, affine))
    np.testing.assert_array_equal(scan.mask, MASK)


def test_a_mask_is_matched_in_world_space_however_it_is_stored(clean):
    image = nib.Nifti1Image(MASK.astype("u1"), AFFINE)
    for axes in itertools.permutations(range(3)):
        for signs in itertools.product([1, -1], repeat=3):
            nib.save(inputs.restored(image, axes, signs), clean.mask)
            np.testing.assert_array_equal(dk.open_dwi(clean.dwi, mask=clean.mask).mask, MASK)


def test_components_are_not_reordered_on_a_guess(clean):
    image = nib.Nifti1Image(np.ones((*inputs.SHAPE, 9), "f4"), AFFINE)
    nib.save(inputs.restored(image, (0, 1, 2), (-1, 1, 1)), clean.mask)
    with pytest.raises(dk.InputError, match="stored as the scan is"):
        dk.add_grad_dev(dk.open_dwi(clean.dwi), clean.mask)


@pytest.mark.parametrize(("inside", "outside"), [(0.5, 0.49), (1, np.nan)])
def test_fractions_and_nan_are_thresholded_with_a_warning(clean, inside, outside):
    values = np.where(MASK, inside, outside)
    scan = warned(clean.mask, "0.5", dwi=clean.dwi, mask=files.save(clean.mask, values, AFFINE))
    np.testing.assert_array_equal(scan.mask, MASK)
    with pytest.warns(UserWarning, match=r"0\.5 or more"):
        scan = dk.create_dataset(inputs.signal(), model.BVALS, model.BVECS, mask=values)
    np.testing.assert_array_equal(scan.mask, MASK)


@pytest.mark.parametrize(
    ("values", "affine", "cause"),
    [
        (np.zeros(inputs.SHAPE), AFFINE, "empty"),
        (np.ones((*inputs.SHAPE, 2)), AFFINE, "2 volumes"),
        (np.ones((8, 6, 4)), AFFINE @ np.diag([0.5, 0.5, 0.5, 1]), "8 x 6 x 4 voxels of 1 x"),
        (np.ones(inputs.SHAPE), moved(10), "(20.00, -20.00, 5.00)"),
        (np.ones(inputs.SHAPE), AFFINE @ np.diag([-1, 1, 1, 1]), "another grid"),
    ],
)
def test_a_mask_that_does_not_fit_is_refused_with_both_grids(clean, values, affine, cause):
    mask = files.save(clean.mask, values, affine)
    grids = "mask.nii.gz: ", "dwi.nii.gz: 4 x 3 x 2 voxels of 2 x 2.5 x 3 mm"
    refused(mask, cause, *grids, "--mask", dwi=clean.dwi, mask=mask)


def test_tolerances_follow_the_voxel_size(tmp_path):
    affine = np.diag([0.1, 0.1, 0.1, 1])
    paths = inputs.write_clean(tmp_path, affine=affine)
    mask = files.save(paths.mask, MASK.astype("u1"), affine + 0.05 * np.eye(4, k=3))
    refused("another grid", dwi=paths.dwi, mask=mask)


@pytest.fixture
def ball(tmp_path):
    """Tissue with a dark hollow, among noise that has one bright speck."""
    radius = np.linalg.norm(np.indices((16, 17, 18)) - 8, axis=0)
    tissue = (radius < 6.2) & (radius > 1)
    tissue[0, 0, 0] = True
    signal = model.rician(tissue[..., None] * model.signal(model.TABLE_D, model.TABLE_W), 25)
    return files.write_scan(tmp_path, signal.astype("f4")), tissue, radius < 6.2


def test_without_a_mask_air_is_flagged_and_gets_no_values(ball):
    paths, tissue, _ = ball
    whole = dk.derive_maps(dk.fit(dk.open_dwi(paths.dwi, chunk_size="300kB"), "wls")).compute()
    np.testing.assert_array_equal(whole.fit_flags & dk.FitFlag.BACKGROUND > 0, ~tissue)
    assert whole.md.values[tissue].min() > 0 and whole.mask.values[~tissue].mean() < 0.005
    np.testing.assert_array_equal(whole.fit_flags & dk.FitFlag.NOT_FITTED > 0, whole.md.isnull())
    assert np.isnan(whole.md.values[~whole.mask.values]).all()
    masked = dk.open_dwi(paths.dwi, mask=files.save(paths.mask, tissue.astype("u1")))
    masked = dk.derive_maps(dk.fit(masked, "wls")).compute()
    np.testing.assert_array_equal(whole.mk.values[tissue], masked.mk.values[tissue])
    assert not (masked.fit_flags & dk.FitFlag.BACKGROUND).any()


def test_mask_auto_is_made_and_saved_from_an_image_or_a_store(ball, tmp_path):
    paths, _, solid = ball
    files.run("convert", paths.dwi, "--out", tmp_path / "dwi.zarr", "--chunk-size", "300kB")
    for number, source in enumerate([paths.dwi, tmp_path / "dwi.zarr"]):
        out = tmp_path / f"out{number}"
        files.run("fit", source, "--mask", "auto", "--estimator", "wls", "--out", out)
        np.testing.assert_array_equal(files.load(out / "mask.nii.gz"), solid)
        np.testing.assert_array_equal(files.load(out / "md.nii.gz") != 0, solid)


@pytest.mark.parametrize("name", ["mdt-b1k-b2k", "mrtrix-msmt"])
def test_mask_auto_agrees_with_the_masks_of_real_scans(name):
    given = files.open_real(name).mask.values
    made = dk.open_dwi(files.shared_data("scans", name, "dwi.nii.gz"), mask="auto").mask.values
    assert 2 * (given & made).sum() / (given.sum() + made.sum()) > 0.95


def test_white_matter_beside_a_ventricle_is_not_background():
    assert (files.open_real("mrtrix-batman").fit_flags > 0).mean() < 0.05  # It is all brain.
