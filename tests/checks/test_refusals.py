"""A scan that contradicts its table is refused for that cause, and a sound one is not."""

import json
from functools import cache

import nibabel as nib
import numpy as np
import pytest

import dkiscale as dk
from dkiscale.checks.table.weighting import kurtosis_error
from dkiscale.options.checks import CHECKS
from docs.scripts.sound_scans import KINDS, sound_scan
from tests.support import cohorts, files, model
from tests.support import faulty_scans as faults

pytestmark = pytest.mark.filterwarnings("ignore::dkiscale.base.errors.InputWarning")
TABLE, DIRECTIONS = "signal-contradicts-table", "signal-ignores-directions"
QUICK = ["--estimator", "wls", "--maps", "md"]


@cache
def brain():
    return sound_scan(0, "adult", "spread baselines", 30)


def planted(plant):
    return plant(brain(), np.random.default_rng(0))


def fixed_tissue(snr=30):
    return sound_scan(1, "ex vivo", "two shells", snr, weighting=lambda b: b / 4)


@pytest.mark.parametrize("number", range(len(KINDS)), ids=KINDS)
def test_sound_scans_pass(tmp_path, number):
    assert faults.verdicts(sound_scan(number), tmp_path) == {}


@pytest.mark.parametrize("name", files.REAL_SCANS)
def test_real_scans_pass(tmp_path, name):
    assert faults.verdicts(faults.real_scan(name), tmp_path) == {}


@pytest.mark.parametrize(
    ("plant", "code"),
    [
        (faults.swapped_shells, TABLE),
        (faults.sorted_table, TABLE),
        (faults.last_third_shuffled, DIRECTIONS),
        (faults.stuck_gradient, DIRECTIONS),
        (faults.second_half_negated, DIRECTIONS),
        (faults.all_shuffled, DIRECTIONS),
        (faults.signed_phase, "phase-image"),
        (faults.twelve_bit_phase, "phase-image"),
        (faults.floats_as_integers, "floats-as-integers"),
    ],
)
def test_each_fault_is_refused_for_its_own_cause(tmp_path, plant, code):
    found = faults.verdicts(planted(plant), tmp_path)
    assert list(found) == [code]
    assert f"--accept {code}" in found[code]


def test_a_few_spoilt_volumes_are_left_to_the_fit(tmp_path):
    assert faults.verdicts(planted(faults.spoilt_volumes), tmp_path) == {}


def test_slices_lost_from_many_volumes_are_left_to_the_fit(tmp_path):
    signal, rng = brain().signal.copy(), np.random.default_rng(0)
    for volume in np.flatnonzero(brain().bvals > 100)[::3]:
        signal[:, :, rng.integers(2, 12, 2), volume] *= 0.3
    assert faults.verdicts(brain()._replace(signal=signal), tmp_path) == {}


def test_volumes_are_named_as_exclude_counts_them(tmp_path):
    signal = brain().signal.copy()
    signal[..., [20, 21]] = signal[..., [0, 11]]
    assert (brain().bvals[[0, 11]] < 100).all() and (brain().bvals[[20, 21]] > 900).all()
    scan = brain()._replace(signal=signal)
    with pytest.raises(dk.InputError, match=r"dwi.nii: .* volumes 20-21 .* --exclude 20-21\."):
        faults.opened(scan, tmp_path, exclude="3-5")
    assert faults.verdicts(scan, tmp_path, exclude="20-21") == {}


def test_arrays_are_checked_as_files_are():
    scan = planted(faults.swapped_shells)
    with pytest.raises(dk.InputError, match="must fall as b rises"):
        dk.create_dataset(scan.signal, scan.bvals, scan.bvecs)
    made = dk.create_dataset(scan.signal, scan.bvals, scan.bvecs, accept=TABLE)
    assert made.attrs["options"]["accept"] == [TABLE]


def test_floats_under_a_header_of_shorter_integers(tmp_path):
    dwi, _ = faults.write(brain(), tmp_path)
    header = nib.load(dwi).header.copy()
    header.set_data_dtype(np.int16)
    header.set_data_offset(352)
    with dwi.open("r+b") as file:
        header.write_to(file)
    with pytest.raises(dk.InputError, match=r"int16, .* 4 bytes .* --accept floats-as-integers"):
        dk.open_dwi(dwi)


@pytest.mark.parametrize("dtype", [np.int32, np.float32])
def test_large_numbers_and_real_valued_noise_are_no_fault(tmp_path, dtype):
    water = sound_scan(0, "water", "two shells", 1000)
    noise = np.random.default_rng(0).normal(0, 100, water.signal.shape)
    scan = water._replace(signal=(1e6 * (water.signal + noise)).astype(dtype))
    assert faults.verdicts(scan, tmp_path) == {}


@pytest.mark.parametrize(
    ("weighting", "code", "remedy"),
    [
        (lambda b: b / 5, "too-little-weighting", "needs shells near b = "),
        (lambda b: 900 + b / 10, "shells-too-close", "no series is missing"),
        (lambda b: 5 * b, "b-too-high", "--max-b"),
    ],
)
def test_a_protocol_that_cannot_give_kurtosis(tmp_path, weighting, code, remedy):
    found = faults.verdicts(sound_scan(0, "adult", "two shells", 30, weighting=weighting), tmp_path)
    assert list(found) == [code] and remedy in found[code]


def test_weak_weighting_will_do_if_the_noise_is_low_enough(tmp_path):
    assert faults.verdicts(fixed_tissue(snr=200), tmp_path) == {}


def test_the_predicted_noise_of_kurtosis_is_that_of_a_fit():
    bvals, diffusivity, snr = np.repeat([0.0, 500, 1000], [4, 30, 30]), 1e-3, 200
    logs = -bvals * diffusivity + 0.7 * (bvals * diffusivity) ** 2 / 6
    noisy = model.rician(np.tile(np.exp(logs), (4000, 1)), 1 / snr)
    curve, slope, _ = np.polyfit(bvals, np.log(noisy).T, 2, w=np.exp(logs))
    # The deviation of 4000 draws is known to about 1%.
    assert kurtosis_error(bvals, diffusivity, snr) == pytest.approx(
        np.std(6 * curve / slope**2), rel=0.05
    )


def test_only_kurtosis_is_refused_and_from_a_store_too(tmp_path):
    dwi, mask = faults.write(fixed_tissue(), tmp_path)
    files.run("denoise", dwi, "--method", "gaussian", "--out", tmp_path / "smooth.nii")
    files.run("convert", dwi, "--mask", mask, "--out", store := tmp_path / "scan.zarr")
    fit = ["fit", store, *QUICK, "--out", tmp_path / "out"]
    assert "--accept too-little-weighting" in files.refusal(*fit)
    assert not (tmp_path / "out").exists()
    files.run(*fit, "--accept", "too-little-weighting")
    with pytest.raises(dk.InputError, match="too low to measure kurtosis"):
        dk.fit(dk.open_store(store), "mean-signal")
    assert "msk" in dk.fit(dk.open_store(store), "mean-signal", accept="too-little-weighting")


def test_every_output_records_what_was_accepted(tmp_path):
    dwi, mask = faults.write(planted(faults.swapped_shells), tmp_path)
    fit = ["fit", dwi, "--mask", mask, *QUICK, "--report", "--out", out := tmp_path / "out"]
    assert f"--accept {TABLE}" in files.refusal(*fit, "--accept", "b-too-high")
    assert "must fall as b rises" in files.run(*fit, "--accept", TABLE).stderr
    attrs = dk.open_store(out).attrs
    assert attrs["options"]["accept"] == [TABLE]
    assert TABLE in [finding["code"] for finding in attrs["findings"]]
    assert "although a check found that volumes are too bright" in (out / "report.html").read_text()
    image = nib.load(out / "md.nii.gz")
    assert image.header.extensions[0].get_content() == f"dkiscale --accept {TABLE}".encode()
    inside = brain().mask
    np.testing.assert_array_equal(image.get_fdata()[inside], dk.open_store(out).md.values[inside])


def test_an_unknown_code_is_refused(tmp_path):
    message = files.refusal("fit", "dwi.nii", "--accept", "all", "--out", tmp_path / "out")
    assert "--accept" in message and all(code in message for code in CHECKS)


def test_the_manual_explains_every_code():
    page = (files.ROOT / "docs/methods/checks.md").read_text()
    assert [code for code in CHECKS if f"`{code}`" not in page] == []


def test_check_reads_the_signal_only_when_asked(tmp_path):
    dwi, _ = faults.write(fixed_tissue(), tmp_path)
    before = files.snapshot(tmp_path)
    assert "--signal" in files.run("check", dwi).stdout
    report = json.loads(files.run("check", dwi, "--signal", "--json", expect=2).stdout)
    assert ["--accept too-little-weighting" in text for text in report["problems"]] == [True]
    accepted = files.run("check", dwi, "--signal", "--accept", "too-little-weighting").stdout
    assert "too low to measure kurtosis" in accepted
    assert files.snapshot(tmp_path) == before


def test_a_cohort_accepts_without_refitting_or_remembering(tmp_path, warm):
    for name, scan in (("a", brain()), ("b", planted(faults.swapped_shells))):
        faults.write(scan, tmp_path / name)
    table, out = tmp_path / "scans.tsv", tmp_path / "out"
    table.write_text("scan\tdwi\nsub-a\ta/dwi.nii\nsub-b\tb/dwi.nii\n")
    plan = json.loads(files.run("check", table, "--signal", "--json", expect=2).stdout)
    assert [row["plan"] for row in plan["scans"]] == ["fit", "refuse"]

    command = ["run", table, out, "participant", *QUICK, "--workers", "1"]
    files.run(*command, expect=1)
    assert cohorts.statuses(out) == {"sub-a": "done", "sub-b": "failed"}
    first = cohorts.times_of(out)
    files.run(*command, "--accept", TABLE)
    both = cohorts.times_of(out)
    assert first.items() < both.items()
    sidecars = [next(out.glob(f"sub-{n}/dwi/*param-md*.json")).read_text() for n in "ab"]
    assert [TABLE in text for text in sidecars] == [False, True]
    files.run(*command)
    assert cohorts.times_of(out) == both
    files.run(*command, "--overwrite", expect=1)


def without_top_shell(scan, share):
    """Part of the image has lost its highest shell."""
    signal = scan.signal.copy()
    edge = np.searchsorted(np.cumsum(scan.tissue.sum(axis=(1, 2))), share * scan.tissue.sum())
    signal[:edge, ..., scan.bvals > 1500] = np.nan
    return scan._replace(signal=signal)


def test_many_unfitted_voxels_are_refused(tmp_path):
    dwi, mask = faults.write(without_top_shell(brain(), 0.25), tmp_path)
    fit = ["fit", dwi, "--mask", mask, *QUICK, "--out", tmp_path / "out"]
    message = files.refusal(*fit)
    assert "could not be fitted" in message and "only 40 usable samples of 88" in message
    assert "--accept many-unfitted" in message and not (tmp_path / "out").exists()
    files.run(*fit, "--accept", "many-unfitted")


def test_a_few_unfitted_voxels_and_empty_ones_are_not(tmp_path):
    scan = without_top_shell(sound_scan(0, "skull-stripped", "spread baselines", 30), 0.08)
    fitted = dk.fit(faults.opened(scan._replace(mask=np.ones_like(scan.tissue)), tmp_path), "wls")
    dk.write_store(fitted, tmp_path / "scan.zarr")
    dk.write_nifti(fitted, tmp_path / "maps")
    assert np.mean(np.isnan(dk.open_store(tmp_path / "scan.zarr").s0.values)) > 0.5


def test_fits_that_ran_away_do_not_count(tmp_path):
    fitted = dk.fit(faults.opened(without_top_shell(brain(), 0.25), tmp_path), "wls").compute()
    with pytest.raises(dk.InputError, match="many-unfitted"):
        dk.write_store(fitted, tmp_path / "scan.zarr")
    fitted.fit_flags.values[np.isnan(fitted.s0.values)] |= np.uint16(dk.FitFlag.NOT_CONVERGED)
    dk.write_store(fitted, tmp_path / "scan.zarr")
    assert "s0" in dk.open_store(tmp_path / "scan.zarr")
