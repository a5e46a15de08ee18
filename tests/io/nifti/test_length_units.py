import nibabel as nib
import numpy as np
import pytest

import dkiscale as dk
from dkiscale.dataset.grid import grid_of
from tests.support import files, model

pytestmark = pytest.mark.filterwarnings("ignore:.*its lengths are (in|taken)")
SHAPE = (4, 3, 3)
# The unit that a header states, and what its numbers are multiplied by.
TRUE = [("mm", 1), ("micron", 1e3), ("meter", 1e-3)]
FALSE = [("meter", 1), ("micron", 1)]


def save(path, data, unit, factor, affine=files.LAS):
    image = nib.Nifti1Image(np.float32(data), np.diag([factor] * 3 + [1]) @ affine)
    image.header.set_xyzt_units(unit, "sec")
    nib.save(image, path)
    return path


@pytest.fixture
def scan(tmp_path):
    signal = model.signal(*model.fibres(np.prod(SHAPE), 0), model.BVALS).reshape(*SHAPE, -1)
    return files.write_scan(tmp_path, np.float32(signal))


@pytest.mark.parametrize("of_scan", TRUE + FALSE)
@pytest.mark.parametrize("of_mask", [*TRUE, *FALSE, ("unknown", 1e3), ("mm", 1e-3)])
def test_a_mask_fits_its_scan_in_any_unit(scan, of_scan, of_mask):
    inside = files.load(scan.mask)
    save(scan.dwi, files.load(scan.dwi), *of_scan)
    save(scan.mask, inside, *of_mask)
    opened = dk.open_dwi(scan.dwi, mask=scan.mask)
    np.testing.assert_allclose(grid_of(opened).affine, files.LAS, rtol=1e-6)
    np.testing.assert_array_equal(opened.mask, inside)
    said = [text for text in opened.warnings if text.startswith(str(scan.dwi))]
    assert ["converted" in text for text in said] == [of_scan in TRUE] * (of_scan[0] != "mm")


def test_a_shifted_mask_fits_in_no_unit(scan):
    save(scan.mask, np.ones(SHAPE), "micron", 1e3, files.LAS + np.eye(4, k=3))
    with pytest.raises(dk.InputError, match="another grid"):
        dk.open_dwi(scan.dwi, mask=scan.mask)


@pytest.mark.parametrize("unit", [*TRUE[1:], *FALSE])
def test_a_template_is_converted_and_outputs_are_in_mm(scan, tmp_path, unit):
    files.run("fit", scan.dwi, "--out", tmp_path / "fit", "--estimator", "wls", "--maps", "fa")
    template = save(tmp_path / "template.nii", np.ones(SHAPE), *unit)
    files.run("resample", tmp_path / "fit", "--template", template, "--out", tmp_path / "out")
    moved, fitted = (nib.load(tmp_path / name / "fa.nii.gz") for name in ("out", "fit"))
    np.testing.assert_allclose(moved.get_fdata(), fitted.get_fdata(), atol=1e-5)
    np.testing.assert_allclose(moved.affine, files.LAS, rtol=1e-6)
    assert moved.header.get_xyzt_units()[0] == "mm"


def test_series_labels_and_tensors_meet_in_any_unit(scan, tmp_path):
    second = save(tmp_path / "second.nii", files.load(scan.dwi), "micron", 1e3)
    joined = dk.open_dwi([scan.dwi, second], [scan.bval] * 2, [scan.bvec] * 2)
    assert joined.sizes["volume"] == 2 * len(model.BVALS)
    maps = dk.derive_maps(dk.fit(joined, "wls"), "fa").compute()
    dt, dkt = dk.write_tensors(maps, tmp_path / "tensors", "mrtrix")
    for unit in [("meter", 1e-3), ("unknown", 1e3)]:
        labels = save(tmp_path / "labels.nii", files.load(scan.mask), *unit)
        table = dk.roi_table(maps.drop_vars("s0"), labels)
        np.testing.assert_allclose(table["mean"], maps.fa[1:].mean(), rtol=1e-5)
        read = dk.open_tensors(dt, save(dkt, files.load(dkt), *unit), tool="mrtrix")
        np.testing.assert_allclose(read.kurtosis_tensor, maps.kurtosis_tensor, atol=1e-5)


def test_a_unit_that_cannot_be_known_is_refused(scan, tmp_path):
    maps = dk.derive_maps(dk.fit(dk.open_dwi(scan.dwi), "wls"), "fa")
    with pytest.raises(dk.InputError, match="cannot be in one unit"):
        dk.resample(maps, save(tmp_path / "a.nii", np.ones(SHAPE), "unknown", 1e3))
    np.savetxt(tmp_path / "flirt.mat", np.eye(4))
    template = save(tmp_path / "b.nii", np.ones(SHAPE), "micron", 1e3)
    with pytest.raises(dk.InputError, match="in its unit or in mm"):
        dk.resample(maps, template, tmp_path / "flirt.mat")
