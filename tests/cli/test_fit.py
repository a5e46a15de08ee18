import os
import signal
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import xarray as xr

import dkiscale as dk
from tests.support import files, model
from tests.support.cluster import background, wait_for
from tests.support.files import refusal, run

DEFAULT_MAPS = ["s0", "md", "ad", "rd", "fa", "mk", "ak", "rk", "mkt", "ka"]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def test_fit_writes_the_maps_that_python_gives(scan_files, out):
    run("fit", scan_files.dwi, "--mask", scan_files.mask, "--out", out)
    names = {f"{name}.nii.gz" for name in [*DEFAULT_MAPS, "flags"]}
    assert set(os.listdir(out)) == {*names, "scan.zarr"}
    maps = dk.derive_maps(dk.fit(dk.open_dwi(scan_files.dwi, mask=scan_files.mask))).compute()
    xr.testing.assert_equal(dk.open_store(out / "scan.zarr").compute(), maps)
    for name in DEFAULT_MAPS:
        np.testing.assert_array_equal(files.load(out / f"{name}.nii.gz")[1:], maps[name][1:])


def test_fit_from_a_store_and_from_a_kept_signal(scan_files, tmp_path):
    run("convert", scan_files.dwi, "--out", tmp_path / "dwi.zarr")
    mask = ("--mask", scan_files.mask)
    run("fit", scan_files.dwi, *mask, "--out", tmp_path / "a", "--keep-dwi")
    run("fit", tmp_path / "dwi.zarr", *mask, "--out", tmp_path / "b")
    run("fit", tmp_path / "a" / "scan.zarr", "--out", tmp_path / "c")
    assert len({(tmp_path / name / "mk.nii.gz").read_bytes() for name in "abc"}) == 1
    assert "--keep-dwi" in refusal("fit", tmp_path / "b" / "scan.zarr", "--out", tmp_path / "d")


def test_a_repeated_option_adds_to_its_list(scan_files, out):
    repeated = "--exclude 3 --exclude 5-6 --flip x --flip z --maps md --maps fa"
    run("fit", scan_files.dwi, "--out", out, *repeated.split())
    options = dk.open_store(out).attrs["options"]
    assert options["excluded_volumes"] == [3, 5, 6]
    assert options["flip"] == "xz"
    assert set(options["maps"]) == {"md", "fa"}


def test_a_fit_does_not_replace_the_signal_that_it_reads(scan_files, out):
    run("convert", scan_files.dwi, "--out", out / "scan.zarr")
    before = files.snapshot(out)
    for source in (out, out / "scan.zarr"):
        assert "--keep-dwi" in refusal("fit", source, "--out", out, "--overwrite")
    assert files.snapshot(out) == before
    run("fit", out, "--out", out, "--overwrite", "--keep-dwi")
    np.testing.assert_array_equal(dk.open_store(out).dwi, files.load(scan_files.dwi))


def test_a_new_mask_replaces_the_record_of_the_stores_own(scan_files, tmp_path):
    first, second, third = (tmp_path / name for name in "abc")
    run("convert", scan_files.dwi, "--mask", "auto", "--out", first)
    run("fit", first, "--mask", scan_files.mask, "--keep-dwi", "--out", second)
    run("fit", second, "--mask", "auto", "--out", third)
    given, made = (dk.open_store(path).attrs for path in (second, third))
    assert given["inputs"]["mask"]["path"] == scan_files.mask.name
    assert made["options"]["mask"] == "auto"
    assert "mask" not in given["options"]
    assert "mask" not in made["inputs"]


def test_what_is_named_in_the_wrong_place_is_told_where_to_go(scan_files, out):
    assert "--bval, --bvec" in refusal("fit", scan_files.dwi, scan_files.bval, "--out", out)
    assert "name the image" in refusal("fit", scan_files.dwi.parent, "--out", out)
    for name in ("dwi.zarr.zip", "dwi.nii.gz"):
        assert "End it in .zarr" in refusal("convert", scan_files.dwi, "--out", out / name)
    run("convert", scan_files.dwi, "--out", out)
    assert "a store, but" in refusal("convert", out, "--out", out.with_name("again"))


@pytest.mark.parametrize("name", files.REAL_SCANS)
def test_real_scans_give_brain_like_values(name, out):
    run("fit", files.shared_data("scans", name, "dwi.nii.gz"), "--out", out)
    maps = dk.open_store(out).compute()
    brain = maps.where(maps.s0 > 0.15 * maps.s0.quantile(0.99))
    assert 0.6e-3 < brain.md.quantile(0.1) < 1.1e-3  # Some are mostly ventricle.
    assert 0.4 < brain.mk.median() < 1.2
    white, grey = brain.where(brain.fa > 0.4), brain.where(brain.fa < 0.2)
    assert white.rk.median() > 1.3 * grey.rk.median()


def test_demo_recovers_its_tissues(out):
    assert str(out / "mk.nii.gz") in run("demo", out).stdout
    maps = dk.open_store(out).compute()
    # White matter is the standard fibre, and grey matter has a kurtosis of 0.66.
    assert maps.md.where(maps.fa > 0.6).median() == pytest.approx(0.82e-3, rel=0.08)
    assert maps.mk.where(maps.fa < 0.15).median() == pytest.approx(0.66, rel=0.15)
    assert "--overwrite" in refusal("demo", out)


def one_shell(paths):
    np.savetxt(paths.bval, np.where(model.BVALS > 0, np.linspace(990, 1010, 62), 0))
    return paths.bval, "only one shell", "two shells"


def wrong_count(paths):
    np.savetxt(paths.bval, np.append(model.BVALS, [0, 0, 0]))
    return paths.bval, "65 b-values", "62 volumes", "--bval"


def missing_table(paths):
    paths.bvec.unlink()
    return paths.dwi, "dwi.bvec", "--bvec"


def missing_image(paths):
    paths.dwi.unlink()
    return paths.dwi, "no such file"


def shifted_mask(paths):
    files.save(paths.mask, files.load(paths.mask), files.LAS + 10 * np.eye(4, k=3))
    return paths.mask, "another grid", "(16.00, -5.00, -4.00)", "(6.00, -5.00, -4.00)", "resample"


def cut_short(paths):
    paths.dwi.write_bytes(paths.dwi.read_bytes()[:-4])
    return paths.dwi, "cut short", "Copy it again"


def altered_byte(paths):
    content = bytearray(paths.dwi.read_bytes())
    content[-500] ^= 4
    paths.dwi.write_bytes(content)
    return paths.dwi, "damaged"


@pytest.mark.parametrize(
    "fault",
    [one_shell, wrong_count, missing_table, missing_image, shifted_mask, cut_short, altered_byte],
)
def test_bad_input_is_refused_and_nothing_is_harmed(scan_files, tmp_path, out, fault):
    command = ("fit", scan_files.dwi, "--mask", scan_files.mask, "--overwrite", "--out")
    run(*command, out)
    expected = fault(scan_files)
    before = files.snapshot(tmp_path)
    for target in (out, tmp_path / "new" / "folder"):
        message = refusal(*command, target)
        assert all(str(part) in message for part in expected), message
    assert files.snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("option", "value", "hint"),
    [
        ("--estimator", "wsl", "wls"),
        ("--maps", "mk,kaa", "ka"),
        ("--integrator", "exakt", "exact"),
        ("--memory", "lots", "500MB"),
        ("--memory", "50MB", "too little"),
        ("--cluster", "nowhere", "tcp://"),
    ],
)
def test_bad_options_are_refused(scan_files, out, option, value, hint):
    assert hint in refusal("fit", scan_files.dwi, "--out", out, option, value)
    assert not out.exists()


def test_overwrite_replaces_our_files_and_no_others(scan_files, out):
    run("fit", scan_files.dwi, "--out", out)
    assert "--overwrite" in refusal("fit", scan_files.dwi, "--out", out)
    (out / "notes.txt").write_text("mine")
    files.save(out / "fa.nii.gz", np.ones((2, 2, 2)))
    assert "fa.nii.gz" in refusal("fit", scan_files.dwi, "--out", out, "--overwrite")
    run("fit", scan_files.dwi, "--out", out, "--overwrite", "--maps", "mk")
    kept = {"notes.txt", "fa.nii.gz"}
    assert set(os.listdir(out)) == {*kept, "mk.nii.gz", "flags.nii.gz", "scan.zarr"}


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_harms_nothing(tmp_path, out, stop):
    # So many chunks that the run is far from its end when the signal comes.
    scan = files.write_scan(tmp_path / "my scan", model.noisy_scan((14, 12, 20)))
    command = ["fit", scan.dwi, "--out", out, "--overwrite"]
    run(*command)
    before = files.snapshot(out)
    # A shell's background job, as the tests may be, hands down an ignored Ctrl-C.
    attend = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with background(
        [*files.DKISCALE, *command, "--chunk-size", "1kB"], preexec_fn=attend
    ) as process:
        wait_for(lambda: list(out.glob(".dkiscale-partial*/new/scan.zarr/mk")))
        process.send_signal(stop)
        assert process.wait() != 0
    after = files.snapshot(out)
    assert {path: after[path] for path in before} == before
    if stop == signal.SIGKILL:  # It could not clear up, so the next run does.
        run(*command)
    assert not list(out.glob(".*"))


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"]])
def test_help_imports_no_numerical_library(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "dkiscale", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & {"numpy", "scipy", "numba", "dask", "xarray", "zarr", "pandas", "nibabel"}


def test_list_names_methods_maps_and_flags():
    # In a new process, where nothing else has declared a map.
    words = subprocess.check_output([*files.DKISCALE, "list"], text=True).split()
    assert {*DEFAULT_MAPS, "grk", "ols", "wls-measured", "exact", "NOT_FITTED"} <= set(words)
