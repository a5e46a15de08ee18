"""Only what dkiscale wrote, and nobody has changed, is replaced or deleted."""

import gzip
import json
import shutil
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import dkiscale as dk
from dkiscale.pipeline.jobs import demo
from tests.support import files
from tests.support.cluster import background
from tests.support.files import refusal, run, snapshot
from tests.support.writers import QUICK, SHAPE, restore

FIRST_RELEASE = Path(__file__).with_name("first_release")


def names(folder):
    return {path.name.removesuffix(".nii.gz") for path in folder.glob("[!.]*")}


def edit(path):
    """One byte of a file, with its header and its size kept; or a note put in a store."""
    if path.is_dir():
        (path / "notes.txt").write_text("mine")
        return
    zipped = path.suffix == ".gz"
    content = bytearray(gzip.decompress(path.read_bytes()) if zipped else path.read_bytes())
    content[-20] ^= 1
    path.write_bytes(gzip.compress(content) if zipped else content)


def assert_refused(writer, inputs, out, overwrite, words):
    before = snapshot(out.parent)
    with pytest.raises(Exception, match=words) as caught:
        writer.write(inputs, out, overwrite)
    assert isinstance(caught.value, dk.InputError) or caught.value.exit_code == 2
    assert snapshot(out.parent) == before


def test_ours_is_replaced_only_on_request_and_never_once_edited(writer, inputs, old, tmp_path):
    out = restore(tmp_path / "out", old)
    assert_refused(writer, inputs / "new", out, False, "--overwrite")
    edit(out / writer.file)
    assert_refused(writer, inputs / "new", out, True, "will not be replaced")


def test_a_users_file_with_our_name_is_kept(writer, inputs, old, tmp_path):
    """Even one with our header, as a copy of another result's has."""
    content = old.get(writer.file, b"mine")
    out = restore(tmp_path / "out", {writer.file: content})
    assert_refused(writer, inputs / "new", out, True, "will not be replaced")


def test_a_loop_of_links_is_refused(writer, inputs, tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    assert_refused(writer, inputs / "old", tmp_path / "loop", True, "loop")


def test_a_demo_that_is_refused_writes_no_scan(tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "simulate", partial(dk.simulate, shape=(8, 8, 6)))
    (tmp_path / "mk.nii.gz").write_text("mine")
    assert "mk.nii.gz" in refusal("demo", tmp_path, "--overwrite")
    assert snapshot(tmp_path) == {Path("mk.nii.gz"): b"mine"}


@pytest.fixture
def fit(inputs, tmp_path):
    def fit(version, *options):
        run("fit", inputs / version / "dwi.nii.gz", *QUICK, "--out", tmp_path / "out", *options)
        return tmp_path / "out"

    return fit


def test_what_we_made_of_an_old_fit_goes_with_it_unless_edited(fit):
    out = fit("old", "--mask", "auto", "--maps", "ad,rd")
    run("export", out, "--to", "mrtrix", "--out", out)
    run("report", out, "--out", out / "report.html")
    dk.write_nifti(dk.derive_maps(dk.open_store(out), "mk"), out, "mk")
    edit(out / "rd.nii.gz")
    shutil.copy(out / "ad.nii.gz", out / "kfa.nii.gz")
    assert {"dt", "dkt", "mask", "ad", "mk", "report.html"} < names(out)
    assert names(fit("new", "--overwrite")) == {"md", "flags", "scan.zarr", "rd", "kfa"}


def test_our_mask_stays_while_it_is_the_input(fit):
    out = fit("old", "--mask", "auto")
    assert "mask" in names(fit("new", "--mask", out / "mask.nii.gz", "--overwrite"))
    assert "mask" not in names(fit("new", "--overwrite"))


def test_an_export_leaves_no_kurtosis_tensor_of_an_earlier_one(inputs, tmp_path):
    run("export", inputs / "old/fit", "--to", "mrtrix", "--out", tmp_path)
    run("export", inputs / "new/fit", "--to", "fsl", "--out", tmp_path, "--overwrite")
    assert names(tmp_path) == {"dt"}


def test_maps_never_drops_a_kept_signal(fit, inputs):
    out = fit("old", "--keep-dwi")
    run("maps", out, "--out", out, "--maps", "md,fa", "--overwrite")
    assert "holds a signal" in refusal("maps", inputs / "new/fit", "--out", out, "--overwrite")
    signal = files.load(inputs / "old/dwi.nii.gz")
    np.testing.assert_array_equal(dk.open_store(out).dwi, signal)


def test_three_maps_at_once_lose_nothing(inputs, tmp_path):
    out, added = shutil.copytree(inputs / "old/fit", tmp_path / "out"), ("fa", "ad", "rd")
    commands = [[*files.DKISCALE, "maps", out, "--out", out, "--maps", name] for name in added]
    with (
        background(commands[0], stderr=subprocess.DEVNULL) as first,
        background(commands[1], stderr=subprocess.DEVNULL) as second,
        background(commands[2], stderr=subprocess.DEVNULL) as third,
    ):
        assert [process.wait() for process in (first, second, third)] == [0, 0, 0]
    store = dk.open_store(out)
    assert set(store.attrs["options"]["maps"]) == {"md", *added} < set(store)
    run("maps", inputs / "new/fit", "--out", out, "--maps", "md", "--overwrite")
    assert names(out) == {"md", "flags", "scan.zarr"}


@pytest.fixture
def released(tmp_path):
    """From `dkiscale fit --estimator wls --maps md,fa,mk --mask auto` of the first release."""
    shutil.unpack_archive(FIRST_RELEASE / "fit.tar.xz", tmp_path / "out", filter="data")
    edit(tmp_path / "out/mk.nii.gz")
    return tmp_path / "out"


def test_a_fit_of_the_first_release_is_replaced(released, fit):
    assert names(fit("new", "--overwrite")) == {"md", "flags", "scan.zarr", "mk"}
    assert dk.open_store(released).md.shape == SHAPE


def test_a_fit_of_the_first_release_is_added_to(released, fit):
    assert "Already in" in run("maps", released, "--out", released, "--maps", "md,ad").stdout
    assert {"md", "fa", "mk", "ad"} < set(dk.open_store(released))
    assert b"Jane Doe" not in (released / "scan.zarr/zarr.json").read_bytes()
    assert "not be replaced" in refusal("maps", released, "--out", released, "--overwrite")
    assert names(fit("new", "--overwrite")) == {"md", "flags", "scan.zarr", "mk"}


@pytest.mark.parametrize("name", ["scan.zarr", "other.zarr"])
def test_a_store_of_the_first_release_does_not_take_its_source_along(inputs, tmp_path, name):
    dk.write_nifti(dk.open_dwi(inputs / "old/dwi.nii.gz"), tmp_path, "dwi")
    run("convert", inputs / "old/dwi.nii.gz", "--out", tmp_path / name)
    root = json.loads((tmp_path / name / "zarr.json").read_text())
    del root["attributes"]["dkiscale_files"]
    (tmp_path / name / "zarr.json").write_text(json.dumps(root))
    run("convert", inputs / "new/dwi.nii.gz", "--out", tmp_path / name, "--overwrite")
    assert names(tmp_path) == {"dwi", name}
