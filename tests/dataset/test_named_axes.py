"""DataArrays are read by their names. The oracle is the plain array."""

import numpy as np
import pytest
import xarray as xr

import dkiscale as dk
from dkiscale.dataset.grid import grid_of
from tests.support import inputs, model

SIGNAL = model.noisy_scan((3, 3, 3))
RANDOM = np.random.default_rng(0)
MASK = RANDOM.random((3, 3, 3)) < 0.6
TABLE = model.BVALS, model.BVECS


@pytest.fixture
def scan():
    return dk.create_dataset(SIGNAL, *TABLE, mask=MASK, affine=inputs.oblique())


@pytest.mark.parametrize("names", ["ijk", "xyz", "pqr"])
@pytest.mark.parametrize("volume", ["volume", "t"])
def test_each_array_may_have_its_own_order(names, volume):
    dwi = xr.DataArray(SIGNAL, dims=(*names, volume)).transpose(volume, ...)
    mask = xr.DataArray(MASK, dims=(*names,)).T
    made = dk.create_dataset(dwi, *TABLE, mask=mask)
    np.testing.assert_array_equal(made.dwi, SIGNAL)
    np.testing.assert_array_equal(made.mask, MASK)


@pytest.mark.parametrize("part", [{}, {"i": slice(None, None, -2)}, {"j": 1}], ids=str)
def test_our_own_arrays_bring_their_grid_and_table(scan, part):
    picked = scan.isel(part)
    made = dk.create_dataset(picked.dwi.T, mask=picked.mask)
    assert grid_of(made).matches(grid_of(picked))
    for name in ("dwi", "mask", "bval", "gx", "gy", "gz"):
        np.testing.assert_allclose(made[name].squeeze(), picked[name], atol=1e-15)


def test_a_mask_is_matched_by_its_coordinates(scan):
    backwards = scan.mask.isel(j=slice(None, None, -1)).T
    for mask in (backwards, backwards.drop_vars("grid")):
        np.testing.assert_array_equal(dk.create_dataset(scan.dwi, mask=mask).mask, MASK)
    assert grid_of(dk.create_dataset(SIGNAL, *TABLE, mask=scan.mask.T)).matches(grid_of(scan))


def test_components_are_matched_by_their_labels(scan):
    tensor = dk.fit(scan, "wls").diffusion_tensor.compute()
    made = dk.create_dataset(diffusion_tensor=tensor.sortby("d_component").T)
    np.testing.assert_array_equal(made.diffusion_tensor, tensor)


def test_three_vectors_are_read_by_name():
    vectors = model.spiral(3)
    bvec = xr.DataArray(vectors.T, dims=("axis", "volume"))
    made = dk.create_dataset(np.ones(3), [500, 1000, 2000], bvec)
    np.testing.assert_allclose(made.gx, vectors[:, 0])


def test_what_cannot_be_matched_is_refused(scan):
    for dwi, mask, words in (
        (scan.dwi, xr.DataArray(MASK, dims=("p", "q", "r")), "cannot be matched"),
        (scan.dwi.T, MASK, "has no names"),
        (scan.dwi[:2], scan.mask[1:], "another grid"),
        (scan.dwi[:2], scan.mask[1:].drop_vars("grid"), "other coordinates"),
    ):
        with pytest.raises(dk.InputError, match=words):
            dk.create_dataset(dwi, mask=mask)


def test_sigma_and_grad_dev_are_read_by_name(scan):
    sigma, deviations = RANDOM.random((3, 3, 3)), 0.05 * RANDOM.random((3, 3, 3, 9))
    named = xr.DataArray(sigma, dims=("x", "y", "z")).T
    np.testing.assert_allclose(dk.denoise(scan, None, sigma=named).sigma, sigma, rtol=1e-6)
    expected = dk.add_grad_dev(scan, deviations).grad_dev
    for given in (xr.DataArray(deviations, dims=("i", "j", "k", "l")).T, expected.T):
        np.testing.assert_array_equal(dk.add_grad_dev(scan, given).grad_dev, expected)
