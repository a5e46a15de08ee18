"""Volumes that are not what the table says. The oracle is the same scan, written rightly."""

import dask.array as da
import numpy as np
import pytest

import dkiscale as dk
from tests.support import cohorts, files, inputs, model

B, G = model.BVALS, model.BVECS
CLEAN = model.noisy_scan()
SHAPE, NONE = CLEAN.shape[:3], np.zeros(3)
RANDOM = np.random.default_rng(0)
NOISE = RANDOM.rayleigh(25, SHAPE)
TRACE = np.exp(np.log(CLEAN[..., B == 2000]).mean(axis=-1))
STRAYS = {
    "trace": (TRACE, 2000, NONE, "trace image"),
    "mean": (CLEAN[..., B == 1000].mean(axis=-1), 1000, NONE, "trace image"),
    "noise at b = 0": (NOISE, 0, NONE, "only noise"),
    "real noise": (RANDOM.normal(0, 25, SHAPE), 5, NONE, "only noise"),
    "noise with a direction": (NOISE, 2000, G[40], "only noise"),
    "noise with none": (NOISE, 1000, NONE, "only noise"),
    "noise on its own shell": (NOISE, 300, G[5], "only noise"),
    "noise above every shell": (NOISE, 3000, NONE, "only noise"),
    "directed noise above every shell": (NOISE, 2600, G[5], "only noise"),
    "zeros": (0 * NOISE, 1000, G[5], "nothing but zero"),
}


def with_stray(image, b, vector, signal=CLEAN):
    """As volume 7."""
    signal = np.insert(signal, 7, image, axis=-1)
    return signal, np.insert(B, 7, b), np.insert(G, 7, vector, axis=0)


def mislabelled(volumes):
    return np.where(np.isin(np.arange(len(B)), volumes), 2000, B)


def assert_clean(scan, left_out):
    np.testing.assert_array_equal(scan.dwi, CLEAN)
    np.testing.assert_array_equal(scan.bval, B)
    assert scan.attrs["options"].get("excluded_volumes", []) == left_out


@pytest.mark.parametrize("case", STRAYS)
def test_a_stray_volume_is_left_out_of_files_and_arrays(tmp_path, case):
    *stray, words = STRAYS[case]
    arrays = with_stray(*stray)
    assert_clean(
        inputs.warned(words, "volume 7 ", dwi=files.write_scan(tmp_path, *arrays).dwi), [7]
    )
    with pytest.warns(UserWarning, match=words):
        assert_clean(dk.create_dataset(*arrays), [7])


@pytest.mark.parametrize("volumes", [[1], [0, 1]], ids=["one", "every one"])
def test_baselines_with_no_direction_are_used(tmp_path, volumes):
    dwi = files.write_scan(tmp_path, CLEAN, mislabelled(volumes)).dwi
    assert_clean(inputs.warned("1 (counting", "b = 0", dwi=dwi), [])
    assert "judged by their signal" in files.run("check", dwi).output
    with pytest.warns(UserWarning, match="b = 0"):
        assert_clean(dk.create_dataset(da.from_array(CLEAN), mislabelled(volumes), G), [])


def test_a_table_that_is_assigned_later_is_judged_by_fit():
    scan = dk.create_dataset(CLEAN, B, G)
    with pytest.warns(UserWarning, match="b = 0"):
        fit = dk.fit(scan.assign_coords(bval=("volume", mislabelled([1]))), "mean-signal")
    np.testing.assert_array_equal(fit.msk, dk.fit(scan, "mean-signal").msk)


def test_fit_reads_a_store_whose_record_tells_of_odd_baselines():
    signal, *table = with_stray(NOISE, 0, NONE)
    scan = dk.create_dataset(da.from_array(signal), *table)
    scan.attrs["warnings"].append("dwi.nii.gz: the baselines differ by 3300%")
    with pytest.warns(UserWarning, match="only noise"):
        assert dk.fit(scan).attrs["options"]["excluded_volumes"] == [7]


def test_scaling_by_length_makes_no_baseline_of_a_trace_image(tmp_path):
    dwi = files.write_scan(tmp_path, *with_stray(TRACE, 2000, NONE)).dwi
    assert inputs.warned("trace", dwi=dwi, vector_length="scale").sizes["volume"] == len(B)


def test_an_unclear_volume_is_refused_with_a_way_out(tmp_path):
    dwi = files.write_scan(tmp_path, *with_stray(0.65 * CLEAN[..., 0], 2000, NONE)).dwi
    inputs.refused(dwi, "volume 7 ", "baseline", "trace", "--exclude 7", dwi=dwi, exclude="3")
    assert_clean(dk.open_dwi(dwi, exclude="7"), [7])


def test_joined_series_are_judged_each_at_its_own_gain(tmp_path):
    first = files.write_scan(tmp_path / "a", CLEAN).dwi
    signal, bvals, vectors = with_stray(NOISE, 0, NONE)
    bvals[1] = 2000
    second = files.write_scan(tmp_path / "b", signal / 4, bvals, vectors).dwi
    with pytest.warns(UserWarning):
        scan = dk.open_dwi([first, second], rescale=True)
    inputs.assert_says(" ".join(scan.attrs["warnings"]), "noise in volume 69 ", "for volume 63 ")
    np.testing.assert_array_equal(scan.bval, np.tile(B, 2))
    np.testing.assert_allclose(scan.dwi[..., 62:], CLEAN, rtol=0.01)


def test_every_command_gives_the_clean_result(tmp_path):
    clean = files.write_scan(tmp_path / "clean", CLEAN)
    arrays = with_stray(NOISE, 0, NONE)
    dwi = files.write_scan(tmp_path, *arrays).dwi
    options = ["--mask", clean.mask, "--estimator", "wls", "--maps", "mk", "--chunk-size", "12kB"]
    files.run("convert", dwi, "--out", tmp_path / "new.zarr")
    assert_clean(dk.open_store(tmp_path / "new.zarr"), [7])
    unjudged = dk.create_dataset(da.from_array(arrays[0]), *arrays[1:], affine=files.LAS)
    dk.write_store(unjudged, tmp_path / "old.zarr")
    maps = []
    for number, source in enumerate([clean.dwi, dwi, tmp_path / "old.zarr"]):
        out = tmp_path / f"out{number}"
        files.run("fit", source, "--out", out, "--exclude", "3", *options)
        maps.append(files.load(out / "mk.nii.gz"))
        np.testing.assert_allclose(maps[-1], maps[0], atol=1e-5)
        assert dk.open_store(out).attrs["options"]["excluded_volumes"] == [3, 7][: 1 + (number > 0)]
    for name, source in (("a.nii", clean.dwi), ("b.nii", dwi)):
        files.run("denoise", source, "--method", "gaussian", "--out", tmp_path / name)
    np.testing.assert_array_equal(files.load(tmp_path / "a.nii"), files.load(tmp_path / "b.nii"))


def test_a_cohort_fits_a_scan_with_such_baselines(tmp_path):
    root = cohorts.make_dataset(tmp_path / "bids", 1)
    image = cohorts.add_scan(root, "sub-02", seed=1)
    np.savetxt(str(image).replace("nii.gz", "bval"), mislabelled([1])[None])
    files.run("run", root, tmp_path / "out", "participant", *cohorts.QUICK, "--workers", "1")
    maps = [files.load(cohorts.map_path(tmp_path / "out", f"sub-0{n}", "mk")) for n in (1, 2)]
    np.testing.assert_array_equal(*maps)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", files.REAL_SCANS)
def test_noise_is_found_in_real_scans_and_nothing_else_is(name):
    scan = files.open_real(name)
    assert "excluded_volumes" not in scan.attrs["options"]
    signal = scan.dwi.values
    sigma = np.median(scan.dwi[..., 0].values[scan.mask.values]) / 40
    noise = RANDOM.rayleigh(sigma, (*signal.shape[:3], 3))
    vectors = np.vstack([np.c_[scan.gx, scan.gy, scan.gz], np.zeros((3, 3))])
    made = dk.create_dataset(np.concatenate([signal, noise], -1), [*scan.bval, 0, 0, 0], vectors)
    assert made.attrs["options"]["excluded_volumes"] == [signal.shape[3] + n for n in range(3)]


@pytest.mark.parametrize("snr", [4, 10, 30, 200])
@pytest.mark.parametrize("directions", [6, 30])
@pytest.mark.parametrize("pools", [(3, 3, 3), (2, 0.1, 0.1), (0.2, 0.1, 0.1)], ids=str)
@pytest.mark.parametrize("share", [0.04, 1])
def test_water_aligned_fibres_and_fixed_tissue_raise_no_alarm(snr, directions, pools, share):
    bvals, vectors = inputs.shells([1000, 2000, 3000], directions)
    vectors[2::directions] = 1, 0, 0
    decay = np.exp(-bvals * 1e-3 * (vectors**2 @ pools))
    signal = model.rician((np.arange(1000)[:, None] < 1000 * share) * decay, 1 / snr)
    assert dk.create_dataset(signal, bvals, vectors).sizes["volume"] == len(bvals)


@pytest.mark.filterwarnings("ignore:.*the baselines differ by")
@pytest.mark.parametrize("part", [np.s_[..., 1], np.s_[:5, :, :, 1], np.s_[..., 40]])
def test_dimmed_volumes_are_left_to_the_estimator(part):
    signal = CLEAN.copy()
    signal[part] *= 0.2
    assert dk.create_dataset(signal, B, G).sizes["volume"] == len(B)


def test_trace_images_that_make_up_a_shell_stay():
    signal = np.concatenate([CLEAN[..., B < 2000], TRACE[..., None]], -1)
    scan = dk.create_dataset(signal, [*B[B < 2000], 2000], [*G[B < 2000], NONE])
    assert scan.bval[-1] == 2000
