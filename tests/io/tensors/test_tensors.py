import nibabel as nib
import numpy as np
import pytest

import dkiscale as dk
from dkiscale.base.errors import InputWarning
from dkiscale.dataset.grid import grid_of
from dkiscale.options.tools import TOOLS
from tests.support import files, model
from tests.support.files import load, mrtrix, save
from tests.support.tensors import dipy_parameters, turned

SHAPE = (5, 4, 3)


def oblique(flip):
    affine = np.eye(4)
    affine[:3, :3] = model.random_rotations(1, seed=3)[0] * [2 * flip, 2.5, 3]
    return affine


@pytest.fixture(params=[1, -1], ids=["neurological", "radiological"])
def truth(request):
    d, w = (t.reshape(*SHAPE, -1) for t in turned(model.TABLE_D, model.TABLE_W, np.prod(SHAPE)))
    mask = np.ones(SHAPE, bool)
    mask[0] = False
    given = {"diffusion_tensor": d, "kurtosis_tensor": w, "affine": oblique(request.param)}
    return dk.derive_maps(dk.create_dataset(**given, mask=mask), "fa,md,mk,ak,v1").compute()


def scan_of(truth, folder):
    signal = model.signal(truth.diffusion_tensor.values, truth.kurtosis_tensor.values)
    return files.write_scan(folder, signal.astype(np.float32), affine=grid_of(truth).affine)


def assert_same_tensors(found, truth, tolerance=1e-6):
    np.testing.assert_array_equal(found.mask, truth.mask)
    for name, scale in [("diffusion_tensor", 1e-3), ("kurtosis_tensor", 1)]:
        if name in found:
            expected = truth[name].where(truth.mask)
            np.testing.assert_allclose(found[name], expected, atol=scale * tolerance)


def assert_same_axes(vectors, truth):
    cosines = np.sum(vectors[1:] * truth.v1.values[1:], axis=-1)
    np.testing.assert_allclose(abs(cosines), 1, atol=1e-6)


@pytest.mark.parametrize("tool", TOOLS)
def test_what_is_exported_reads_back(truth, tool, tmp_path):
    paths = dk.write_tensors(truth, tmp_path, tool)
    assert [p.name for p in paths] == ["dt.nii.gz", "dkt.nii.gz"][: 1 + (tool in "mrtrix dipy")]
    assert not load(paths[0])[0].any()
    assert f"for {tool}: xx" in str(nib.load(paths[0]).header["descrip"])
    for chunk_size in ("1MB", 4000):  # whole, and parts of slices
        assert_same_tensors(dk.open_tensors(*paths, tool=tool, chunk_size=chunk_size), truth)


def test_mrtrix_both_ways(truth, tmp_path):
    dt, dkt = dk.write_tensors(truth, tmp_path / "ours", "mrtrix")
    fa, md, v1 = (tmp_path / f"{name}.nii" for name in ("fa", "md", "v1"))
    mrtrix("tensor2metric", dt, "-fa", fa, "-adc", md, "-vector", v1, "-modulate", "none")
    np.testing.assert_allclose(load(fa)[1:], truth.fa[1:], rtol=1e-5)
    np.testing.assert_allclose(load(md)[1:], truth.md[1:], rtol=1e-5)
    assert_same_axes(load(v1), truth)

    scan, theirs = scan_of(truth, tmp_path), (tmp_path / "dt.nii", tmp_path / "dkt.nii")
    options = "-fslgrad", scan.bvec, scan.bval, "-mask", scan.mask, "-dkt", theirs[1]
    mrtrix("dwi2tensor", scan.dwi, theirs[0], *options)
    np.testing.assert_allclose(load(dkt), load(theirs[1]), atol=1e-4)
    assert_same_tensors(dk.open_tensors(*theirs, tool="mrtrix"), truth, 1e-4)


def test_dipy_both_ways(truth, tmp_path):
    dki = pytest.importorskip("dipy.reconst.dki")
    from dipy.workflows.reconst import ReconstDkiFlow

    scan = scan_of(truth, tmp_path)
    metrics = ["dt_tensor", "dk_tensor", "evec"]
    ReconstDkiFlow().run(*map(str, scan), save_metrics=metrics, out_dir=str(tmp_path))
    theirs = tmp_path / "dti_tensors.nii.gz", tmp_path / "dki_tensors.nii.gz"
    assert_same_tensors(dk.open_tensors(*theirs, tool="dipy", mask=scan.mask), truth, 1e-4)

    parameters = dipy_parameters(*map(load, dk.write_tensors(truth, tmp_path / "ours", "dipy")))[1:]
    np.testing.assert_allclose(dki.mean_kurtosis(parameters), truth.mk[1:], atol=1e-4)
    np.testing.assert_allclose(dki.axial_kurtosis(parameters), truth.ak[1:], atol=1e-4)
    ours, own = dki.split_dki_param(parameters)[1], load(tmp_path / "evecs.nii.gz")[1:]
    np.testing.assert_allclose(abs(np.sum(ours * own, axis=-2)), 1, atol=1e-6)


def test_fsl_gets_the_tensor_of_its_own_bvecs(truth, tmp_path):
    scan = scan_of(truth, tmp_path)
    xx, xy, xz, yy, yz, zz = load(*dk.write_tensors(truth, tmp_path, "fsl"))[1:].T[..., None]
    x, y, z = np.loadtxt(scan.bvec)
    found = xx * x * x + yy * y * y + zz * z * z + 2 * (xy * x * y + xz * x * z + yz * y * z)
    expected = dk.along(truth, model.BVECS[2:]).diffusivity[1:].transpose("k", "j", "i", ...)
    np.testing.assert_allclose(found[..., 2:], expected, rtol=1e-5)


def test_ants_gets_a_symmetric_matrix_in_image_axes(truth, tmp_path):
    image = nib.load(*dk.write_tensors(truth, tmp_path, "ants"))
    assert image.shape == (*SHAPE, 1, 6)
    assert image.header.get_intent()[:2] == ("symmetric matrix", (3,))
    matrices = np.zeros((*SHAPE, 3, 3))
    matrices[(..., *np.tril_indices(3))] = image.get_fdata()[..., 0, :]
    axes = image.affine[:3, :3] / np.linalg.norm(image.affine[:3, :3], axis=0)
    assert_same_axes(np.linalg.eigh(matrices, "L")[1][..., 2] @ axes.T, truth)


def test_a_sliced_dataset_is_exported_in_its_own_axes(truth, tmp_path):
    flipped = truth.isel(i=slice(None, None, -1))
    paths = dk.write_tensors(flipped, tmp_path, "dipy")
    assert_same_tensors(dk.open_tensors(*paths, tool="dipy"), flipped)


def test_a_new_export_removes_the_old_kurtosis_tensor(truth, tmp_path):
    dk.write_tensors(truth, tmp_path, "mrtrix")
    with pytest.raises(dk.InputError, match="--overwrite"):
        dk.write_tensors(truth, tmp_path, "fsl")
    dk.write_tensors(truth, tmp_path, "fsl", overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} == {"dt.nii.gz", ".dt.nii.gz.dkiscale"}


@pytest.mark.parametrize(
    ("wrote", "said"), [("mrtrix", "dipy"), ("dipy", "mrtrix"), ("fsl", "ants"), ("ants", "fsl")]
)
def test_the_wrong_tool_is_refused(truth, wrote, said, tmp_path):
    dt = dk.write_tensors(truth, tmp_path, wrote)[0]
    with pytest.raises(dk.InputError, match=rf"dt\.nii\.gz: in {said}'s order.*--from {wrote}"):
        dk.open_tensors(dt, tool=said)


@pytest.mark.parametrize(("factor", "units"), [(1e3, "um.2/ms"), (1e-6, " m.2/s")])
def test_other_units_are_converted_with_a_warning(truth, factor, units, tmp_path):
    d = factor * truth.diffusion_tensor.where(truth.mask, 0).values
    with pytest.warns(InputWarning, match=units):
        found = dk.open_tensors(save(tmp_path / "dt.nii", d), tool="mrtrix")
    assert_same_tensors(found, truth)


def test_dipys_background_is_not_mistaken_for_other_units(tmp_path):
    d = np.tile(5e-10 * np.array([1, 0, 1, 0, 0, 1]), (10, 10, 10, 1))
    d[5, 5, 5] = model.TABLE_D[[0, 3, 1, 4, 5, 2]]
    found = dk.derive_maps(dk.open_tensors(save(tmp_path / "dt.nii", d), tool="dipy"))
    assert found.md[5, 5, 5] == pytest.approx(0.608e-3)


def test_bad_images_are_refused(truth, tmp_path):
    dt, dkt = dk.write_tensors(truth, tmp_path, "mrtrix")
    cut = tmp_path / "cut.nii.gz"
    cut.write_bytes(dkt.read_bytes()[:-20])
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    for paths, tool, message in [
        ((dkt, dt), "mrtrix", "15 volumes, but --dt needs 6"),
        ((dt, save(tmp_path / "moved.nii", load(dkt))), "mrtrix", "another grid"),
        ((dt, cut), "mrtrix", "cut short"),
        ((dt, dkt), "fsl", "no kurtosis tensor"),
        ((dt, dkt), "mrtrix3", "Did you mean mrtrix"),
        ((save(tmp_path / "zero.nii", 0 * load(dt)),), "mrtrix", "every tensor is zero"),
        ((save(tmp_path / "huge.nii", 1e9 * load(dt)),), "mrtrix", "no diffusivity"),
    ]:
        with pytest.raises(dk.InputError, match=message):
            dk.open_tensors(*paths, tool=tool, scratch=scratch)
    assert not list(scratch.iterdir())


def test_an_export_is_not_read_in_another_tools_axes_or_order(truth, tmp_path):
    paths = {tool: dk.write_tensors(truth, tmp_path / tool, tool) for tool in TOOLS}
    with pytest.raises(dk.InputError, match=r"dkt.nii.gz: .* for mrtrix.* --from mrtrix"):
        dk.open_tensors(paths["dipy"][0], paths["mrtrix"][1], tool="dipy")
    assert_same_tensors(dk.open_tensors(*paths["fsl"], tool="dipy"), truth)
    for wrote, said in (("ants", "dipy"), ("dipy", "ants")):  # Only the sign of x can differ.
        if np.linalg.det(grid_of(truth).affine) < 0:
            assert_same_tensors(dk.open_tensors(paths[wrote][0], tool=said), truth)
        else:
            with pytest.raises(dk.InputError, match=f"dt.nii.gz: .* --from {wrote}"):
                dk.open_tensors(paths[wrote][0], tool=said)
