import itertools

import numpy as np
import pytest

import dkiscale as dk
from dkiscale.denoisers.mppca import default_patch
from tests.support import files
from tests.support.denoising import as_scan, brain, rms, truncated_svd, with_signal

MODES = ["mppca", "mppca-strided"]


def low_rank(shape, volumes, noise=10.0, rank=3):
    rng = np.random.default_rng(0)
    clean = 100 * rng.random((*shape, rank)) @ (1 + 4 * rng.random((rank, volumes)) ** 3)
    return clean.astype(np.float32), (clean + rng.normal(0, noise, clean.shape)).astype(np.float32)


@pytest.mark.parametrize(
    ("name", "crop", "patch"),
    [
        ("mrtrix-msmt", np.s_[3:12, 3:12, 2:9], (5, 5, 5)),
        ("mrtrix-batman", np.s_[:, :, 8:14], (3, 3, 3)),  # more volumes than patch voxels
        ("cfin-slice", np.s_[38:52, 38:52], (7, 7, 1)),
    ],
)
def test_signal_and_sigma_agree_with_dwidenoise(name, crop, patch, tmp_path):
    signal = files.load(files.shared_data("scans", name, "dwi.nii.gz"))[crop].astype(np.float32)
    paths = [tmp_path / f"{stem}.nii" for stem in ("in", "out", "sigma")]
    files.save(paths[0], signal)
    options = ["-extent", ",".join(map(str, patch)), "-datatype", "float64"]
    files.mrtrix("dwidenoise", *paths[:2], "-noise", paths[2], *options)
    ours = dk.denoise(as_scan(signal), patch_size=patch).compute()
    # Both work in float64, so only the rounding of the float32 results is left.
    np.testing.assert_allclose(ours.sigma, files.load(paths[2]), rtol=1e-6)
    np.testing.assert_allclose(ours.dwi, files.load(paths[1]), atol=1e-6 * signal.max())


@pytest.mark.parametrize("volumes", [20, 70], ids=["few volumes", "more volumes than voxels"])
def test_strided_mode_averages_the_truncated_svds_of_its_patches(volumes):
    _, signal = low_rank((11, 9, 4), volumes)
    sums, sigmas, counts = np.zeros(signal.shape), *np.zeros((2, *signal.shape[:3]))
    for i, j, k in itertools.product([0, 4, 6], [0, 2, 4, 6], [0, 1]):
        box = np.s_[i : i + 5, j : j + 3, k : k + 3]
        patch, sigma, _ = truncated_svd(signal[box].reshape(45, -1).astype(float))
        sums[box] += patch.reshape(5, 3, 3, -1)
        sigmas[box] += sigma
        counts[box] += 1
    ours = dk.denoise(as_scan(signal), "mppca-strided", patch_size=np.array([5, 3, 3])).compute()
    np.testing.assert_allclose(ours.dwi, sums / counts[..., None], rtol=1e-6)
    np.testing.assert_allclose(ours.sigma, sigmas / counts, rtol=1e-6)


def test_strided_mode_has_no_greater_error_on_the_phantom():
    clean, noisy = brain((20, 22, 9), None), brain((20, 22, 9))
    raw, centre, strided = (
        rms((scan.dwi - clean.dwi).values[clean.mask.values])
        for scan in (noisy, *(dk.denoise(noisy, mode) for mode in MODES))
    )
    assert strided <= centre < 0.6 * raw


@pytest.mark.parametrize("mode", MODES)
def test_zero_filled_voxels_and_volumes_do_not_lower_sigma(mode):
    _, signal = low_rank((12, 12, 5), 60)
    scan = as_scan(signal.copy())  # create_dataset would leave the zero volumes out.
    signal[:5] = signal[..., 10:25] = 0
    result = dk.denoise(with_signal(scan, signal), mode).compute()
    assert float(result.sigma[5].median()) == pytest.approx(10, rel=0.07)
    assert result.sigma[:5].isnull().all()
    assert float(result.noise_rank[5].median()) == 3
    np.testing.assert_allclose(result.dwi.values[signal == 0], 0, atol=1e-6)


@pytest.mark.parametrize("mode", MODES)
def test_a_lone_voxel_is_left_alone(mode):
    signal = np.zeros((6, 6, 6, 12), np.float32)
    signal[2, 3, 1] = np.arange(12) + 50
    result = dk.denoise(as_scan(signal), mode).compute()
    np.testing.assert_allclose(result.dwi, signal, rtol=1e-6)
    assert result.sigma.isnull().all()


@pytest.mark.parametrize("mode", MODES)
def test_data_without_noise_survive_even_with_equal_eigenvalues(mode):
    kinds = np.indices((6, 6, 6)).sum(axis=0) % 3  # Every patch of 27 has nine of each.
    signal = (100 * np.eye(3).repeat(4, axis=1)[kinds]).astype(np.float32)
    np.testing.assert_allclose(dk.denoise(as_scan(signal), mode).dwi, signal, atol=1e-4)


@pytest.mark.parametrize("mode", MODES)
def test_a_mask_saves_work_but_changes_no_value_inside_it(mode):
    scan = brain()
    inside = scan.mask.values
    masked, whole = dk.denoise(scan, mode).compute(), dk.denoise(scan[["dwi"]], mode).compute()
    np.testing.assert_array_equal(masked.dwi.values[inside], whole.dwi.values[inside])
    np.testing.assert_array_equal(masked.dwi.values[~inside], scan.dwi.values[~inside])
    assert np.isnan(masked.sigma.values[~inside]).all()


def test_one_slice_gets_wider_patches():
    clean, signal = low_rank((16, 16, 1), 60)
    result = dk.denoise(as_scan(signal))
    assert result.attrs["options"]["patch_size"] == [9, 9, 1]
    assert rms(result.dwi.values - clean) < 0.4 * rms(signal - clean)


def test_units_do_not_matter():
    scan = brain()
    usual = dk.denoise(scan).dwi.values
    for scale in (2.0**-70, 2.0**70):
        scaled = dk.denoise(with_signal(scan, scan.dwi.values * np.float32(scale))).dwi.values
        np.testing.assert_allclose(scaled / scale, usual, rtol=1e-6)


@pytest.mark.parametrize(("volumes", "side"), [(7, 3), (27, 3), (28, 5), (125, 5), (288, 7)])
def test_default_patch_is_that_of_dwidenoise(volumes, side):
    assert default_patch((50, 50, 50), volumes) == (side,) * 3
