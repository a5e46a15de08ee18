import json

import nibabel as nib
import numpy as np
import pytest

import dkiscale as dk
from tests.support import cohorts, files, inputs, model
from tests.support.inputs import refused


def write(path, **fields):
    path.write_text(json.dumps(fields))


def test_sidecars_and_tables_are_inherited_key_by_key(tmp_path):
    one, two = (cohorts.add_scan(tmp_path, f"sub-01_acq-{acq}") for acq in "ab")
    write(tmp_path / "dwi.json", EchoTime=0.08, RepetitionTime=3, PartialFourier=0.75)
    write(tmp_path / "acq-b_dwi.json", EchoTime=0.1)
    write(one.with_name("sub-01_acq-a_desc-preproc_dwi.json"), RepetitionTime=4, PatientName="X")
    for kind in ("bval", "bvec"):
        one.with_name(f"sub-01_acq-a_desc-preproc_dwi.{kind}").rename(tmp_path / f"dwi.{kind}")
    attrs = dk.open_dwi(one).attrs
    assert attrs["acquisition"] == {"EchoTime": 0.08, "RepetitionTime": 4, "PartialFourier": 0.75}
    assert "partial Fourier" in attrs["earlier_processing"]
    refused("80 ms", "100 ms", dwi=[one, two])


@pytest.fixture
def cube(tmp_path):
    signal = model.rician(np.tile(inputs.signal()[0, 0, 0], (9, 10, 11, 1)), 25, 0)
    return files.write_scan(tmp_path, signal.astype(np.float32)).dwi


def test_gibbs_takes_the_sidecar_s_slices_also_from_a_store(cube, tmp_path):
    expected = dk.denoise(dk.open_dwi(cube), "gibbs", slice_axis="i").dwi.values
    write(tmp_path / "dwi.json", SliceEncodingDirection="i-")
    files.run("convert", cube, "--out", tmp_path / "dwi.zarr")
    files.run("denoise", tmp_path / "dwi.zarr", "--method", "gibbs", "--out", tmp_path / "o.nii")
    np.testing.assert_array_equal(files.load(tmp_path / "o.nii"), expected)
    assert json.loads((tmp_path / "o.json").read_text()) == {"SliceEncodingDirection": "i-"}
    chosen = dk.denoise(dk.open_dwi(cube), "gibbs", slice_axis="k")
    assert not np.array_equal(chosen.dwi, expected)


@pytest.mark.parametrize("axis", ["i", "k"])
def test_the_slice_axes_of_joined_series_are_compared_in_the_world(cube, tmp_path, axis):
    turned = tmp_path / "turned.nii"
    nib.save(inputs.restored(nib.load(cube), [1, 2, 0], [1, 1, 1]), turned)
    np.savetxt(tmp_path / "turned.b", np.c_[model.BVECS, model.BVALS])
    write(tmp_path / "dwi.json", SliceEncodingDirection="k")
    write(tmp_path / "turned.json", SliceEncodingDirection=axis)
    scan = dk.open_dwi([cube, turned])
    if axis == "i":
        assert dk.denoise(scan, "gibbs").attrs["options"]["slice_axis"] == "k"
    else:
        with pytest.raises(dk.InputError, match=r"j and k.*--slice-axis"):
            dk.denoise(scan, "gibbs")


def test_two_echo_times_do_not_join_after_denoising(cube, tmp_path):
    outs = [tmp_path / "80.nii.gz", tmp_path / "100.nii.gz"]
    for out, time in zip(outs, (0.08, 0.1), strict=True):
        write(tmp_path / "dwi.json", EchoTime=time, Manufacturer="GE")
        files.run("denoise", cube, "--method", "gaussian", "--out", out)
    assert json.loads((tmp_path / "80.json").read_text())["Manufacturer"] == "GE"
    refused("80 ms", "100 ms", dwi=outs)
