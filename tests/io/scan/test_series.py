import json

import nibabel as nib
import numpy as np
import pytest

import dkiscale as dk
from tests.support import files, inputs, model
from tests.support.inputs import assert_true_tensors, refused, warned

AFFINE = inputs.oblique()
LOW, HIGH = np.r_[0, 2:32], np.r_[1, 32:62]


def write(folder, volumes, gain=1.0, affine=AFFINE, bvals=model.BVALS, echo_time=None):
    signal = gain * inputs.signal(bvals)[..., volumes]
    dwi = files.write_scan(folder, signal, bvals[volumes], model.BVECS[volumes], affine).dwi
    if echo_time:
        dwi.with_name("dwi.json").write_text(json.dumps({"EchoTime": echo_time}))
    return dwi


@pytest.fixture
def low(tmp_path):
    return write(tmp_path / "low", LOW, echo_time=0.08)


def test_shells_in_separate_files_are_joined(low, tmp_path):
    high = write(tmp_path / "high", HIGH, echo_time=0.0802)
    scan = dk.open_dwi([low, high], chunk_size="1kB")
    np.testing.assert_array_equal(scan.dwi, inputs.signal()[..., np.r_[LOW, HIGH]])
    assert scan.attrs["inputs"]["bvec_2"]["path"] == str(high.with_name("dwi.bvec"))
    assert_true_tensors(scan)


def test_a_series_stored_in_another_order_is_joined_in_world_space(low, tmp_path):
    image = nib.Nifti1Image(inputs.signal()[..., HIGH], AFFINE)
    image = inputs.restored(image, (2, 0, 1), (-1, 1, 1))
    table = model.BVALS[HIGH], model.BVECS[HIGH]
    high = files.write_scan(tmp_path / "high", image.get_fdata(), *table, image.affine).dwi
    assert_true_tensors(dk.open_dwi([low, high], exclude="33,40-42", chunk_size="2kB"))


@pytest.mark.parametrize("gain", [1.02, 1.05, 1 / 1.05, 3])
def test_a_scaled_series_is_corrected(low, tmp_path, gain):
    scan = dk.open_dwi([low, write(tmp_path / "high", HIGH, gain)])
    np.testing.assert_allclose(scan.gain, np.repeat([1, gain], 31) * 2 / (1 + gain), 1e-5)
    assert_true_tensors(scan)


@pytest.mark.parametrize("gain", [1.05, 1 / 1.05, 1 / 3])
def test_with_gain_off_a_scaled_series_is_refused_unless_rescaled(low, tmp_path, gain):
    high = write(tmp_path / "high", HIGH, gain)
    refused(high, low, f"{gain:.3f} times", "--rescale", dwi=[low, high], gain="off")
    files.run("convert", low, high, "--rescale", "--gain", "off", "--out", tmp_path / "joined.zarr")
    scan = dk.open_store(tmp_path / "joined.zarr")
    assert scan.attrs["options"]["rescale_factors"] == pytest.approx([1, 1 / gain])
    assert_true_tensors(scan)


def test_the_gain_of_a_real_series_is_found_through_its_noise(tmp_path):
    scan = files.open_real("mdt-b1k-b2k")
    signal, bvals = scan.dwi.values, scan.bval.values
    bvecs = np.column_stack([scan.gx, scan.gy, scan.gz])
    first = (bvals == 1000) | ((bvals == 0) & (np.cumsum(bvals == 0) % 2 == 0))

    def series(name, chosen, gain):
        table = bvals[chosen], bvecs[chosen]
        return files.write_scan(tmp_path / name, gain * signal[..., chosen], *table).dwi

    assert not dk.open_dwi([series("a", first, 1), series("b", ~first, 1)]).attrs["warnings"]
    joined = dk.open_dwi([series("a", first, 1), series("b", ~first, 1.05)], rescale=True)
    assert joined.attrs["options"]["rescale_factors"][1] == pytest.approx(1 / 1.05, rel=0.005)


def test_baselines_at_different_b_are_no_difference_in_gain(low, tmp_path):
    bvals, bvecs = model.BVALS[HIGH], model.BVECS[HIGH]
    bvals[0], bvecs[0] = 60, (1, 0, 0)
    high = inputs.write_clean(tmp_path / "high", bvals, bvecs, AFFINE).dwi
    assert_true_tensors(dk.open_dwi([low, high]))


def test_a_series_without_a_baseline_cannot_be_compared(low, tmp_path):
    high = write(tmp_path / "high", HIGH[1:])
    assert_true_tensors(warned(high, "no baseline", dwi=[low, high]))
    refused(high, "cannot be rescaled", dwi=[low, high], rescale=True)


@pytest.mark.parametrize("echo_time", [0.1, 100])
def test_different_echo_times_are_refused_even_with_rescale(low, tmp_path, echo_time):
    high = write(tmp_path / "high", HIGH, echo_time=echo_time)
    refused(low, high, "80 ms", "100 ms", "share an echo time", dwi=[low, high], rescale=True)


@pytest.mark.parametrize("content", ["{", "[]", '{"EchoTime": "long"}', '{"EchoTime": -1}'])
def test_a_broken_sidecar_matters_only_when_joining(low, tmp_path, content):
    low.with_name("dwi.json").write_text(content)
    dk.open_dwi(low)
    refused(low.with_name("dwi.json"), "EchoTime", dwi=[low, write(tmp_path / "high", HIGH)])


def test_series_that_do_not_belong_together_are_refused(low, tmp_path):
    high = write(tmp_path / "high", HIGH, affine=AFFINE + 10 * np.eye(4, k=3))
    refused(high, "another grid", "(10.00, -20.00", "(20.00, -20.00", dwi=[low, high])
    refused(low, "given twice", dwi=[low, low])
    refused("2 series, but 1", "--bval", dwi=[low, high], bval=low.with_name("dwi.bval"))


def test_one_series_in_other_units_does_not_pass_for_baselines(low, tmp_path):
    high = write(tmp_path / "high", HIGH)
    np.savetxt(high.with_name("dwi.bval"), model.BVALS[HIGH] / 1000)
    refused(high.with_name("dwi.bval"), "ms/um^2", dwi=[low, high])


def test_a_three_dimensional_baseline_is_one_more_volume(tmp_path):
    main = inputs.write_clean(tmp_path, affine=AFFINE)
    extra = files.save(tmp_path / "b0.nii", inputs.signal()[..., 0], AFFINE)
    scan = warned(extra, "b = 0", dwi=[extra, main.dwi])
    np.testing.assert_array_equal(scan.bval, np.r_[0, model.BVALS])
    assert_true_tensors(scan)
    (tmp_path / "b0.bval").write_text("0\n")
    assert_true_tensors(dk.open_dwi([main.dwi, extra]))
    (tmp_path / "b0.bvec").write_text("0\n0\n0\n")
    assert_true_tensors(dk.open_dwi([main.dwi, extra], bval=[main.bval, None]))


def test_a_step_that_rests_on_one_baseline_is_refused(tmp_path):
    order = np.r_[LOW, HIGH]
    signal = model.noisy_scan()[..., order] * np.repeat([1, 1.15], 31)
    paths = files.write_scan(tmp_path, signal, model.BVALS[order], model.BVECS[order])
    refused(paths.dwi, "spoilt", "starts at volume 31", "--exclude", "separate", dwi=paths.dwi)
    warned(paths.dwi, "differ by 15%", "volume 0 up to volume 31", dwi=paths.dwi, gain="off")


def test_tables_given_to_the_wrong_series_are_noticed(low, tmp_path):
    high = write(tmp_path / "high", HIGH)
    swapped = [high.with_name("dwi.bval"), low.with_name("dwi.bval")]
    refused("brighter at b = 2000", "than at b = 1000", dwi=[low, high], bval=swapped)


@pytest.mark.filterwarnings("ignore:.*taken as b = 0")
@pytest.mark.parametrize("order", [1, -1])
def test_a_mask_among_the_series_is_not_rescaled_into_a_baseline(scan_files, order):
    images = [scan_files.dwi, scan_files.mask][::order]
    refused(f"{scan_files.mask}: is 1 wherever", "--mask", dwi=images, rescale=True)


def test_a_map_among_the_series_is_not_like_a_baseline(tmp_path):
    scan = files.open_real("mdt-b1k-b2k")
    fa = dk.derive_maps(dk.fit(scan, "wls"), "fa").fa.fillna(0).values
    dwi = files.shared_data("scans", "mdt-b1k-b2k", "dwi.nii.gz")
    other = files.save(tmp_path / "fa.nii", fa * float(scan.dwi.max()), nib.load(dwi).affine)
    with pytest.warns(UserWarning) as shown, pytest.raises(dk.InputError, match="fluid"):
        dk.open_dwi([dwi, other], rescale=True)
    assert any("do not look like" in str(warning.message) for warning in shown)
