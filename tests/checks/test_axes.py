"""Directions are written only if the gradient table's axes are the image's."""

import re
import zipfile
from functools import cache

import nibabel as nib
import numpy as np
import pytest

import dkiscale as dk
from docs.scripts.sound_scans import sound_scan
from tests.support import cohorts, files
from tests.support import faulty_scans as faults

pytestmark = pytest.mark.filterwarnings("ignore::dkiscale.base.errors.InputWarning")
NEGATED_Y, CYCLED = np.diag([1, -1, 1]), np.array([[0, 1, 0], [0, 0, -1], [1, 0, 0]])
ACCEPT = ["--accept", "gradient-axes"]


@cache
def brain():
    return sound_scan(9, "adult", "two shells", 40)


def negated():
    return faults.rearranged_axes(brain(), NEGATED_Y)


def table_of(scan):
    return np.c_[scan.gx, scan.gy, scan.gz]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """The output of a plain fit of a scan whose y is negated."""
    folder = tmp_path_factory.mktemp("negated")
    dwi, mask = faults.write(negated(), folder)
    files.run("fit", dwi, "--mask", mask, "--estimator", "wls", "--report", "--out", folder / "out")
    return folder / "out"


@pytest.mark.parametrize("name", ["simulated", "mrtrix-msmt"])
@pytest.mark.parametrize("turn", [NEGATED_Y, np.eye(3)[[1, 0, 2]], CYCLED], ids=["y", "xy", "all"])
def test_the_options_that_are_named_restore_the_table(tmp_path, name, turn):
    scan = brain() if name == "simulated" else faults.real_scan(name)
    wrong = faults.rearranged_axes(scan, turn)
    remedy = faults.verdicts(wrong, tmp_path)["gradient-axes"].split(". ")[0]
    options = dict(re.findall(r"--(flip|swap) ([xyz,]+)", remedy))
    mended = faults.opened(wrong, tmp_path, **options)
    cosines = (table_of(mended) * scan.bvecs).sum(axis=1)[scan.bvals > 100]
    np.testing.assert_allclose(abs(cosines), 1, atol=1e-4)
    assert not any("gradient axes" in text for text in mended.attrs["warnings"])


def test_two_slices_of_a_real_brain_are_enough(tmp_path):
    wrong = faults.rearranged_axes(faults.real_scan("mdt-b1k-b2k"), NEGATED_Y)
    assert faults.verdicts(wrong, tmp_path)["gradient-axes"].startswith(
        "Read the scan with --flip y"
    )


def test_a_needless_flip_is_named(tmp_path):
    assert "neither --flip" in faults.verdicts(brain(), tmp_path, flip="x")["gradient-axes"]


def test_chunks_do_not_change_the_verdict(tmp_path):
    one, other = (faults.opened(negated(), tmp_path, chunk_size=n).attrs for n in (90_000, 10**9))
    assert one["warnings"] == other["warnings"] != [] and one["tissue"] == other["tissue"]


@pytest.mark.parametrize(
    ("swap", "order"), [("xy", [1, 0, 2]), ("z,x", [2, 1, 0]), ("yz,xy", [2, 0, 1])]
)
def test_swap_comes_after_flip(tmp_path, swap, order):
    paths = files.write_scan(tmp_path, files.model.noisy_scan())
    given = dk.open_dwi(paths.dwi, flip="x", swap=swap)
    np.savetxt(paths.bvec, (np.loadtxt(paths.bvec) * [[-1], [1], [1]])[order])
    np.testing.assert_allclose(table_of(given), table_of(dk.open_dwi(paths.dwi)), atol=1e-12)
    with pytest.raises(dk.InputError, match="--swap x: Give two axes"):
        dk.open_dwi(paths.dwi, swap="x")


def test_the_store_and_the_page_record_it(fitted):
    assert "--flip y" in " ".join(dk.open_store(fitted).attrs["warnings"])
    assert "--flip y" in (fitted / "report.html").read_text()


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (["maps", "--maps", "v1"], "made"),
        (["maps", "--maps", "color-fa"], "made"),
        (["peaks"], "peaks.nii.gz"),
        (["export", "--to", "mrtrix"], "made"),
    ],
)
def test_commands_that_write_directions_refuse(fitted, tmp_path, command, name):
    command = [*command, fitted, "--out", tmp_path / name]
    message = files.refusal(*command)
    assert "--flip y" in message and " ".join(ACCEPT) in message
    assert not list(tmp_path.iterdir())
    files.run(*command, *ACCEPT)
    for image in tmp_path.rglob("*.nii.gz"):
        assert b"gradient-axes" in nib.load(image).header.extensions[0].get_content()


@pytest.mark.parametrize("suffix", ["tck", "trk", "trx"])
def test_tracks_refuse_and_record(fitted, tmp_path, suffix):
    path = tmp_path / f"tracks.{suffix}"
    command = ["track", fitted, "--method", "tensor", "--count", 5, "--out", path]
    assert "--flip y" in files.refusal(*command)
    files.run(*command, *ACCEPT)
    assert b"dkiscale_accept: gradient-axes" in path.read_bytes()
    if suffix == "trx":
        assert zipfile.ZipFile(path).testzip() is None
    else:
        assert len(nib.streamlines.load(path).streamlines) == 5


def test_fit_refuses_before_it_fits(fitted, tmp_path):
    command = ["fit", fitted.parent / "dwi.nii", "--estimator", "wls", "--maps", "v1"]
    assert "--flip y" in files.refusal(*command, "--out", tmp_path / "out")
    files.run(*command, "--flip", "y", "--out", tmp_path / "out")


def test_python_refuses_directions_alone(fitted, tmp_path):
    maps = dk.derive_maps(dk.open_store(fitted), ["fa", "v1"])
    dk.write_nifti(maps, tmp_path / "scalars", "fa")
    dk.write_store(maps, tmp_path / "scan.zarr")
    for dataset, name in ((maps, "v1"), (maps, "diffusion_tensor"), (dk.find_peaks(maps), "peaks")):
        with pytest.raises(dk.InputError, match="--flip y"):
            dk.write_nifti(dataset, tmp_path / name, name)
    assert dk.write_nifti(maps, tmp_path / "v1", "v1", accept="gradient-axes")[0].exists()


def test_tensors_with_no_record_are_judged_themselves(fitted, tmp_path):
    """As are those of the first release, and of other tools."""
    store = dk.open_store(fitted)
    wrong = store.diffusion_tensor.values
    with pytest.raises(dk.InputError, match="--flip y"):
        made = dk.create_dataset(diffusion_tensor=wrong, affine=brain().affine)
        dk.write_tensors(made, tmp_path, "mrtrix")
    right = dk.create_dataset(diffusion_tensor=wrong * [1, 1, 1, -1, 1, -1], affine=brain().affine)
    assert dk.write_tensors(right, tmp_path, "mrtrix")


def test_a_table_mended_in_python_is_judged_again(tmp_path):
    scan = faults.opened(negated(), tmp_path)
    mended = dk.fit(scan.assign_coords(gy=-scan.gy), "wls")
    assert dk.write_tensors(mended, tmp_path / "out", "fsl")


def test_a_cohort_adds_directions_only_when_accepted(fitted, tmp_path, warm):
    table, out = tmp_path / "scans.tsv", tmp_path / "out"
    table.write_text(f"scan\tdwi\nsub-a\t{fitted.parent / 'dwi.nii'}\n")
    command = ["run", table, out, "participant", "--estimator", "wls", "--workers", "1"]
    files.run(*command, "--maps", "v1", expect=1)
    files.run(*command, "--maps", "md")
    files.run(*command, "--maps", "v1", expect=1)
    assert "--flip y" in (out / "status.tsv").read_text()
    assert not cohorts.map_path(out, "sub-a", "v1").exists()
    files.run(*command, "--maps", "v1", *ACCEPT)
    assert "gradient-axes" in next(out.glob("sub-a/dwi/*param-v1*.json")).read_text()
