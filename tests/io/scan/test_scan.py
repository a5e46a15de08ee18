import gc

import nibabel as nib
import numpy as np
import pytest

import dkiscale as dk
from tests.support import files, model


@pytest.mark.parametrize("handedness", [1, -1])
def test_tensors_are_in_world_axes_for_oblique_scans(tmp_path, handedness):
    affine = np.eye(4)
    affine[:3, :3] = model.random_rotations(1)[0] * [2 * handedness, 2, 3]
    signal = np.tile(model.signal(model.TABLE_D, model.TABLE_W), (2, 2, 2, 1))
    paths = files.write_scan(tmp_path, signal, affine=affine)
    result = dk.fit(dk.open_dwi(paths.dwi), "wls")
    np.testing.assert_allclose(result.kurtosis_tensor[1, 1, 1], model.TABLE_W, atol=1e-5)


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("name", ["dwi.nii", "dwi.nii.gz"])
def test_scaled_big_endian_integers_read_as_nibabel_reads_them(scan_files, kind, name):
    image = kind(files.load(scan_files.dwi), files.LAS, kind.header_class(endianness=">"))
    image.set_data_dtype(">i2")
    path = scan_files.dwi.with_name(name)
    nib.save(image, path)
    assert nib.load(path).dataobj.slope != 1
    np.testing.assert_allclose(dk.open_dwi(path).dwi, nib.load(path).get_fdata(), rtol=1e-6)


def test_scratch_lasts_as_long_as_the_graph(scan_files, tmp_path):
    scratch = tmp_path / "scratch"
    mk = dk.derive_maps(dk.fit(dk.open_dwi(scan_files.dwi, scratch=scratch))).mk
    gc.collect()
    assert 1.2 < mk.compute().median() < 1.8
    del mk
    gc.collect()
    assert not list(scratch.iterdir())


def test_nifti_is_zero_outside_the_mask_and_nan_inside(tmp_path):
    signal = model.noisy_scan()
    signal[3, 3, 3] = 0
    paths = files.write_scan(tmp_path, signal)
    scan = dk.open_dwi(paths.dwi, mask=paths.mask, chunk_size="4kB")
    maps = dk.derive_maps(dk.fit(scan, "wls"))
    dk.write_nifti(maps, tmp_path / "out", ["mk", "kurtosis_tensor"])
    for name in ("mk", "kurtosis_tensor"):
        image = nib.load(tmp_path / "out" / f"{name}.nii.gz")
        written = image.get_fdata()
        assert not written[0].any()
        assert np.isnan(written[3, 3, 3]).all()
        np.testing.assert_array_equal(written[1:], maps[name][1:])
        np.testing.assert_allclose(image.get_sform(), files.LAS)
        np.testing.assert_allclose(image.get_qform(), files.LAS, atol=1e-6)
