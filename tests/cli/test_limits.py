"""The real command, under real limits."""

import json
import os
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from tests.support import files, inputs, model
from tests.support.inputs import assert_says

# Sets limits once the libraries are in, since what they reserve differs between machines.
_LIMITED = """
import resource, sys, psutil
import dkiscale.pipeline.jobs.fit
from dkiscale.cli.main import main
for name, room in eval(sys.argv.pop(1)).items():
    process = psutil.Process()
    used = {"AS": process.memory_info().vms, "CPU": sum(process.cpu_times()[:2])}.get(name, 0)
    resource.setrlimit(getattr(resource, "RLIMIT_" + name), (int(used + room),) * 2)
main()
"""


def run_limited(limits, *arguments):
    command = [sys.executable, "-c", _LIMITED, repr(limits), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert "Traceback" not in done.stderr
    return done


def write_header(path, shape):
    header = nib.Nifti1Header()
    header.set_data_dtype(np.uint8)
    header.set_data_shape(shape)
    header.set_sform(files.LAS, 1)
    with path.open("wb") as file:
        header.write_to(file)


@pytest.mark.parametrize("honest", [False, True])
def test_an_enormous_scan_is_refused_in_little_memory_and_time(tmp_path, honest):
    """An honest header has a file to match: a sparse one, a third of the free disk."""
    repeats = -(-shutil.disk_usage(tmp_path).free // (3 * 62 * 10**9))
    bvals, bvecs = np.tile(model.BVALS, repeats), np.tile(model.BVECS, (repeats, 1))
    dwi = inputs.write_clean(tmp_path, bvals, bvecs).dwi
    write_header(dwi, (1000, 1000, 1000, len(bvals)))
    if honest:
        with dwi.open("r+b") as file:
            file.truncate(352 + 10**9 * len(bvals))
    out = tmp_path / "out"
    done = run_limited({"AS": 500_000_000, "CPU": 10}, "fit", dwi, "--out", out, "--workers", 1)
    dwi.unlink()
    assert done.returncode == 2
    assert_says(done.stderr, dwi, *((out, "free", "--scratch") if honest else ("header claims",)))
    assert not out.exists()


@pytest.mark.parametrize("from_store", [False, True], ids=["reading", "writing"])
def test_a_write_that_fails_leaves_earlier_results_and_no_scratch(scan_files, tmp_path, from_store):
    source = tmp_path / "dwi.zarr" if from_store else scan_files.dwi
    files.run("convert", scan_files.dwi, "--out", tmp_path / "dwi.zarr")
    (tmp_path / "scratch").mkdir()
    command = ["fit", source, "--out", tmp_path / "out", "--scratch", tmp_path / "scratch"]
    files.run(*command, "--estimator", "wls")
    before = files.snapshot(tmp_path)
    done = run_limited({"FSIZE": 5000}, *command, "--estimator", "wls", "--overwrite")
    assert done.returncode == 1
    assert "free space" in done.stderr
    assert files.snapshot(tmp_path) == before


@pytest.mark.parametrize("option", ["--out", "--scratch"])
def test_a_place_that_cannot_be_written_is_refused(scan_files, tmp_path, option):
    places = {"--out": tmp_path / "out", option: scan_files.bval / "folder"}
    message = files.refusal(
        "fit", scan_files.dwi, *(word for pair in places.items() for word in pair)
    )
    assert_says(message, places[option], "cannot write there")
    assert not (tmp_path / "out").exists()


def test_a_job_granted_one_core_plans_for_one(scan_files):
    files.need_program("taskset")
    core = str(min(os.sched_getaffinity(0)))
    command = ["taskset", "-c", core, *files.DKISCALE, "check", scan_files.dwi, "--json"]
    done = subprocess.run(command, capture_output=True, check=True)
    assert json.loads(done.stdout)["workers"] == 1
