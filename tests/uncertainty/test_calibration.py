"""Small runs of the experiments in docs/scripts/standard_errors.py, with room for their size."""

import pytest

import dkiscale as dk
from docs.scripts import error_experiments as trials
from tests.support.files import open_real

TABLE = trials.PROTOCOLS["2 + 30 + 30"]


@pytest.fixture(scope="module")
def scene():
    return trials.three_tissues(TABLE, 40)


@pytest.mark.parametrize(
    ("estimator", "snr"),
    [
        *[(name, 15) for name in ("bayes", "constrained")],
        *[(name, 50) for name in ("bayes", "robust", "wls", "iwls", "nlls", "mean-signal")],
    ],
)
def test_errors_match_the_scatter_between_scans(scene, estimator, snr):
    ratios, covered = trials.calibration(scene, snr, estimator)
    for (name, tissue), ratio in ratios.items():
        mean = name in ("md", "mk", "mkt", "msd", "msk")
        assert 0.87 < ratio < (1.15 if mean else 1.6), (name, tissue)
    if estimator == "bayes":
        assert min(v for (n, _), v in covered.items() if n in ("md", "fa", "mk", "ka")) > 0.91


def test_halves_of_a_real_scan_agree_within_their_errors():
    shares = trials.halves(open_real("mdt-b1k-b2k").compute(), "bayes")
    assert all(0.93 < share < 0.97 for share in shares.values()), shares


@pytest.mark.parametrize("smoothing", [0, 0.6])
def test_the_error_of_a_region_matches_the_scatter_of_its_mean(smoothing):
    ratios = trials.regions(trials.three_tissues(TABLE, 16, 4), smoothing, "bayes", ["md", "mk"], 6)
    for name in ("md", "mk"):
        assert 0.85 < sum(ratios[name, tissue] for tissue in trials.TISSUES) / 3 < 1.15, ratios


def test_denoising_that_left_no_record_is_noticed_and_smoothing_is_not_mistaken_for_it():
    scan = dk.simulate("brain", (20, 22, 5), snr=20)[["dwi", "mask"]].compute()
    assert trials.with_errors(trials.smoothed(scan), "bayes", "mk").mk_se.median() > 0
    denoised = dk.denoise(scan, "mppca").compute()
    with pytest.raises(dk.InputError, match="denoised by mppca"):
        dk.derive_maps(dk.fit(denoised), "mk-se")
    unrecorded = scan.assign(dwi=denoised.dwi)
    with pytest.raises(dk.InputError, match="--accept may-be-denoised"):
        trials.with_errors(unrecorded, "bayes", "mk")
    accepted = dk.fit(unrecorded, accept="may-be-denoised")
    assert dk.derive_maps(accepted, "mk-se").mk_se.compute().median() > 0
