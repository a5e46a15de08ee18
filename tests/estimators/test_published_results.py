"""The experiments of docs/methods/estimator-accuracy.md, against the figures they should give."""

import numpy as np
import pytest

from docs.scripts import estimator_experiments as run
from tests.support import files
from tests.support.estimation import TENSOR_FITS, real_brain


@pytest.mark.parametrize(
    ("estimator", "mean", "deviation", "median_at_15"),
    [
        ("wls-measured", 1.48, 0.13, 1.50),
        ("wls", 1.43, 0.13, 1.43),
        ("ols", 1.37, 0.20, 1.37),
        ("directional-pinv", 1.45, 0.16, 1.45),
    ],
)
def test_zou(estimator, mean, deviation, median_at_15):
    at_20, at_15 = (run.mean_kurtosis(run.zou_scan(snr), estimator) for snr in (20, 15))
    assert at_20.mean() == pytest.approx(mean, abs=0.03)
    assert deviation / 2 < at_20.std() < deviation * 2
    assert np.nanmedian(at_15) == pytest.approx(median_at_15, abs=0.03)


def test_zou_finds_kapp_far_wider():
    mk = run.mean_kurtosis(run.zou_scan(20), "directional-kapp")
    assert np.isnan(mk).mean() < 0.03
    assert np.nanmedian(mk) == pytest.approx(1.21, abs=0.05)
    assert np.nanstd(mk) > 2 * 0.16  # even without the fits that ran away


@pytest.mark.parametrize(
    ("estimator", "expected"),
    [
        ("ols", (0.057, 0.23)),
        ("wls", (0.042, 0.15)),
        ("irls", (0.052, 0.071)),
        ("robust", (0.046, 0.051)),
    ],
)
def test_liu(estimator, expected):
    errors = [np.nanmedian(run.liu_errors(estimator, share)) for share in (0, 0.05)]
    assert errors == pytest.approx(expected, rel=0.15)


def test_kuder():
    assert run.kuder_error("directional-pinv") > 0.7
    assert run.kuder_error("directional-kapp") < 0.15


@pytest.mark.parametrize("name", files.REAL_SCANS)
def test_the_default_leaves_no_black_voxels_and_inflates_no_fa(name):
    plain, default = (run.fitted_maps(real_brain(name), e) for e in ("wls", "constrained"))
    assert max(run.black_voxels(default)) < 0.01
    if name in ("cfin-slice", "mdt-b1k-b2k"):
        assert run.black_voxels(plain).dark > 0.05
    if name != "dipy-small101d":  # It is nearly all white matter.
        for plain_fa, default_fa in run.isotropic_fa(plain, default).values():
            assert default_fa < plain_fa + 0.01


def test_low_baselines_darken_wls_but_not_the_default():
    assert run.dark_share("wls") == pytest.approx(0.45, abs=0.05)
    assert run.dark_share("constrained") < 0.01


def test_alternate_volumes_give_the_same_mk():
    assert run.split_half_difference(real_brain("mdt-b1k-b2k"), "constrained") < 0.3


@pytest.mark.parametrize("tissue", [run.GREY_MATTER, run.FREE_WATER])
def test_the_bounds_do_not_inflate_simulated_fa(tissue):
    scan = run.two_shell_scan(tissue, 15)
    free, held = (run.fitted_maps(scan, e).fa.median() for e in ("robust", "constrained"))
    assert held < free + 0.005


@pytest.mark.parametrize(("gain", "expected"), [(1.0, 1.9), (0.9, 2.3)])
def test_the_bias_in_dense_tracts_is_as_published(gain, expected):
    mk = run.mean_kurtosis(run.two_shell_scan(run.DENSE_TRACT, 15, gain), "constrained")
    assert np.median(mk) == pytest.approx(expected, abs=0.1)


def test_tensors_predict_kurtosis_along_directions_they_never_saw():
    brain = real_brain("cfin-slice").isel(i=slice(None, None, 2), j=slice(None, None, 2))
    errors = run.held_out_errors(brain, TENSOR_FITS)
    medians = {name: np.nanmedian(values) for name, values in errors.items()}
    assert max(medians.values()) < 0.25
    assert medians["constrained"] < 0.16
    assert medians["directional-kapp"] < medians["directional-pinv"]
