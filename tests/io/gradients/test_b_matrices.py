import textwrap

import numpy as np
import pytest

import dkiscale as dk
from dkiscale.dataset.variables import scheme_of
from tests.support import inputs, model
from tests.support.inputs import assert_true_tensors, refused, warned

# In LAS, the voxel axes are FSL's too.
X, Y, Z = (model.BVECS * [-1, 1, 1] * np.sqrt(model.BVALS)[:, None]).T
TORTOISE = np.c_[X * X, 2 * X * Y, 2 * X * Z, Y * Y, 2 * Y * Z, Z * Z]
AFNI = np.c_[X * X, Y * Y, Z * Z, X * Y, X * Z, Y * Z]
FULL = np.einsum("iv,jv->vij", [X, Y, Z], [X, Y, Z])


@pytest.fixture
def dwi(tmp_path):
    clean = inputs.write_clean(tmp_path)
    clean.bval.unlink()
    clean.bvec.unlink()
    return clean.dwi


def test_tortoise_s_table_is_found_and_follows_the_voxel_axes(dwi, tmp_path):
    np.savetxt(tmp_path / "dwi.bmtxt", TORTOISE, fmt="%.5f")
    assert_true_tensors(dk.open_dwi(dwi))
    ras = inputs.write_clean(tmp_path / "ras", affine=np.eye(4)).dwi
    np.savetxt(tmp_path / "dwi.bmtxt", TORTOISE * [1, -1, -1, 1, 1, 1])
    assert_true_tensors(warned("--grad-frame", dwi=ras, grad=tmp_path / "dwi.bmtxt"))


@pytest.mark.parametrize(
    "table",
    [
        AFNI,
        AFNI.T,
        AFNI * [1, 1, 1, 2, 2, 2],
        TORTOISE / [1, 2, 2, 1, 2, 1],
        np.c_[model.BVALS, AFNI / np.maximum(model.BVALS, 1)[:, None]],
        FULL.reshape(-1, 9),
    ],
)
def test_each_order_of_elements_is_told_from_the_numbers(dwi, table):
    np.savetxt(dwi.with_name("dwi_matA.dat"), table, fmt="%.6f")
    assert_true_tensors(warned("--grad-frame", dwi=dwi))


def test_bruker_s_matrices_may_hold_the_imaging_gradients(dwi):
    imaging = np.array([3.0, 0, 4])
    shifted = np.c_[X, Y, Z] + 0.2 * imaging
    matrices = np.einsum("vi,vj->vij", shifted, shifted) + np.outer(imaging, imaging)
    words = " ".join(f"{value:.8g}" for value in matrices.ravel()).replace(" 0 0 0 ", " @3*(0) ")
    lines = ["##TITLE=Parameter List", "##$PVM_DwBMat=( 62, 3, 3 )", *textwrap.wrap(words, 78)]
    dwi.with_name("method").write_text("\n".join([*lines, "##$PVM_DwEffBval=( 62 )", "##END="]))
    scan = dk.open_dwi(dwi, grad=dwi.with_name("method"), grad_frame="image")
    np.testing.assert_allclose(scan.bval, np.einsum("vii->v", matrices), rtol=1e-6)
    assert (abs((scheme_of(scan).directions * model.BVECS).sum(axis=1))[2:] > 0.998).all()


@pytest.mark.parametrize("row", [[333, 0, 0, 333, 0, 333], [500, 0, 0, 500, 0, 0]])
def test_spherical_and_planar_encodings_must_be_left_out(dwi, row):
    table = TORTOISE.copy()
    table[7] = row
    np.savetxt(dwi.with_name("dwi.bmtxt"), table)
    refused("dwi.bmtxt", "rank one in volume 7", "--exclude", dwi=dwi)
    assert_true_tensors(dk.open_dwi(dwi, exclude="7"))


def test_two_possible_orders_are_both_named(dwi):
    np.savetxt(dwi.with_name("dwi.bmtxt"), model.BVALS[:, None] * [1, 0.1, 0, 0.01, 0, 0])
    refused("dwi.bmtxt", "xx 2xy 2xz yy 2yz zz", "xx xy xz yy yz zz", "--bvec", dwi=dwi)
