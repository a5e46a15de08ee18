import nibabel as nib
import numpy as np
import pytest

import dkiscale as dk
from tests.support import model
from tests.support.fibres import read_streamlines
from tests.support.files import mrtrix, refusal, run, save, snapshot

AFFINE = nib.affines.from_matvec(model.random_rotations(1, 5)[0] * [-2, 2.2, 2.5], [11, -30, 7])
SHAPE = (18, 16, 4)
FORMATS = ["tck", "trk", "trx"]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "scan.zarr"
    dk.write_store(dk.fit(dk.simulate("crossing", SHAPE, snr=40, affine=AFFINE), "wls"), path)
    return path


def test_every_format_holds_the_same_points_and_values(store, tmp_path):
    trx_files = pytest.importorskip("trx.trx_file_memmap")
    for suffix in FORMATS:  # The long limit makes batches small, and so many.
        options = ["--count", 300, "--sample", "fa,rk,mk", "--max-length", 20000]
        run("track", store, "--out", tmp_path / f"a.{suffix}", *options)
    tck, trk = (nib.streamlines.load(tmp_path / f"a.{suffix}") for suffix in FORMATS[:2])
    trx = trx_files.load(str(tmp_path / "a.trx"))
    sizes = [len(line) for line in tck.streamlines]
    assert len(sizes) == 300
    for other in (trk, trx):
        assert [len(line) for line in other.streamlines] == sizes
        np.testing.assert_allclose(
            other.streamlines.get_data(), tck.streamlines.get_data(), atol=1e-4
        )
    for affine in (trk.header["voxel_to_rasmm"], trx.header["VOXEL_TO_RASMM"]):
        np.testing.assert_allclose(affine, AFFINE, rtol=1e-6)
    assert tuple(trk.header["dimensions"]) == tuple(trx.header["DIMENSIONS"]) == SHAPE

    assert "actual count in file: 300" in mrtrix("tckinfo", "-count", tmp_path / "a.tck")
    for name in ("fa", "rk", "mk"):
        values = trk.tractogram.data_per_point[name]
        np.testing.assert_array_equal(trx.data_per_vertex[name].get_data(), values.get_data())
        mrtrix("tsfvalidate", tmp_path / f"a_{name}.tsf", tmp_path / "a.tck")
    mrtrix("tsfinfo", tmp_path / "a_mk.tsf", "-ascii", tmp_path / "mk")
    text = [np.loadtxt(path) for path in sorted(tmp_path.glob("mk*.txt"))]
    np.testing.assert_allclose(np.concatenate(text), values.get_data().ravel(), rtol=1e-5)
    trx.close()


@pytest.mark.parametrize("suffix", FORMATS)
def test_only_the_seed_changes_the_file(store, tmp_path, suffix):
    contents = []
    for options in (["--workers", 1], ["--workers", 3], ["--seed", 1]):
        out = tmp_path / f"a.{suffix}"
        run("track", store, "--out", out, "--count", 9000, "--overwrite", *options)
        contents.append(out.read_bytes())
    assert contents[0] == contents[1] != contents[2]


def test_worker_processes_write_the_same_file(store, tmp_path):
    for cluster in ("threads", "local"):
        options = ["--count", 20000, "--sample", "rk,fa", "--cluster", cluster, "--workers", 2]
        run("track", store, "--out", tmp_path / f"{cluster}.trx", *options)
    assert (tmp_path / "threads.trx").read_bytes() == (tmp_path / "local.trx").read_bytes()


def test_a_short_run_is_the_start_of_a_long_one(store, tmp_path):
    tensors = dk.open_store(store)
    tally = dk.track(tensors, tmp_path / "few.tck", count=200)
    dk.track(tensors, tmp_path / "many.tck", count=500, max_length=30000)
    few, many = (read_streamlines(tmp_path / name) for name in ("few.tck", "many.tck"))
    np.testing.assert_array_equal(np.concatenate(few), np.concatenate(many[:200]))
    assert (tally.streamlines, tally.points) == (200, sum(map(len, few)))


@pytest.mark.parametrize("suffix", FORMATS)
def test_only_our_own_files_are_replaced(store, tmp_path, suffix):
    out = tmp_path / f"a.{suffix}"
    run("track", store, "--out", out, "--count", 5, "--sample", "fa")
    assert "--overwrite" in refusal("track", store, "--out", out)
    run("track", store, "--out", out, "--count", 5, "--overwrite")
    # No values of the old streamlines are left, only the new ones and their receipt.
    assert set(tmp_path.iterdir()) == {out, tmp_path / f".{out.name}.dkiscale"}
    out.write_text("mrtrix tracks\ncommand_history: tckgen dkiscale/peaks.nii\n")
    before = snapshot(tmp_path)
    assert "will not be replaced" in refusal("track", store, "--out", out, "--overwrite")
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("option", ["--seeds", "--include", "--exclude"])
def test_empty_or_misplaced_regions_are_refused(store, tmp_path, option):
    empty = save(tmp_path / "empty.nii", np.zeros(SHAPE, np.uint8), AFFINE)
    shifted = save(tmp_path / "shifted.nii", np.ones(SHAPE, np.uint8))
    for region, cause in ((empty, "is empty"), (shifted, "another grid")):
        message = refusal("track", store, "--out", tmp_path / "new" / "a.tck", option, region)
        assert all(words in message for words in (str(region), cause, option))
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("a.vtk", [], ".tck, .trk, .trx"),
        ("a.tck", ["--seed-fa", 0.99], "nowhere to seed"),
        ("a.trx", ["--seed-fa", 0.99], "nowhere to seed"),
        ("a.tck", ["--step", 0], "above 0"),
        ("a.tck", ["--step", "nan"], "above 0"),
        ("a.tck", ["--step", 1e-9], "Change --step"),
        ("a.tck", ["--step", 300], "Change --step"),
        ("a.tck", ["--count", 0], "at least 1"),
        ("a.tck", ["--max-angle", 120], "at most 90"),
        ("a.tck", ["--min-length", 300], "--max-length"),
        ("a.tck", ["--sample", "mkk"], "Did you mean"),
        ("a.tck", ["--sample", "kurtosis_tensor"], "single numbers"),
        ("a.tck", ["--sample", "../fa"], "plain name of a map"),
        ("a.tck", ["--sample", "leaves"], "dkiscale maps --maps leaves"),
        ("a.trk", ["--sample", "s0,md,ad,rd,fa,mk,ak,rk,mkt,ka,grk"], "at most 10 maps"),
    ],
)
def test_bad_options_are_refused(store, tmp_path, name, options, words):
    assert words in refusal("track", store, "--out", tmp_path / name, *options)
    assert not any(tmp_path.iterdir())


def test_a_store_without_tensors_is_refused(tmp_path):
    dk.write_store(dk.simulate("voxels", 2)[["dwi"]], tmp_path / "dwi.zarr")
    message = refusal("track", tmp_path / "dwi.zarr", "--out", tmp_path / "a.tck")
    assert all(words in message for words in ("dwi.zarr", "diffusion_tensor", "dkiscale fit"))


def test_regions_in_python_must_share_the_grid(store, tmp_path):
    tensors = dk.open_store(store)
    other = dk.simulate("crossing", SHAPE)
    with pytest.raises(dk.InputError, match="another grid"):
        dk.track(tensors, tmp_path / "a.tck", seeds=other.mask)
    with pytest.raises(dk.InputError, match=r"\(18, 16, 4\)"):
        dk.track(tensors, tmp_path / "a.tck", include=np.ones((3, 3, 3)))
    assert dk.track(tensors, tmp_path / "a.tck", seeds=tensors.mask.T, count=3).streamlines == 3


def test_a_url_does_not_become_a_local_folder(store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = snapshot(tmp_path)
    assert dk.track(dk.open_store(store), "memory://bucket/a.tck", count=3).streamlines == 3
    assert snapshot(tmp_path) == before


def test_an_image_is_not_taken_for_a_damaged_store(scan_files, tmp_path):
    assert "an image, not a store" in refusal("track", scan_files.dwi, "--out", tmp_path / "a.tck")


def test_no_values_of_replaced_streamlines_remain_whatever_their_names(store, tmp_path):
    tensors = dk.open_store(store)
    tensors = tensors.assign(my_map=tensors.s0)
    dk.track(tensors, tmp_path / "a[1].tck", count=5, sample="single_fibre,my_map,kfa")
    dk.track(tensors, tmp_path / "a[1]_left.tck", count=5, sample="fa")
    (tmp_path / "a[1]_theirs.tsf").write_text("mrtrix track scalars\n")
    dk.track(tensors, tmp_path / "a[1].tck", count=7, sample="fa", overwrite=True)
    endings = {path.name.removeprefix("a[1]") for path in tmp_path.glob("[!.]*")}
    assert endings == {".tck", "_fa.tsf", "_left.tck", "_left_fa.tsf", "_theirs.tsf"}


def test_refusals_for_imported_tensors_give_a_way_out_that_works(store, tmp_path):
    (dt,) = dk.write_tensors(dk.open_store(store), tmp_path, "fsl")
    run("maps", "--dt", dt, "--from", "fsl", "--out", tmp_path / "maps")
    command = ["track", tmp_path / "maps", "--out", tmp_path / "a.tck", "--count", 5]
    assert "--method tensor" in refusal(*command)
    command += ["--method", "tensor"]
    shifted = save(tmp_path / "shifted.nii", np.ones(SHAPE, np.uint8))
    assert f"-template {dt.name} " in refusal(*command, "--seeds", shifted)
    run(*command)


def test_the_advice_to_resample_a_region_names_an_image(store, tmp_path):
    shifted = save(tmp_path / "shifted.nii", np.ones(SHAPE, np.uint8))
    message = refusal("track", store, "--out", tmp_path / "a.tck", "--seeds", shifted)
    assert "-template fa.nii.gz " in message
