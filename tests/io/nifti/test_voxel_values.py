"""Bad values in a file, followed to the maps."""

import numpy as np
import pytest

import dkiscale as dk
from dkiscale import FitFlag
from tests.support import files, inputs, model

ESTIMATORS = ["wls", "constrained"]


def maps_of(folder, signal, estimator, **options):
    scan = dk.open_dwi(files.write_scan(folder, signal).dwi, **options)
    return dk.derive_maps(dk.fit(scan, estimator)).compute()


def has(maps, flag):
    return maps.fit_flags.values & flag > 0


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("value", [0, -3, np.nan, np.inf, -np.inf])
def test_a_tenth_of_samples_may_be_unusable_with_no_alarm(tmp_path, estimator, value):
    signal = inputs.signal()
    bad = np.random.default_rng(0).random(signal.shape) < 0.1 * (model.BVALS > 0)
    bad[0, 0, 0] = False
    maps = maps_of(tmp_path, np.where(bad, np.float32(value), signal), estimator)
    assert not maps.attrs["warnings"]
    np.testing.assert_array_equal(maps.dropped_samples, bad.sum(axis=-1))
    np.testing.assert_array_equal(has(maps, FitFlag.SAMPLES_DROPPED), bad.any(axis=-1))
    np.testing.assert_allclose(maps.kurtosis_tensor, inputs.W, atol=1e-3)


def test_iwls_floors_a_zero_and_says_so(tmp_path):
    signal = inputs.signal()
    signal[1, 1, 1, 40] = 0
    assert np.argwhere(
        has(maps_of(tmp_path, signal, "iwls"), FitFlag.SAMPLES_FLOORED)
    ).tolist() == [[1, 1, 1]]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_hopeless_voxels_are_unfitted_and_spoil_no_other(tmp_path, estimator):
    signal = model.noisy_scan()
    before = maps_of(tmp_path, signal, estimator)
    row = signal[:, 0, 0]
    row[0], row[1], row[2], row[3, 21:], row[4, 32:] = 0, np.nan, 700, np.nan, 0
    row[5, 10:32], row[5, 40:] = 0, 0
    row[6] = np.resize([3e38, 1e-38, -3e38], 62)
    after = maps_of(tmp_path, signal, estimator)
    assert has(after, FitFlag.NOT_FITTED)[:6, 0, 0].all()
    assert after.fit_flags[6, 0, 0]
    assert after.md[:6, 0, 0].isnull().all()
    np.testing.assert_array_equal(after.mk[:, 1:], before.mk[:, 1:])
    np.testing.assert_array_equal(after.fit_flags[:, 1:], before.fit_flags[:, 1:])


@pytest.mark.parametrize("factor", [1e-7, 1e6])
def test_the_scale_of_the_signal_changes_only_s0(tmp_path, factor):
    signal = model.noisy_scan()
    signal[0] /= 50
    for mask in (None, "auto"):
        plain, scaled = (
            maps_of(tmp_path, signal * np.float32(f), "wls", mask=mask) for f in (1, factor)
        )
        np.testing.assert_allclose(scaled.s0, plain.s0 * factor, rtol=1e-5)
        np.testing.assert_allclose(scaled.mk, plain.mk, atol=1e-4)
        np.testing.assert_array_equal(scaled.fit_flags, plain.fit_flags)


def test_black_voxels_are_flagged_and_the_default_prevents_them(tmp_path):
    d, w = model.mixture([0.5, 0.5], [(1.2, 0, 0), (2.2, 0.3, 0.3)])
    clean = model.signal(*model.rotate(d, w, model.random_rotations(500)))
    signal = model.rician(clean * np.where(model.BVALS > 0, 1, 0.9), 1000 / 15)
    paths = files.write_scan(tmp_path, signal.reshape(10, 10, 5, 62))
    linear = dk.derive_maps(dk.fit(dk.open_dwi(paths.dwi), "wls")).compute()
    black = ~(linear.mk.values > -0.01)
    assert black.mean() > 0.1
    assert linear.mk.min() < -1  # Nothing was clipped.
    assert has(linear, FitFlag.IMPLAUSIBLE_MK | FitFlag.NOT_POSITIVE_DEFINITE)[black].all()
    assert (dk.derive_maps(dk.fit(dk.open_dwi(paths.dwi))).mk.values > -0.01).all()


@pytest.mark.parametrize("value", [0, np.nan])
@pytest.mark.parametrize("volume", [0, 17])
def test_a_blank_volume_is_named_by_its_number_in_the_file(tmp_path, volume, value):
    signal = inputs.signal()
    signal[..., volume] = value
    dwi = files.write_scan(tmp_path, signal).dwi
    scan = inputs.warned(dwi, f"NaN in volume {volume} ", "left out", dwi=dwi, exclude="30-32")
    assert scan.attrs["options"]["excluded_volumes"] == [volume, 30, 31, 32]
    np.testing.assert_array_equal(scan.dwi, np.delete(signal, [volume, 30, 31, 32], axis=-1))
    inputs.assert_true_tensors(scan)


def test_a_volume_with_one_voxel_is_not_called_blank_but_is_left_out(tmp_path):
    signal = np.tile(inputs.signal(), (10, 10, 10, 1))
    signal[..., 17] = 0
    signal[1, 0, 0, 17] = 5
    inputs.warned("only noise in volume 17 ", dwi=files.write_scan(tmp_path, signal).dwi)


def test_a_phase_image_is_refused(tmp_path):
    phase = np.random.default_rng(0).uniform(-np.pi, np.pi, (8, 8, 8, 62))
    with pytest.raises(dk.InputError, match="phase image"):
        dk.open_dwi(files.write_scan(tmp_path, phase).dwi)


@pytest.mark.parametrize(
    "pools", [(0.4, 1.4), (3.0, 3.0)], ids=["grey matter", "fluid at the noise floor"]
)
def test_constraints_change_only_flagged_voxels_and_do_not_inflate_fa(tmp_path, pools):
    decay = np.mean([np.exp(-model.BVALS * 1e-3 * pool) for pool in pools], axis=0)
    signal = model.rician(np.tile(1000 * decay, (8, 8, 8, 1)), 1000 / 30)
    free, bound = (maps_of(tmp_path, signal, estimator) for estimator in ("robust", "constrained"))
    active = has(bound, sum(flag for flag in FitFlag if flag.name.endswith("_BOUND")))
    assert active.any()
    np.testing.assert_allclose(bound.fa.values[~active], free.fa.values[~active], atol=1e-5)
    assert bound.fa.median() < free.fa.median() + 0.02
