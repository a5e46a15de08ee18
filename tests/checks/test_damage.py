"""Samples that storage or resampling has spoilt, and voxels that hold only noise."""

import numpy as np
import pytest

import dkiscale as dk
from docs.scripts.sound_scans import sound_scan
from tests.support import files, inputs, model, planting

SCAN = sound_scan(0, "adult", "spread baselines", 30)
BASELINES = SCAN.bvals <= 100


@pytest.mark.parametrize("scale", [1, 0.37])
@pytest.mark.parametrize("percent", [0.3, 10])
def test_capped_samples_are_dropped_and_flagged(tmp_path, percent, scale):
    cut, whole = planting.capped(SCAN, percent)
    dwi = planting.write(tmp_path, SCAN, scale * cut)
    scan = inputs.warned(dwi, f"cut off at {4095 * scale:g}", "dropped", dwi=dwi, chunk_size="1MB")
    lost = (whole >= 4095)[..., BASELINES].all(axis=3)
    np.testing.assert_array_equal(scan.dwi.isnull(), (whole >= 4095) | lost[..., None])
    fit = dk.fit(scan, "wls").compute()
    assert fit.s0.isnull().values[lost].all()
    assert (fit.fit_flags.values[lost] & dk.FitFlag.NOT_FITTED).all()
    assert (fit.fit_flags.values[(whole >= 4095).any(axis=3)] & dk.FitFlag.SAMPLES_DROPPED).all()


def test_a_cap_that_takes_too_many_voxels_is_named_as_the_cause(tmp_path):
    dwi = planting.write(tmp_path, SCAN, planting.capped(SCAN, 30)[0])
    said = files.refusal("fit", dwi, "--estimator", "wls", "--out", tmp_path / "out")
    assert "cut off at 4095" in said.partition("Error")[2]


def test_numbers_that_overflowed_are_dropped(tmp_path):
    whole = 8 * planting.capped(SCAN, 1)[1]
    dwi = planting.write(tmp_path, SCAN, whole.astype("u2").view("i2"), dtype="i2")
    scan = inputs.warned(dwi, "overflowed", dwi=dwi)
    assert scan.dwi.isnull().values[whole > 32767].all() and scan.dwi.min() >= 0


@pytest.mark.parametrize("top", [255, 4095, 32767])
def test_a_scan_that_only_fills_its_range_is_not_capped(tmp_path, top):
    signal = np.rint(SCAN.signal * (top / SCAN.signal.max()))
    np.testing.assert_array_equal(planting.opened(tmp_path, SCAN, signal).dwi, signal)


def test_a_phantom_without_noise_is_not_capped():
    phantom = dk.simulate("brain", (24, 24, 12)).compute()
    signal = np.rint(phantom.dwi * 4095 / phantom.dwi.max())
    table = phantom.bval.values, np.column_stack([phantom.gx, phantom.gy, phantom.gz])
    assert dk.create_dataset(signal.values.reshape(-1, 66), *table).dwi.notnull().all()


@pytest.mark.parametrize("slices", [0.5, 1.4])
def test_slices_that_left_the_field_of_view_are_dropped(tmp_path, slices):
    volumes = np.arange(3, 88, 5)
    signal = planting.out_of_view(SCAN, volumes, slices)
    with pytest.warns(UserWarning, match=r"k = 1[23] have lost signal in volumes 3, 8.*of view"):
        scan = planting.opened(tmp_path, SCAN, signal, chunk_size="100kB")
    np.testing.assert_array_equal(scan.dwi, np.where(signal == SCAN.signal, signal, np.nan))


@pytest.mark.parametrize("snr", [30, 100, None])
@pytest.mark.parametrize("angle", [40, 90])
@pytest.mark.parametrize("top", [2000, 3000])
def test_fibres_that_run_through_the_edge_are_not_out_of_view(snr, angle, top):
    table = {"bval": model.BVALS * top / 2000, "bvec": model.BVECS}
    signal = dk.simulate("crossing", (24, 24, 6), snr=snr, angle=angle, **table).dwi.values
    np.testing.assert_array_equal(dk.create_dataset(signal, **table).dwi, signal)


def test_a_dropout_in_the_last_slice_is_left_to_the_estimator(tmp_path):
    signal = planting.out_of_view(SCAN, [20], 0.7)
    np.testing.assert_array_equal(planting.opened(tmp_path, SCAN, signal).dwi, signal)


@pytest.mark.parametrize("mask", [None, "auto"])
@pytest.mark.parametrize("shape", [0, 2])
def test_the_brain_is_kept_and_air_is_not_under_an_uneven_coil(tmp_path, mask, shape):
    scan = sound_scan(1, "adult", "two shells", 12)
    signal = planting.under_coil(scan, 4, shape)
    kept = planting.opened(tmp_path, scan, signal, mask=mask).mask.values
    air = np.hypot(planting.across(scan, 0), planting.across(scan, 1)) > 1.4
    assert kept[scan.tissue].mean() > 0.99 and kept[air].mean() < 0.02
    chunked = planting.opened(tmp_path, scan, signal, mask=mask, chunk_size="100kB")
    np.testing.assert_array_equal(chunked.mask, kept)


def test_the_air_of_a_real_scan_gets_no_values(tmp_path):
    scan = planting.real_scan("mdt-b1k-b2k")
    mk = planting.mk_of(planting.opened(tmp_path, scan, mask=None))
    air = np.hypot(planting.across(scan, 0), planting.across(scan, 1)) > 1.35
    assert np.isfinite(mk[air]).mean() < 0.02
    assert np.nanmedian(mk) == pytest.approx(np.nanmedian(mk[scan.tissue]), abs=0.03)
