import numpy as np
import pytest

import dkiscale as dk
from dkiscale.denoisers.probe import noise_texture
from tests.support.denoising import brain, with_signal

METHODS = ["mppca", "mppca-strided", "ica", "pca", "gaussian", "gibbs"]


def spoilt(scan, scale=1.0):
    """With two huge samples and a huge voxel; and with NaN in their place."""
    huge, missing = (scan.dwi.values * np.float32(scale) for _ in range(2))
    for place, value in [((7, 7, 3, 20), 1e12), ((5, 8, 2, 0), -1e7), ((8, 5, 4), 3e9)]:
        huge[place], missing[place] = value * scale, np.nan
    return with_signal(scan, huge), with_signal(scan, missing)


@pytest.mark.parametrize("method", METHODS)
def test_a_huge_sample_does_no_more_harm_than_a_missing_one(method):
    huge, missing = spoilt(brain(), 1e-7 if method == "gibbs" else 1)
    found = dk.denoise(huge.chunk(i=8, k=3), method).compute()
    expected = dk.denoise(missing, method).compute()
    assert np.isnan(found.dwi).sum() == 2 + found.sizes["volume"]
    for name in expected:
        np.testing.assert_array_equal(found[name], expected[name])


@pytest.mark.parametrize("sigma", ["mppca", "baselines", "background"])
def test_a_noise_level_ignores_huge_samples_and_leaves_them_in_place(sigma):
    huge, missing = spoilt(brain())
    found, expected = (dk.denoise(scan, None, sigma=sigma) for scan in (huge, missing))
    np.testing.assert_array_equal(found.sigma, expected.sigma)
    np.testing.assert_array_equal(found.dwi, huge.dwi)


def test_the_probe_ignores_huge_samples():
    found, expected = (noise_texture(s.dwi.values.T, s.mask.values.T) for s in spoilt(brain()))
    assert found.evenness == expected.evenness > 0.6
