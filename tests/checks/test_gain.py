"""Steps and drift, and series that no factor mends. The truth is what was planted."""

import functools

import numpy as np
import pytest

import dkiscale as dk
from docs.scripts.sound_scans import KINDS, PROTOCOLS, sound_scan
from tests.support import files, inputs, planting

# An error of 0.3% between shells moves MK by 0.01.
CLOSE = 0.003


@functools.cache
def adult(protocol="spread baselines"):
    return sound_scan(0, "adult", protocol, 30)


@functools.cache
def mdt():
    return planting.real_scan("mdt-b1k-b2k")


def gain_of(scan, signal):
    return dk.create_dataset(signal, scan.bvals, scan.bvecs).gain.values


def assert_found(scan, planted):
    found = gain_of(scan, scan.signal * planted.astype("f4"))
    np.testing.assert_allclose(found, planted / planted[scan.bvals <= 100].mean(), 0.004)


def codes_of(folder, scan, signal, **options):
    with pytest.raises(dk.InputError) as caught:
        planting.opened(folder, scan, signal, **options)
    assert str(folder / "dwi.nii") in str(caught.value)
    return [finding.code for finding in caught.value.findings]


@pytest.mark.parametrize("number", range(max(len(KINDS), len(PROTOCOLS))))
def test_a_sound_scan_is_left_bit_for_bit(tmp_path, number):
    scan = sound_scan(number)
    opened = planting.opened(tmp_path, scan)
    np.testing.assert_array_equal(opened.dwi, scan.signal)
    np.testing.assert_array_equal(opened.gain, 1)


@pytest.mark.parametrize("protocol", ["two series", "spread baselines", "unequal shells"])
@pytest.mark.parametrize("step", [0.7, 0.97, 1.08])
def test_a_step_is_found(protocol, step):
    scan = adult(protocol)
    first = planting.joints(scan)[len(planting.joints(scan)) // 2]
    assert_found(scan, np.where(np.arange(len(scan.bvals)) >= first, step, 1))


@pytest.mark.parametrize(
    "course",
    [
        lambda t: 1 - 0.02 * t,
        lambda t: 1 + 0.08 * t,
        lambda t: 1 - 0.08 * t**2,
        lambda t: np.select([t < 0.25, t < 0.63], [1, 0.9], 1.05),
        lambda t: np.where(t < 0.57, 1, 0.9),
        lambda t: np.where(t < 0.5, 1, 1.1) * (1 - 0.05 * t),
    ],
    ids=["slow", "fast", "curved", "three series", "between baselines", "step and drift"],
)
def test_the_course_of_the_gain_is_found(course):
    assert_found(adult(), course(np.linspace(0, 1, 88)))


def test_a_cartesian_table_tells_drift_from_a_step():
    grid = adult("Cartesian")
    order = np.r_[0, np.random.default_rng(0).permutation(np.arange(2, len(grid.bvals))), 1]
    scan = grid._replace(signal=grid.signal[..., order], bvals=grid.bvals[order])
    assert_found(scan._replace(bvecs=grid.bvecs[order]), np.linspace(1, 0.94, len(order)))


def test_a_slope_that_the_baselines_deny_is_no_drift():
    scan = adult()
    slope = np.where(scan.bvals > 100, np.linspace(1.03, 0.97, 88), 1).astype("f4")
    np.testing.assert_array_equal(gain_of(scan, scan.signal * slope), 1)


def test_a_lone_baseline_is_an_outlier_if_both_sides_agree(tmp_path):
    scan, signal = adult(), adult().signal.copy()
    signal[..., 33] *= 0.9
    dwi = planting.write(tmp_path, scan, signal)
    opened = inputs.warned(dwi, "volume 33 ", "0.90 times", "left out", dwi=dwi)
    np.testing.assert_array_equal(opened.dwi, np.delete(signal, 33, axis=3))
    assert opened.attrs["options"]["excluded_volumes"] == [33]


def test_a_lone_baseline_that_may_start_a_series_is_refused_unless_its_file_says_so(tmp_path):
    scan = adult("two series")
    signal = planting.later(scan, 33, 0.92)
    assert codes_of(tmp_path, scan, signal, exclude="34,35") == ["lone-baseline"]
    with pytest.warns(UserWarning, match="nothing tells which"):
        gain = planting.opened(tmp_path, scan, signal, exclude="34,35", accept="lone-baseline").gain
    assert gain[-1] / gain[0] == pytest.approx(0.92, abs=CLOSE)
    parts = np.s_[:33], np.s_[35:]
    series = [planting.write(tmp_path / str(n), scan, signal, v) for n, v in enumerate(parts)]
    gain = dk.open_dwi(series).gain.values
    assert gain[-1] / gain[0] == pytest.approx(0.92, abs=CLOSE)


@pytest.mark.parametrize(
    ("name", "change"),
    [("mrtrix-batman", 0.94), ("mrtrix-msmt", 1.027), ("mdt-b1k-b2k", 1), ("cfin-slice", 1)],
)
def test_the_gain_of_real_scans_is_what_an_independent_prototype_finds(name, change):
    gain = files.open_real(name).gain.values
    assert gain[-1] / gain[0] == pytest.approx(change, abs=0.004 * (change != 1))


def test_faults_planted_in_a_real_scan_leave_its_kurtosis(tmp_path):
    scan, side = mdt(), planting.across(mdt(), 0)
    sound = planting.mk_of(planting.opened(tmp_path, scan))
    for signal in planting.later(scan, 36, 0.92), planting.drifting(scan, -0.05):
        found = planting.mk_of(planting.opened(tmp_path, scan, signal))
        assert np.nanmedian(found) == pytest.approx(np.nanmedian(sound), abs=0.01)
    signal = planting.later(scan, 36, 1 + 0.2 * side)
    assert codes_of(tmp_path, scan, signal) == ["series-field-differs"]
    found = planting.mk_of(planting.opened(tmp_path, scan, signal, rescale=True))
    for half in (side < 0, side > 0):
        assert np.nanmedian(found[half]) == pytest.approx(np.nanmedian(sound[half]), abs=0.02)


FAULTS = {
    "series-field-differs": lambda s: planting.later(s, 33, 1 + 0.15 * planting.across(s, 1)),
    "series-contrast-differs": lambda s: planting.other_echo_time(s, 33),
    "series-shifted": lambda s: planting.shifted(s, range(33, 66), (2, 0, 0)),
}


@pytest.mark.parametrize("code", FAULTS)
def test_what_no_factor_mends_is_refused_by_its_own_cause(tmp_path, code):
    scan = adult("two series")
    signal = FAULTS[code](scan)
    assert codes_of(tmp_path, scan, signal) == [code]
    parts = np.s_[:33], np.s_[33:]
    series = [planting.write(tmp_path / str(n), scan, signal, v) for n, v in enumerate(parts)]
    inputs.refused(f"{series[1]}: ", series[0], dwi=series, gain="off")


def test_corrections_depend_on_neither_chunks_nor_route(tmp_path):
    scan = adult("two series")
    signal = FAULTS["series-field-differs"](scan) * np.linspace(1, 0.93, 66, dtype="f4")
    dwi, mask = planting.write(tmp_path, scan, signal), tmp_path / "mask.nii"
    whole = dk.open_dwi(dwi, rescale=True).compute()
    assert np.ptp(whole.gain.values) > 0.02
    assert dk.open_dwi(dwi, rescale=True, chunk_size="100kB").compute().equals(whole)
    options = "--rescale", "--chunk-size", "300kB"
    files.run("convert", dwi, *options, "--out", tmp_path / "dwi.zarr")
    np.testing.assert_array_equal(dk.open_store(tmp_path / "dwi.zarr").dwi, whole.dwi)
    files.run("fit", dwi, *options, "--mask", mask, "--estimator", "wls", "--out", tmp_path / "out")
    found = dk.open_store(tmp_path / "out").mk.values
    np.testing.assert_array_equal(found[scan.tissue], planting.mk_of(whole)[scan.tissue])


@pytest.fixture
def stepped(tmp_path):
    return planting.write(tmp_path, adult(), planting.later(adult(), 44, 0.9))


def fitted(source, *options):
    out = source.with_name("out")
    files.run("fit", source, *options, "--estimator", "wls", "--overwrite", "--out", out)
    return dk.open_store(out).compute()


def test_a_store_is_corrected_once_and_keeps_its_choice(stepped):
    direct, raw = fitted(stepped), fitted(stepped, "--gain", "off")
    assert direct.gain[-1] / direct.gain[0] == pytest.approx(0.9, abs=CLOSE)
    assert (raw.gain == 1).all() and raw.mk.median() < direct.mk.median() - 0.1
    on, off = (stepped.with_name(name) for name in ("on.zarr", "off.zarr"))
    files.run("convert", stepped, "--out", on)
    files.run("convert", stepped, "--gain", "off", "--out", off)
    tissue = adult().tissue
    for expected, *source in (direct, on), (raw, off), (direct, off, "--gain", "auto"):
        found = fitted(*source)
        np.testing.assert_array_equal(found.gain, expected.gain)
        np.testing.assert_array_equal(found.mk.values[tissue], expected.mk.values[tissue])
    assert "already" in files.refusal("fit", on, "--gain", "off", "--out", on.with_name("no"))


def test_a_denoised_image_is_corrected_already(stepped):
    clean = stepped.with_name("clean.nii")
    files.run("denoise", stepped, "--out", clean)
    scan, tissue = dk.open_dwi(clean), adult().tissue
    np.testing.assert_array_equal(scan.gain, 1)
    levels = scan.dwi.values[tissue][:, adult().bvals <= 100].mean(axis=0)
    np.testing.assert_allclose(levels, levels.mean(), CLOSE)


@pytest.mark.filterwarnings("ignore:.*the baselines differ by")
def test_a_lazy_array_is_read_only_on_request(stepped):
    raw = dk.open_dwi(stepped, gain="off")
    table = raw.bval.values, np.column_stack([raw.gx, raw.gy, raw.gz])
    assert "gain" not in dk.create_dataset(raw.dwi.data, *table).coords
    asked = dk.create_dataset(raw.dwi.data, *table, gain="auto")
    np.testing.assert_array_equal(asked.dwi, dk.open_dwi(stepped).dwi)
    np.testing.assert_array_equal(
        dk.create_dataset(raw.dwi.values, *table, gain="off").dwi, raw.dwi
    )


def test_the_page_draws_the_gain_and_the_methods_name_it(stepped):
    gain, page = fitted(stepped).gain.values, stepped.with_name("page.html")
    dk.write_report(stepped.with_name("out"), page)
    inputs.assert_says(page.read_text(), "s gain<", f"of {gain.min():.3f} to {gain.max():.3f}")
