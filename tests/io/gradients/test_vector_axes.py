import json

import numpy as np
import pytest

import dkiscale as dk
from tests.support import files, inputs, model
from tests.support.inputs import assert_true_tensors, refused, warned

LPS = np.diag([-2.0, -2, 2, 1])


@pytest.fixture
def dwi(tmp_path):
    return inputs.write_qsiprep(tmp_path, "sub-01_ses-1")


def beside(dwi, ending):
    return dwi.with_name(dwi.name.replace("nii.gz", ending))


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(
    "description",
    [
        None,
        {"GeneratedBy": [{"Name": "QSIPrep"}]},
        {"PipelineDescription": {"Name": "qsiprep", "Version": "0.12.1"}},
    ],
)
def test_qsiprep_is_known_by_its_table_or_description(dwi, description, named, monkeypatch):
    if description:
        beside(dwi, "b").unlink()
        (dwi.parents[3] / "dataset_description.json").write_text(json.dumps(description))
    monkeypatch.chdir(dwi.parent)
    given = {"dwi": dwi.name, "bvec": beside(dwi, "bvec") if named else None}
    scan = dk.open_dwi(**given) if description else warned("dwi.b are used", **given)
    assert_true_tensors(scan)
    assert ("description" if description else "grad") in scan.attrs["inputs"]


def test_a_table_that_mrtrix3_made_from_the_pair_changes_no_bit(tmp_path):
    clean = inputs.write_clean(tmp_path, affine=inputs.oblique())
    alone = dk.open_dwi(clean.dwi)
    pair = ("-fslgrad", clean.bvec, clean.bval)
    files.mrtrix("mrinfo", clean.dwi, *pair, "-export_grad_mrtrix", tmp_path / "dwi.b")
    assert dk.open_dwi(clean.dwi).equals(alone)


@pytest.mark.parametrize("factors", [(1, -1, 1, 1), (1, 1, 1, 1.1), None])
def test_tables_that_differ_otherwise_need_a_choice(tmp_path, factors):
    clean = inputs.write_clean(tmp_path, affine=LPS)
    table = np.c_[model.BVECS, model.BVALS]
    np.savetxt(tmp_path / "dwi.b", table * factors if factors else table[1:])
    refused("dwi.bvec and dwi.b ", "--grad", "--bvec", dwi=clean.dwi)
    assert_true_tensors(dk.open_dwi(clean.dwi, bvec=clean.bvec))


def test_another_pipeline_follows_fsl(tmp_path):
    dwi = inputs.write_qsiprep(tmp_path, "sub-01", "dmriprep", with_b=False)
    np.savetxt(beside(dwi, "bvec"), (model.BVECS * [1, -1, 1]).T)
    assert_true_tensors(dk.open_dwi(dwi))


def test_an_earlier_correction_is_not_made_twice(dwi):
    refused("--flip", "--grad-frame voxel", dwi=dwi, flip="x")
    assert_true_tensors(dk.open_dwi(dwi, flip="x", grad_frame="image"))
    assert_true_tensors(dk.open_dwi(dwi, grad_frame="voxel"))


def test_vectors_of_unknown_origin_have_assumed_axes(tmp_path):
    dwi = inputs.write_qsiprep(tmp_path, "sub-01", "qsiprep", with_b=False)
    np.savetxt(tmp_path / "mine.bvec", (model.BVECS * [1, -1, 1]).T)
    assert_true_tensors(warned("--grad-frame", dwi=dwi, bvec=tmp_path / "mine.bvec"))
    (tmp_path / "dataset_description.json").unlink()
    warned("QSIPrep", "--grad-frame", dwi=dwi)


def test_a_scan_denoised_into_qsiprep_s_folder_keeps_its_directions(tmp_path):
    dwi = inputs.write_qsiprep(tmp_path, "sub-01", "qsiprep", with_b=False)
    out = dwi.with_name("sub-01_desc-smooth_dwi.nii.gz")
    files.run("denoise", dwi, "--method", "gaussian", "--fwhm", "0.01", "--out", out)
    assert_true_tensors(dk.open_dwi(out))
