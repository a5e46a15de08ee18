import os
import subprocess
import sys

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from scipy.ndimage import binary_erosion, gaussian_filter
from scipy.spatial.transform import Rotation

import dkiscale as dk
from dkiscale.analysis.resample import verb
from dkiscale.analysis.resample.direction import check_direction
from dkiscale.analysis.resample.memory import within_memory
from dkiscale.dataset.build import build_dataset
from dkiscale.dataset.grid import Grid, grid_of
from dkiscale.options.cohort import RUNNING
from dkiscale.options.option import Options
from tests.support import files


def centred(shape, sizes, degrees):
    axes = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() * sizes
    return Grid(shape, nib.affines.from_matvec(axes, -axes @ np.subtract(shape, 1) / 2))


def save(path, data, grid):
    image = nib.Nifti1Image(np.asarray(data, np.float32), grid.affine)
    image.set_qform(grid.affine, 1)
    nib.save(image, path)
    return path


def scan_on(grid):
    noise = gaussian_filter(np.random.default_rng(0).random(grid.shape), 1)
    images = {"mask": np.ones(grid.shape, bool), "fit_flags": (noise > 0.5) * np.uint16(128)}
    return build_dataset(grid, images).assign(mk=(("i", "j", "k"), 10 * noise - 4))


@pytest.fixture(scope="module", params=[1, -1], ids=["right-handed scan", "left-handed scan"])
def peers(request, tmp_path_factory):
    """A folder of transforms and of ANTs' and FSL's results, for grids of opposite handedness."""
    python = os.environ.get("DKISCALE_PEERS_PYTHON", sys.executable)
    probe = "import importlib.util as u; assert u.find_spec('ants') and u.find_spec('fsl')"
    if subprocess.run([python, "-c", probe], capture_output=True).returncode:
        pytest.skip("needs antspyx and fslpy; set DKISCALE_PEERS_PYTHON to a Python with both")
    folder = tmp_path_factory.mktemp("peers")
    scan = scan_on(centred((22, 26, 16), [2 * request.param, 2, 2.5], [8, -5, 12]))
    template = centred((30, 32, 26), [-1.7 * request.param, 1.7, 1.7], [0, 4, 0])
    save(folder / "scan.nii.gz", scan.mk, grid_of(scan))
    save(folder / "template.nii.gz", np.ones(template.shape), template)
    i, j, k = np.indices(template.shape)
    atlas = (1 + i // 6 + 5 * (j // 8) + 20 * (k // 9)) * (i > 2) * (i < 27) * (k > 2) * (k < 23)
    save(folder / "atlas.nii.gz", atlas * (j > 2) * (j < 29), template)
    balls = [1 - np.sqrt((i - c) ** 2 + (j - 15) ** 2 + (k - 12) ** 2) / 9 for c in (4, 14, 18)]
    save(folder / "chances.nii.gz", np.stack(balls, -1).clip(0), template)
    script = files.ROOT / "tests" / "support" / "registration_peers.py"
    subprocess.run([python, "-P", script], cwd=folder, check=True)
    return folder, scan


@pytest.mark.parametrize(
    ("case", "transforms"),
    [
        ("none", []),
        ("none", None),
        ("mat", ["affine.mat"]),
        ("offset", ["offset.mat"]),
        ("text", ["affine.txt"]),
        ("inverse", ["[affine.mat,1]"]),
        ("chain", ["warp.nii.gz", "affine.mat"]),
        ("composite", ["composite.h5"]),
        ("nearest", ["warp.nii.gz", "affine.mat"]),
        *(
            (f"{name.split('.')[0]}-moved", name)
            for name in [
                *("single.h5", "field.h5", "pair.txt", "ras.nii.gz", "micron.nii.gz"),
                *("zxy.h5", "zyx.h5", "versor.mat", "similarity.h5", "shift.h5"),
            ]
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:micron.nii.gz. its lengths are in micrometres")
def test_results_equal_ants_own(peers, case, transforms, monkeypatch):
    folder, scan = peers
    monkeypatch.chdir(folder)
    interpolation = "nearest" if case == "nearest" else "linear"
    ours = dk.resample(scan, "template.nii.gz", transforms, interpolation=interpolation)
    theirs = files.load(f"{case}.nii.gz")
    assert ours.mask.sum() > 5000
    # ANTs works in float32, so a few points at a voxel's very edge fall on its other side.
    assert (abs(ours.mk.fillna(0).values - theirs) > 1e-4).sum() <= 3


@pytest.mark.parametrize(
    ("case", "transform"),
    [("flirt", "flirt.mat"), ("fnirt", "relative.nii.gz"), ("fnirt", "absolute.nii.gz")],
)
def test_results_equal_fsls_own(peers, case, transform):
    folder, scan = peers
    ours = dk.resample(scan, folder / "template.nii.gz", folder / transform)
    inner = binary_erosion(ours.mask, iterations=2)  # fslpy's images end half a voxel sooner.
    assert inner.sum() > 4000
    theirs = files.load(folder / f"{case}.nii.gz")
    np.testing.assert_allclose(ours.mk.values[inner], theirs[inner], atol=1e-4)


TO_THE_SCAN = {"chain": ["[affine.mat,1]", "warp.nii.gz"], "composite": "composite.h5"}


@pytest.mark.parametrize("case", [*TO_THE_SCAN, "flirt"])
def test_labels_reach_the_scan_as_ants_and_fsl_bring_them(peers, case, monkeypatch):
    folder, scan = peers
    monkeypatch.chdir(folder)
    transforms = TO_THE_SCAN.get(case, "[flirt.mat,1]")
    ours = dk.roi_table(scan, "atlas.nii.gz", transforms=transforms).set_index("label")
    theirs = files.load(f"atlas-{case}.nii.gz").astype(int).ravel()
    expected = pd.Series(scan.mk.values.ravel()).groupby(theirs).agg(["count", "mean"])[1:]
    assert len(expected) > 40 and expected["count"].sum() > 3000
    # ANTs works in float32, so a point at a voxel's very edge may fall on its other side.
    differences = ours["count"].sub(expected["count"], fill_value=0).abs()
    assert differences.sum() <= 4
    same = expected.index[differences[expected.index] == 0]
    np.testing.assert_allclose(ours["mean"][same], expected["mean"][same], rtol=1e-9)


@pytest.mark.parametrize("case", TO_THE_SCAN)
def test_weights_reach_the_scan_as_ants_brings_them(peers, case, monkeypatch):
    folder, scan = peers
    monkeypatch.chdir(folder)
    ours = dk.roi_table(scan, weights="chances.nii.gz", transforms=TO_THE_SCAN[case])
    theirs = np.moveaxis(files.load(f"chances-{case}.nii.gz"), 3, 0)
    assert (ours["count"] > 300).all()
    np.testing.assert_allclose(ours["mean"], [np.average(scan.mk, weights=w) for w in theirs], 1e-4)


def test_mixed_tools_and_inverted_fields_are_refused(peers):
    folder, scan = peers
    template = folder / "template.nii.gz"
    with pytest.raises(dk.InputError, match="one tool"):
        dk.resample(scan, template, [folder / "warp.nii.gz", folder / "flirt.mat"])
    with pytest.raises(dk.InputError, match="inverse field"):
        dk.resample(scan, template, f"[{folder / 'composite.h5'},1]")


@pytest.fixture
def template(tmp_path):
    grid = centred((15, 15, 15), [1.3, 1.3, 1.3], [0, 0, 0])
    return save(tmp_path / "template.nii.gz", np.ones(grid.shape), grid)


def test_the_edge_of_the_mask_is_not_darkened_and_gaps_stay_gaps(template):
    scan = scan_on(centred((9, 9, 9), [2, 2, 2], [0, 0, 0]))
    scan["mask"][:3] = False
    scan["mk"][:] = np.where(scan["mask"], 0.8, 5.0)
    scan["mk"][4, 4, 4] = np.nan
    moved = dk.resample(scan, template).compute()
    assert grid_of(moved).shape == (15, 15, 15)
    assert moved.mask[7, 7, 7] and np.isnan(moved.mk[7, 7, 7])
    assert np.isfinite(moved.mk).sum() == moved.mask.sum() - 1
    np.testing.assert_allclose(moved.mk.values[np.isfinite(moved.mk)], 0.8)
    assert set(np.unique(moved.fit_flags)) == {0, 128}


def test_a_template_in_many_chunks_is_as_in_one(template, monkeypatch):
    scan = scan_on(centred((9, 9, 9), [2, 2, 2], [5, 10, 0]))
    whole = dk.resample(scan, template).compute()
    monkeypatch.setattr(verb, "SLAB_VOXELS", 900)
    monkeypatch.setattr(verb, "_BATCH_VOXELS", 300)
    cut = dk.resample(scan, template)
    assert cut.mk.chunks[2] == (4, 4, 4, 3) and whole.identical(cut.compute())


def itk_text(shift):
    return (
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: 1 0 0 0 1 0 0 0 1 {shift} 0 0\nFixedParameters: 0 0 0\n"
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not a transform"),
        (b"1 0 0\n0 1 0\n0 0 1\n", "not a transform"),
        (b"0 " * 16, "not a transform"),
        (b"\x89HDF\r\n\x1a\n cut short", "not a transform"),
        (b"\0\1\2" * 50, "Give an affine"),
        ((itk_text(1) * 2).encode(), "2 separate transforms"),
        (itk_text(500).encode(), "no voxel of it lands"),
    ],
)
def test_useless_transforms_are_refused(content, cause, template, tmp_path):
    (tmp_path / "xfm.mat").write_bytes(content)
    with pytest.raises(dk.InputError, match=cause):
        dk.resample(
            scan_on(centred((5, 5, 5), [2, 2, 2], [0, 0, 0])), template, tmp_path / "xfm.mat"
        )


def test_spline_coefficients_and_the_wrong_direction_are_refused(template, tmp_path):
    scan = scan_on(centred((5, 5, 5), [2, 2, 2], [0, 0, 0]))
    coefficients = nib.Nifti1Image(np.zeros((4, 4, 4, 3), np.float32), np.eye(4))
    coefficients.header["intent_code"] = 2007
    nib.save(coefficients, tmp_path / "coef.nii.gz")
    with pytest.raises(dk.InputError, match="fnirtfileutils"):
        dk.resample(scan, template, tmp_path / "coef.nii.gz")
    backward = tmp_path / "sub-01_from-MNI152NLin2009cAsym_to-ACPC_mode-image_xfm.txt"
    backward.write_text(itk_text(1))
    with pytest.raises(dk.InputError, match="from acpc to mni152"):
        dk.resample(scan, template, backward)
    forward = tmp_path / "forward.txt"
    forward.write_text(itk_text(-1))
    one, other = (dk.resample(scan, template, name).mk for name in (f"[{backward},1]", forward))
    np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize(
    ("scan", "applied", "template", "code"),
    [
        ("space-ACPC", "from-ACPC_to-MNI6", "tpl-MNI6", None),
        ("dwi", "from-dwi_to-T1w", "anatomy", None),
        ("dwi", "from-dwi_to-T1w from-T1w_to-MNI6 from-T1w_to-MNI6_warp", "tpl-MNI6", None),
        ("dwi", "!from-T1w_to-dwi from-T1w_to-Mine", "mni_T1w", None),
        ("space-MNI6", "from-MNI6_to-T1w", "anatomy", None),
        ("dwi", "from-MNI6_to-T1w", "sub-01_desc-preproc_T1w", None),
        ("space-T1w", "from-ses2_to-T1w", "sub-01_T1w", None),
        ("dwi", "from-MNI6_to-T1w_1InverseWarp !from-MNI6_to-T1w", "tpl-MNI6", None),
        ("dwi", "from-MNI6_to-T1w_mode-points", "tpl-MNI6", None),
        ("dwi", "from-T1w_to-MNI6_mode-points", "tpl-MNI6", "transform-runs-backwards"),
        ("dwi", "!from-T1w_to-MNI6", "template", "transform-runs-backwards"),
        ("dwi", "from-Mine_to-T1w", "tpl-Mine", "transform-runs-backwards"),
        ("space-ACPC", "to-ACPC_from-Mine", "mean", "transform-runs-backwards"),
        ("dwi", "from-T1w_to-dwi from-T1w_to-MNI6", "template", "transform-runs-backwards"),
        ("dwi", "from-lowb_to-T1w from-Mine_to-T1w", "mean", "transform-runs-backwards"),
        ("dwi", "from-T1w_to-MNI6 from-dwi_to-T1w", "tpl-MNI6", "transforms-out-of-order"),
    ],
)
def test_names_that_say_a_chain_leads_elsewhere(scan, applied, template, code):
    chain = [(f"sub-01_{name.strip('!')}_xfm.h5", "!" in name) for name in applied.split()[::-1]]
    back = [(file, not inverse) for file, inverse in chain[::-1]]
    for given, to_scan in ((chain, False), (back, True)):
        try:
            check_direction(given, f"/from-a_to-b/sub-01_{scan}.nii", f"{template}.nii.gz", to_scan)
        except dk.InputError as error:
            assert error.findings[0].code == code
        else:
            assert code is None


@pytest.mark.parametrize(
    ("intent", "trailing", "voxels"),
    [(1006, (1, 3), 2), (1006, (3,), 2), (1007, (1, 3), -2), (0, (1, 3), -2), (1007, (3,), None)],
)
def test_a_fields_intent_gives_its_axes(intent, trailing, voxels, tmp_path):
    grid = centred((9, 9, 9), [2, 2, 2], [0, 0, 0])
    scan, template = scan_on(grid), save(tmp_path / "t.nii", np.ones(grid.shape), grid)
    field = nib.Nifti1Image(
        np.zeros(grid.shape + trailing, "f4") + np.float32([4, 4, 0]), grid.affine
    )
    field.header["intent_code"] = intent
    nib.save(field, tmp_path / "field.nii")
    if voxels is None:
        with pytest.raises(dk.InputError, match=r"ANTs'.*FSL's"):
            dk.resample(scan, template, tmp_path / "field.nii")
    else:
        moved = dk.resample(scan, template, tmp_path / "field.nii")
        np.testing.assert_allclose(moved.mk[4, 4], scan.mk[4 + voxels, 4 + voxels], atol=1e-6)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_text_in_any_encoding_under_a_tilde(encoding, template, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    scan = scan_on(grid_of(dk.resample(scan_on(centred((5, 5, 5), 2, [0] * 3)), template)))
    dk.write_store(scan, tmp_path / "fit.zarr")
    for text in (itk_text(1.3), "1 0 0 -1.3\n0 1 0 0\n0 0 1 0\n0 0 0 1\n"):
        (tmp_path / "shift.txt").write_text(text, encoding, newline="\r\n")
        moved = dk.resample(scan, "~/template.nii.gz", "[~/shift.txt,1]")
        np.testing.assert_allclose(moved.mk[:-1], scan.mk[1:], atol=1e-5)
    options = ["--template", "~/template.nii.gz", "--transform", "[~/shift*.txt,1]"]
    files.run("resample", "~/fit.zarr", *options, "--out", "~/out")
    np.testing.assert_allclose(files.load(tmp_path / "out/mk.nii.gz")[:-1], scan.mk[1:], atol=1e-5)


@pytest.mark.parametrize("tool", ["SPM", "NiftyReg"])
def test_other_tools_fields_are_not_taken_for_ants(tool, template, tmp_path):
    grid = centred((9, 9, 9), [2, 2, 2], [0, 0, 0])
    positions = nib.affines.apply_affine(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))
    field = (positions * (tool == "SPM") + 1).astype(np.float32)
    image = nib.Nifti1Image(field[:, :, :, None], grid.affine)
    image.header.set_intent("vector", name="NREG_TRANS" * (tool == "NiftyReg"))
    nib.save(image, tmp_path / "y_T1.nii")
    with pytest.raises(dk.InputError, match=tool):
        dk.resample(scan_on(grid), template, tmp_path / "y_T1.nii")


def test_numbers_that_only_look_like_an_affine_are_refused(template, tmp_path):
    maps = dk.derive_maps(dk.create_dataset(diffusion_tensor=np.array([1e-3] * 3 + [0] * 3)), "md")
    for content, cause in [
        (itk_text(0).replace("AffineTransform", "ComposeScaleSkewVersor3DTransform"), "Versor"),
        ("1 0 0 0\n0 1 0 0\n0 0 1 0\n5 6 7 1\n", "last row"),  # transposed
    ]:
        (tmp_path / "transform.txt").write_text(content)
        with pytest.raises(dk.InputError, match=cause):
            dk.resample(maps, template, tmp_path / "transform.txt")
    numbers = {"ComposeScaleSkewVersor3DTransform_double_3_3": np.eye(4, 3).ravel()}
    savemat(tmp_path / "transform.mat", {**numbers, "fixed": np.zeros(3)}, format="4")
    with pytest.raises(dk.InputError, match="Versor"):
        dk.resample(maps, template, tmp_path / "transform.mat")


@pytest.mark.parametrize("transform", [np.eye(4), 1, [None]])
def test_transforms_that_are_not_files_are_refused(transform, template):
    with pytest.raises(dk.InputError, match="Give their paths"):
        dk.resample(scan_on(centred((5, 5, 5), [2, 2, 2], [0, 0, 0])), template, transform)


def test_workers_are_as_many_as_the_memory_holds():
    template = centred((193, 229, 193), 1, [0, 0, 0])
    given = [Options(RUNNING, {"memory": size, "workers": 8}) for size in ("1GB", "2GB", "9GB")]
    assert [within_memory(running, template).workers for running in given] == [7, 8, 8]
    assert [within_memory(running, template, True).workers for running in given[1:]] == [2, 8]
    with pytest.raises(dk.InputError, match=r"one worker needs 1\.1"):
        within_memory(given[0], template, cohort=True)
