"""What Python's callers give in place of a plain path."""

import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import dkiscale as dk
from tests.support import files, model
from tests.support.inputs import refused


@pytest.fixture
def work(tmp_path, monkeypatch):
    """An empty working folder, within the home folder."""
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    return tmp_path / "work"


@pytest.fixture
def tensors(scan_files):
    return dk.fit(dk.open_dwi(scan_files.dwi), "wls").compute()


def test_a_tilde_is_the_home_folder(tensors, work):
    scan = dk.open_dwi("~/my scan/dwi.nii.gz", mask="~/my scan/mask.nii.gz", scratch="~/scratch")
    dk.write_store(scan, "~/scan.zarr")
    dk.write_nifti(tensors, "~/maps")
    dk.write_tensors(tensors, "~/maps", "mrtrix")
    assert dk.open_store("~/scan.zarr").mask.sum() == scan.mask.sum()
    assert "diffusion_tensor" in dk.open_tensors("~/maps/dt.nii.gz", tool="mrtrix")
    assert {"scan.zarr", "maps", "scratch"} <= set(os.listdir(work.parent))
    assert not os.listdir(work)


def test_a_url_is_never_taken_for_a_local_folder(tensors, scan_files, work):
    written = dk.write_tensors(tensors, Path("memory://bucket/paths"), "fsl")
    assert written == ["memory://bucket/paths/dt.nii.gz"]
    refused("temporary files need a disk", dwi=scan_files.dwi, scratch="memory://bucket/scratch")
    assert not os.listdir(work)


def test_arrays_and_images_are_sent_to_create_dataset(scan_files):
    dwi = scan_files.dwi
    refused("`dwi`", "Nifti1Image", "create_dataset", dwi=nib.load(dwi))
    refused("`bval`", "ndarray", "create_dataset", dwi=dwi, bval=model.BVALS)
    refused("`bvec`", "create_dataset", dwi=dwi, bvec=model.BVECS.tolist())
    refused("`mask`", "create_dataset", dwi=dwi, mask=files.load(scan_files.mask))
    refused("--flip True", dwi=dwi, flip=True)
    refused("--max-b high", dwi=dwi, max_b="high")


def test_series_may_come_from_a_glob(scan_files):
    scan = dk.open_dwi(scan_files.dwi.parent.glob("dwi.nii*"), flip=["x", "z"])
    np.testing.assert_array_equal(scan.dwi, files.load(scan_files.dwi))
    assert scan.attrs["options"]["flip"] == "xz"
