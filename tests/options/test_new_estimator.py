"""An estimator needs a declaration and a kernel, and nothing else."""

import importlib
import json
import sys

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import correlate

import dkiscale as dk
from dkiscale.options.estimators import ESTIMATORS
from tests.support import cohorts, files, model

SHAPE = (4, 5, 6)
SMALL_CHUNKS = {"i": 3, "j": 2, "k": 1}
QUICK = ("--maps", "md", "--estimator")
WORDS = "Samples below 0.5 of their volume&#39;s median were left out."


@pytest.fixture(autouse=True)
def declared():
    # A verb's signature lists the options that are declared when it is first used.
    verbs = dk.fit, dk.run_cohort
    names = ("trimmed", "pooled")
    for name in names:
        importlib.import_module(f"tests.support.{name}")
    yield verbs
    for name in names:
        del ESTIMATORS[name], sys.modules[f"tests.support.{name}"]


@pytest.fixture
def paths(tmp_path):
    signal = model.rician(model.signal(*model.fibres(np.prod(SHAPE), 0), model.BVALS), 25, 0)
    return files.write_scan(tmp_path / "scan", signal.reshape(*SHAPE, -1).astype(np.float32))


@pytest.fixture
def scan(paths):
    return dk.open_dwi(paths.dwi, mask=paths.mask).compute()


def test_the_manual_shows_this_very_estimator():
    code = (files.ROOT / "tests/support/trimmed.py").read_text()
    assert f"```python\n{code}```" in (files.ROOT / "docs/developing.md").read_text()


def test_the_commands_offer_it():
    for command in ("fit", "run"):
        text = " ".join(files.run(command, "--help").output.split())
        assert "--cutoff SHARE For trimmed, the share of" in text
        assert "left out. [default: 0.1]" in text
    assert "without the faintest samples" in " ".join(files.run("list").output.split())


def test_the_verb_passes_its_option_and_what_it_learnt(scan):
    fitted = dk.fit(scan, "trimmed", cutoff="0.5").compute()
    median = np.median(scan.dwi.values[scan.mask.values], axis=0)
    faint = scan.dwi.values < 0.5 * median
    np.testing.assert_array_equal(fitted.median_signal, median)
    np.testing.assert_array_equal(fitted.faint, faint.sum(axis=3) * scan.mask.values)
    assert fitted.faint.any()
    by_hand = dk.fit(scan.assign(dwi=scan.dwi.where(~faint)), "wls")
    xr.testing.assert_equal(fitted.kurtosis_tensor, by_hand.kurtosis_tensor)
    assert fitted.options["cutoff"] == 0.5

    again = dk.fit(fitted.assign(dwi=scan.dwi), "wls")
    assert not {"faint", "median_signal", "cutoff"} & {*again.variables, *again.options}


def test_its_option_is_checked(scan):
    with pytest.raises(dk.InputError, match=r"--cutoff 2: Give a number .* at most 1"):
        dk.fit(scan, "trimmed", cutoff=2)
    with pytest.raises(dk.InputError, match="--cutoff applies to trimmed"):
        dk.fit(scan, "wls", cutoff=0.5)


def test_a_reach_brings_the_neighbours_from_other_chunks(scan):
    fitted = dk.fit(scan.chunk(SMALL_CHUNKS), "pooled", radius=2).compute()
    mask, cube = scan.mask.values, np.ones((5, 5, 5, 1))
    counts = correlate(mask[..., None].astype(float), cube, mode="constant")
    sums = correlate(np.where(mask[..., None], scan.dwi, 0).astype(float), cube, mode="constant")
    np.testing.assert_array_equal(fitted.neighbours, counts[..., 0] * mask)
    by_hand = dk.fit(scan.assign(dwi=scan.dwi.copy(data=np.float32(sums / counts))), "wls")
    for name in ("kurtosis_tensor", "slice_residuals"):
        xr.testing.assert_equal(fitted[name], by_hand[name])


@pytest.mark.parametrize(
    ("estimator", "option", "value"), [("trimmed", "cutoff", 0.5), ("pooled", "radius", 1)]
)
def test_the_store_holds_the_same_whatever_the_chunks(
    estimator, option, value, paths, scan, tmp_path
):
    whole = dk.fit(scan, estimator, **{option: value}).compute()
    cut = dk.fit(scan.chunk(SMALL_CHUNKS), estimator, **{option: value})
    xr.testing.assert_identical(cut.compute(), whole)
    given = (*QUICK, estimator, f"--{option}", value, "--chunk-size", "3kB")
    files.run("fit", paths.dwi, "--mask", paths.mask, *given, "--out", tmp_path / "out")
    stored = dk.open_store(tmp_path / "out/scan.zarr")
    assert stored.s0.data.npartitions > 6
    assert stored.options[option] == value
    for name in whole.data_vars:
        np.testing.assert_array_equal(stored[name], whole[name], name)


def test_the_methods_paragraph_tells_of_it(paths, tmp_path):
    given = (*QUICK, "trimmed", "--cutoff", 0.5, "--report")
    files.run("fit", paths.dwi, "--mask", paths.mask, *given, "--out", tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text()
    assert "by weighted least squares without the faintest samples" in page
    assert WORDS in page
    assert "Author et al. year, journal" in page


def test_a_cohort_is_outdated_by_its_option(tmp_path, warm):
    source, out = cohorts.make_dataset(tmp_path / "bids", 1), tmp_path / "out"

    def fitted(*options):
        files.run("run", source, out, "participant", "--workers", 1, *options)
        record = json.loads((out / "records/sub-01.json").read_text())
        sidecar = json.loads(next(out.glob("sub-01/dwi/*param-md*.json")).read_text())
        store = dk.open_store(next(out.glob("sub-01/dwi/*.zarr.zip")))
        assert {"faint", "median_signal"} <= set(store)
        told = (record["options"], sidecar["Model"]["Parameters"], store.options)
        return record["fingerprint"], [options["cutoff"] for options in told]

    first = fitted(*QUICK, "trimmed")
    assert first[1] == [0.1] * 3
    assert "--cutoff" in files.refusal("run", source, out, "participant", "--cutoff", 0.5)
    second = fitted("--cutoff", 0.5, "--overwrite")
    assert second[0] != first[0]
    assert second[1] == [0.5] * 3
    assert fitted() == second
