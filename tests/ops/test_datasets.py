import dask
import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import dkiscale as dk
from tests.support import files, model


@pytest.fixture
def scan():
    return dk.create_dataset(model.noisy_scan(), model.BVALS, model.BVECS, affine=files.LAS)


def test_verbs_compute_nothing(scan):
    with dask.config.set(scheduler=lambda *args, **options: pytest.fail("computed")):
        maps = dk.derive_maps(dk.fit(scan))
    assert all(variable.chunks for variable in maps.data_vars.values())
    assert maps.mk.dims == ("i", "j", "k")
    assert maps.mk.dtype == np.float32
    assert list(maps.d_component.values) == model.D_NAMES


@pytest.mark.parametrize("chunks", [{"i": 3, "j": 4, "k": 2}, {"k": 1, "volume": 10}])
def test_chunks_and_axis_order_change_no_bit(scan, chunks):
    expected = dk.derive_maps(dk.fit(scan)).compute()
    other = scan.chunk(chunks).transpose("volume", "k", "i", "j")
    xr.testing.assert_equal(
        dk.derive_maps(dk.fit(other)).compute().transpose(*expected.dims), expected
    )


def test_chunks_outside_the_mask_are_nan(scan):
    scan["mask"] = scan.mask & (scan.k == 2)
    mk = dk.derive_maps(dk.fit(scan.chunk(k=1))).mk
    assert mk.notnull().sum(["i", "j"]).values.tolist() == [0, 0, 42, 0, 0]


def test_slicing_is_accounted_for_in_the_affine(scan, tmp_path):
    part = scan.isel(i=slice(5, 0, -2), j=slice(2, None), k=3)
    dk.write_nifti(dk.derive_maps(dk.fit(part, "constrained")), tmp_path)
    image = nib.load(tmp_path / "mk.nii.gz")
    np.testing.assert_allclose(image.affine @ [1, 1, 0, 1], files.LAS @ [3, 3, 3, 1])
    whole = dk.derive_maps(dk.fit(scan, "constrained")).mk.values
    np.testing.assert_array_equal(image.dataobj, whole[5:0:-2, 2:, 3:4])


def test_selecting_volumes_selects_the_table(scan):
    with pytest.raises(dk.InputError, match="only one shell"):
        dk.fit(scan.isel(volume=scan.bval.values < 1500))


def test_arithmetic_across_grids_is_caught(scan):
    moved = dk.create_dataset(model.noisy_scan(), model.BVALS, model.BVECS)
    with pytest.raises(dk.InputError, match="different grids"):
        dk.fit((scan.dwi + moved.dwi).to_dataset(name="dwi"))


def test_shuffled_components_are_refused(scan):
    with pytest.raises(dk.InputError, match="in the order xx yy zz"):
        dk.derive_maps(dk.fit(scan).sortby("d_component"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dwi": np.ones((2, 61))}, r"must be \(2, 62\)"),
        ({"mask": np.ones(3)}, r"`mask` has shape \(3,\)"),
        ({"bvec": None}, "needs `bval`"),
        ({"affine": np.zeros((4, 4))}, "singular"),
        ({"dwi": np.ones((2, 62), complex)}, "real numbers"),
    ],
)
def test_create_dataset_refuses(arguments, message):
    good = {"dwi": np.ones((2, 62)), "bval": model.BVALS, "bvec": model.BVECS}
    with pytest.raises(dk.InputError, match=message):
        dk.create_dataset(**{**good, **arguments})


def test_every_image_of_one_slice_has_its_axes_in_one_order(scan):
    maps = dk.derive_maps(dk.fit(scan).isel(k=2))
    assert {maps[name].dims[:3] for name in ("mask", "diffusion_tensor", "mk")} == {tuple("ijk")}


def test_an_assigned_mask_is_read_as_any_other(scan):
    fractions = scan.mask * xr.DataArray([0, 0.1, 0.5, 1, np.nan], dims="k")
    fitted = dk.fit(scan.assign(mask=fractions), "wls").s0.notnull().all(["i", "j"])
    assert fitted.values.tolist() == [False, False, True, True, False]


def test_flags_survive_where(scan):
    fit = dk.fit(scan).compute()
    maps = dk.derive_maps(fit.where(fit.k == 1), "md")
    np.testing.assert_array_equal(maps.fit_flags, fit.fit_flags * (fit.k == 1))


@pytest.mark.parametrize("part", [{}, {"k": 2}])
def test_one_number_serves_as_the_noise_level(scan, part):
    expected = dk.denoise(scan.isel(part), "gaussian,rician", sigma=20).dwi
    assigned = scan.assign(sigma=20).isel(part)
    xr.testing.assert_allclose(dk.denoise(assigned, "gaussian,rician").dwi, expected)
    median = dk.denoise(scan.isel(part), "gaussian,rician", sigma=scan.mask.max() * 20)
    xr.testing.assert_equal(median.dwi, expected)
    assert dk.fit(assigned, "nlls").attrs["options"]["noise_floor"]


@pytest.mark.parametrize("verb", [dk.fit, dk.denoise])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s.assign(sigma=-1), "noise level, `sigma`, is -1"),
        (lambda s: s.assign(sigma="mppca"), "noise level, `sigma`, is mppca"),
        (lambda s: s.assign(dwi=s.dwi * 1j), "real magnitudes"),
        (lambda s: s.assign_coords(gx=2 * s.gx), "unit vectors"),
        (lambda s: s.assign_coords(bval=s.bval.where(s.bval < 1500)), "b = nan"),
        (lambda s: s.isel(volume=[]), "no volumes"),
        (lambda s: s.where(s.bval < 2500, drop=True), "`isel`"),
    ],
)
def test_a_scan_changed_beyond_use_is_refused(scan, verb, change, message):
    with pytest.raises(dk.InputError, match=message):
        verb(change(scan))


def test_stacked_voxels_and_names_that_are_not_text_are_refused(scan, tmp_path):
    maps = dk.derive_maps(dk.fit(scan))
    with pytest.raises(dk.InputError, match="unstack"):
        dk.derive_maps(maps.stack(voxel=["i", "j", "k"]))
    with pytest.raises(dk.InputError, match=r"Unknown map '5'\. Choose from: s0, md"):
        dk.derive_maps(maps, 5)
    with pytest.raises(dk.InputError, match="by name, not by a DataArray"):
        dk.track(maps, tmp_path / "a.tck", sample=[maps.fa])
