"""A private scan's signal and paths reach nobody who could not read them before."""

import gzip
import json
import os
import shutil
import stat

import numpy as np
import pytest

import dkiscale as dk
from dkiscale.io.files.scratch import SCRATCH_PREFIX
from tests.support import files, model
from tests.support.files import run
from tests.support.writers import QUICK, SHAPE, contents

GAUSSIAN = ["--method", "gaussian"]


@pytest.fixture
def scan(inputs, tmp_path):
    before = os.umask(0o022)
    folder = shutil.copytree(inputs / "old", tmp_path / "scan")
    for path in (folder, *folder.rglob("*")):
        path.chmod(0o755 if path.is_dir() else 0o644)
    yield folder / "dwi.nii.gz"
    os.umask(before)


def granted(folder):
    """What any file of a result lets its group and others do."""
    modes = [path.stat().st_mode for path in folder.rglob("[!.]*") if path.is_file()]
    assert modes
    return np.bitwise_or.reduce(modes) & 0o077


def through_a_store(scan, out):
    run("convert", scan, "--out", store := scan.parent.with_name("between.zarr"))
    run("denoise", store, *GAUSSIAN, "--out", out / "d.zarr")


def from_a_store(scan, out):
    run("convert", scan, "--out", store := scan.parent.with_name("between.zarr"))
    dk.write_nifti(dk.denoise(dk.open_store(store), "gaussian").isel(k=[0, 1]), out, "dwi")


def kept_and_added_to(scan, out):
    run("fit", scan, *QUICK, "--keep-dwi", "--out", out)
    run("maps", out, "--maps", "fa", "--out", out)


HOLDERS = {
    "convert": lambda scan, out: run("convert", scan, "--out", out / "d.zarr"),
    "denoise": lambda scan, out: run("denoise", scan, *GAUSSIAN, "--out", out / "d.nii.gz"),
    "write_store": lambda scan, out: dk.write_store(dk.open_dwi(scan), out / "d.zarr"),
    "through a store": through_a_store,
    "from a store": from_a_store,
    "--keep-dwi": kept_and_added_to,
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_signal_is_no_more_readable_than_its_source(scan, tmp_path, holder):
    scan.chmod(0o600)
    HOLDERS[holder](scan, tmp_path / "out")
    assert granted(tmp_path / "out") == 0


@pytest.mark.parametrize(
    ("file", "folder", "expected"),
    [(0o644, 0o755, 0o044), (0o640, 0o755, 0o040), (0o644, 0o700, 0)],
)
def test_whoever_could_read_the_source_can_read_the_copy(scan, tmp_path, file, folder, expected):
    scan.chmod(file)
    scan.parent.chmod(folder)
    HOLDERS["convert"](scan, tmp_path / "out")
    assert granted(tmp_path / "out") == expected


def test_a_private_sidecar_stays_private(scan, tmp_path):
    scan.with_name("dwi.json").write_text('{"PatientName": "Doe"}')
    scan.with_name("dwi.json").chmod(0o600)
    HOLDERS["denoise"](scan, tmp_path / "out")
    assert (tmp_path / "out/d.json").stat().st_mode & 0o077 == 0


def test_scratch_is_private(scan, tmp_path, monkeypatch):
    modes, mkdir = {}, os.mkdir

    def watched(path, *arguments, **options):
        mkdir(path, *arguments, **options)
        if os.path.basename(path).startswith(SCRATCH_PREFIX):
            modes[path] = stat.S_IMODE(os.stat(path).st_mode)

    monkeypatch.setattr(os, "mkdir", watched)
    run("fit", scan, *QUICK, "--out", tmp_path / "out", "--scratch", tmp_path / "shared")
    dk.open_dwi(scan, scratch=tmp_path / "shared")
    assert {path.parent.name for path in modes} >= {"out", "shared"}
    assert set(modes.values()) == {0o700}


def assert_no_paths(content, *folders):
    for key, data in content.items():
        text = gzip.decompress(data) if key.endswith(".gz") else data
        for folder in folders:
            assert str(folder).encode() not in text, key


def test_no_output_names_a_folder(old, inputs):
    assert_no_paths(old, inputs.name, inputs.parent)


def test_nor_do_its_warnings_options_and_sidecars(tmp_path):
    """Each input lies in a folder of its own, and most deserve a warning."""
    home, out = tmp_path / "Jane Doe", tmp_path / "out"
    signal = model.noisy_scan(SHAPE)
    signal[..., 9] = 0
    scan = files.write_scan(home / "scan", signal)
    history = {"EchoTime": 0.08, "command_history": [f"mrconvert '{home}/dicom' dwi.nii.gz"]}
    (home / "scan/dwi.json").write_text(json.dumps(history))
    (home / "dwi.json").write_text("{")
    images = {
        "mask": np.full(SHAPE, 0.7),
        "sigma": np.full(SHAPE, 20.0),
        "grad-dev": np.zeros((*SHAPE, 9)),
        "template": np.ones(SHAPE),
    }
    given = {}
    for name, image in images.items():
        (home / name).mkdir()
        given[name] = [f"--{name}", files.save(home / name / "image.nii", image.astype(np.float32))]
    (home / "transforms").mkdir()
    np.savetxt(home / "transforms/same.txt", np.eye(4))
    extras = [*given["mask"], *given["sigma"], *given["grad-dev"], "--denoise", "rician"]
    run("fit", scan.dwi, *QUICK, *extras, "--report", "--out", out / "fit")
    assert dk.open_store(out / "fit").attrs["warnings"]
    run("denoise", scan.dwi, *GAUSSIAN, "--out", out / "d.nii")
    assert json.loads((out / "d.json").read_text())["EchoTime"] == 0.08
    run("resample", out / "fit", *given["template"], "--out", out / "moved")
    run("export", out / "fit", "--to", "mrtrix", "--out", home / "tensors")
    tensors = ["--dt", home / "tensors/dt.nii.gz", "--from", "mrtrix", *given["mask"]]
    run("maps", *tensors, "--maps", "md", "--out", out / "imported")
    assert_no_paths(contents(out), "Jane Doe", tmp_path)
