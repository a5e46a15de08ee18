import dask.array as da
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.stats import rice

import dkiscale as dk
from dkiscale import FitFlag, InputError
from dkiscale.base.errors import InputWarning
from dkiscale.dataset import first_pass
from dkiscale.math.sphere import spiral
from docs.scripts import bayes_experiments as run
from docs.scripts import estimator_experiments as simulated
from tests.support import cohorts, estimation, files, model

BAYES = run.ours("bayes")


def slab(signal, bvals=model.BVALS, bvecs=model.BVECS):
    return dk.create_dataset(signal.reshape(20, -1, 1, len(bvals)), bvals, bvecs)


def term(result, name):
    return float(result.prior.sel(prior_term=name))


def test_with_no_scatter_it_is_the_least_squares_fit_of_the_rician_mean():
    """One voxel has only the weak prior. Its samples are the Rician means, with no scatter."""
    d, w = model.mixture([0.5, 0.5], [(0.9, 0.6, 0.7), (2.6, 2.0, 2.2)])
    signal = rice.mean(model.signal(d, w) / 40, scale=40)
    result = estimation.fit(signal[None], "bayes", sigma=40.0)
    expected = least_squares(
        lambda x: rice.mean(np.exp(model.design() @ x) / 40, scale=40) - signal,
        np.linalg.lstsq(model.design(), np.log(signal))[0],
    ).x
    plain = estimation.coefficients(estimation.fit(signal[None], "wls"))
    assert term(result, "voxels") == 0
    assert abs(plain - expected).max() > 0.06
    assert abs(estimation.coefficients(result) - expected).max() < 0.015


def test_noise_free_signal_gives_the_tensors_under_a_learnt_prior():
    d, w = model.fibres(400)
    result = dk.fit(slab(model.signal(d, w).astype(np.float32))).compute()
    assert term(result, "voxels") == 400
    np.testing.assert_allclose(result.diffusion_tensor.values.reshape(-1, 6), d, atol=1e-8)
    np.testing.assert_allclose(result.kurtosis_tensor.values.reshape(-1, 15), w, atol=1e-4)


def test_two_sites_agree_on_a_real_slice():
    sites = run.two_sites(run.inner_slice(estimation.real_brain("mdt-b1k-b2k"), 1))
    assert min(sites.gaps(run.ours("constrained"))["mk"]) > 0.12
    gaps = sites.gaps(BAYES)
    assert max(map(abs, gaps["mk"])) < 0.04
    assert abs(gaps["fa"][0]) < 0.015


@pytest.mark.parametrize("name", files.REAL_SCANS)
def test_real_white_matter_is_not_dark(name):
    assert run.dark_white_matter(BAYES(estimation.real_brain(name))) < 0.006


def test_the_phantoms_fluid_and_grey_matter_come_out_right():
    assert abs(run.phantom_errors(BAYES, 30)["csf"]["md"].mean()) < 0.1
    grey = run.phantom_errors(BAYES, 15)["grey"]
    assert np.sqrt(np.mean(grey["mk"] ** 2)) < 0.14
    assert grey["fa"].mean() < 0.1


@pytest.mark.parametrize(("snr", "gain", "dark"), [(15, 1, 0.01), (15, 0.9, 0.06), (30, 1, 0.01)])
def test_dense_tracts_are_neither_bright_nor_dark(snr, gain, dark):
    mk = BAYES(simulated.two_shell_scan(simulated.DENSE_TRACT, snr, gain))["mk"]
    assert np.median(mk) == pytest.approx(1.76, rel=0.05)
    assert np.mean(mk < 1.76 / 2) < dark


def test_pure_water_has_its_diffusivity_its_noise_and_the_flag():
    result = dk.fit(simulated.two_shell_scan(simulated.FREE_WATER, 30)).compute()
    assert np.median(run.maps_of(result)["md"]) == pytest.approx(3, abs=0.1)
    assert result.noise.median() == pytest.approx(1000 / 30, rel=0.06)
    assert (result.fit_flags & FitFlag.ONLY_NOISE > 0).mean() > 0.85


def test_the_noise_map_follows_noise_that_varies():
    sigma = np.repeat([20.0, 60.0], 400)[:, None]
    result = dk.fit(slab(model.rician(model.signal(*model.fibres(800)), sigma))).compute()
    np.testing.assert_allclose(np.median(result.noise.values.reshape(2, -1), 1), [20, 60], 0.05)
    assert not (result.fit_flags & FitFlag.ONLY_NOISE).any()


def test_the_floor_is_left_out_where_the_scan_has_none():
    clean = run.brain_phantom(None)
    noise = np.random.default_rng(0).normal(0, 1000 / 15, clean.dwi.shape).astype(np.float32)
    real, magnitude = clean.assign(dwi=clean.dwi + noise), run.brain_phantom(15)
    assert term(dk.fit(real), "noise_floor") == 0
    assert term(dk.fit(magnitude), "noise_floor") == 1
    assert term(dk.fit(magnitude, noise_floor="off"), "noise_floor") == 0
    assert term(dk.fit(dk.denoise(magnitude, "pca,rician", sigma=66)), "noise_floor") == 0
    truth = run.maps_of(clean)
    grey = (truth["fa"] < 0.1) & (truth["md"] < 1)
    auto, forced = (run.ours("bayes", noise_floor=floor)(real) for floor in ("auto", "on"))
    assert abs(np.mean((auto["mk"] - truth["mk"])[grey])) < 0.03
    assert np.mean((auto["mk"] - forced["mk"])[grey]) > 0.04
    with pytest.raises(InputError, match="--noise-floor applies to bayes"):
        dk.fit(real, "wls", noise_floor="on")


def test_denoising_leaves_the_floor_which_its_sigma_then_sets():
    scan = run.brain_phantom(30)
    fluid = run.maps_of(scan)["md"] > 2.9
    cleaned = dk.denoise(scan, "mppca").compute()
    # MP-PCA's sigma is low in fluid, so part of the floor remains.
    assert np.median(BAYES(cleaned)["md"][fluid]) < 3.3
    assert np.median(BAYES(cleaned.drop_vars("sigma"))["md"][fluid]) > 3.5


def test_ex_vivo_gives_the_same_kurtosis():
    scan = run.brain_phantom(20)
    living, fixed = BAYES(scan), BAYES(scan.assign_coords(bval=5 * scan.bval))
    np.testing.assert_allclose(fixed["mk"], living["mk"], atol=1e-4)
    np.testing.assert_allclose(5 * fixed["md"], living["md"], rtol=1e-4)


def test_background_does_not_spoil_a_scan_without_a_mask():
    scan = run.brain_phantom(20)
    unmasked = dk.fit(scan.drop_vars("mask")).assign(mask=scan.mask)
    assert np.percentile(abs(run.maps_of(unmasked)["mk"] - BAYES(scan)["mk"]), 95) < 0.03


@pytest.mark.parametrize("factors", [(0.2, 0.6), (1.5, 3)])
def test_outliers_do_no_more_harm_than_to_constrained(factors):
    random, clean = np.random.default_rng(0), model.signal(*model.fibres(600))
    hit = (random.random(clean.shape) < 0.05) & (model.BVALS > 0)
    scan = slab(model.rician(np.where(hit, random.uniform(*factors, hit.shape), 1) * clean, 25))
    errors = [np.median(abs(run.ours(n)(scan)["mk"] - 1.48)) for n in ("bayes", "constrained")]
    assert errors[0] < errors[1]
    assert dk.fit(scan).outliers.sum() == pytest.approx(hit.sum(), rel=0.2)


def test_a_lesion_of_one_voxel_keeps_most_of_its_contrast():
    d, w = (np.tile(tensor, (40, 40, 1)) for tensor in (model.FIBRE_D, model.FIBRE_W))
    ill = np.zeros((40, 40), bool)
    ill[::3, ::3] = True
    d[ill], w[ill] = 0.6 * d[ill], 1.5 * w[ill]
    signal = model.rician(model.signal(d, w), 50)[:, :, None]
    found = BAYES(dk.create_dataset(signal, model.BVALS, model.BVECS))
    for name, change in (("md", -0.4 * 0.8417), ("mk", 0.5 * 1.48)):
        contrast = found[name][ill.ravel()].mean() - found[name][~ill.ravel()].mean()
        assert 0.8 < contrast / change < 1.15


def test_the_bounds_hold_in_every_direction():
    found = estimation.coefficients(estimation.fit(estimation.noisy_fibres(300, 120), "bayes"))
    d, v, md = (found @ rows.T for rows in estimation.sphere_rows(2000))
    assert min(v.min(), (3 * d - v).min(), (d - 0.05 * md[:, None]).min()) > -1e-3


def test_chunks_and_the_time_of_the_first_pass_change_no_bit(tmp_path, monkeypatch):
    monkeypatch.setattr(first_pass, "_PATCH_VOXELS", 200)  # so that the sample is not every voxel
    paths = files.write_scan(tmp_path, model.noisy_scan((14, 13, 9), 15))
    scan = dk.open_dwi(paths.dwi, mask=paths.mask)
    whole = dk.fit(scan.compute()).compute()
    assert 100 < term(whole, "voxels") < 300
    assert whole.identical(dk.fit(scan.chunk(i=5, j=4, k=2)).compute())
    files.run("fit", paths.dwi, "--mask", paths.mask, "--out", tmp_path / "out")
    stored = dk.open_store(tmp_path / "out")
    for name in ("kurtosis_tensor", "noise", "prior", "slice_residuals"):
        np.testing.assert_array_equal(stored[name], whole[name])


def test_a_large_lazy_scan_has_only_a_few_slices_read_at_once(monkeypatch):
    chunk, read = model.noisy_scan((30, 30, 1)), []

    def slice_of(block_id):
        read.append(block_id[2])
        return chunk

    chunks = (30,), (30,), (1,) * 40, (62,)
    signal = da.map_blocks(slice_of, chunks=chunks, meta=chunk[:0, :0, :0, :0])
    scan = dk.create_dataset(signal, model.BVALS, model.BVECS).chunk()
    scan = scan.assign(dwi=scan.dwi.copy(data=signal))
    dk.fit(scan)
    assert not read
    monkeypatch.setattr(first_pass, "_MOST_HELD_BYTES", 0)
    assert term(dk.fit(scan), "voxels") > 1400
    assert len(read) == 4


@pytest.fixture(scope="module")
def long_protocol():
    return run.ours("constrained")(run.brain_phantom(None, "exact", **run.short_table(spiral(30))))


@pytest.mark.parametrize("protocol", ["6, between the axes", "9, as in 1-9-9"])
def test_short_protocols_give_mean_kurtosis_and_the_noise(protocol, long_protocol):
    scan = run.brain_phantom(30, "exact", **run.short_table(run.SHORT_PROTOCOLS[protocol]))
    whole = long_protocol
    result = dk.fit(scan).compute()
    found, tissue = run.maps_of(result, ("md", "mk")), whole["md"] < 1.2
    for name in found:
        assert abs(np.median((found[name] / whole[name])[tissue]) - 1) < 0.05
    assert result.noise.median() == pytest.approx(1000 / 30, rel=0.1)


def test_maps_that_a_short_protocol_cannot_support_are_refused_or_left_out(tmp_path):
    table = run.short_table(run.SHORT_PROTOCOLS["6, icosahedral"])
    signal = model.rician(model.signal(*model.fibres(120), *table.values()), 20).reshape(
        6, 5, 4, -1
    )
    paths = files.write_scan(tmp_path, signal.astype(np.float32), *table.values())
    message = files.refusal("fit", paths.dwi, "--maps", "mk,ka", "--out", tmp_path / "no")
    assert "dwi.bval: The map ka needs 9 directions" in message
    done = files.run("fit", paths.dwi, "--out", tmp_path / "out", "--report")
    assert "too few directions for ak, rk, ka" in done.stderr
    assert {"mk.nii.gz", "rk.nii.gz"} & {p.name for p in (tmp_path / "out").iterdir()} == {
        "mk.nii.gz"
    }
    stored = dk.open_store(tmp_path / "out")
    for verb in (lambda: dk.derive_maps(stored, "rk"), lambda: dk.find_peaks(stored)):
        with pytest.raises(InputError, match="only 6 of the kurtosis tensor's 15"):
            verb()
    with pytest.warns(InputWarning, match="kmin"):
        assert "kmin" not in dk.derive_maps(stored, "all")


@pytest.mark.usefixtures("warm")
def test_a_cohort_keeps_its_estimator_and_is_told_how_to_move(tmp_path):
    bids, out = cohorts.make_dataset(tmp_path / "bids", 1), tmp_path / "out"
    cohorts.plain(bids, out, "--estimator", "constrained")
    before = cohorts.maps_of(out)
    assert "--estimator bayes --overwrite" in cohorts.plain(bids, out).stderr
    assert cohorts.maps_of(out) == before
    cohorts.plain(bids, out, "--estimator", "bayes", "--overwrite")
    assert cohorts.maps_of(out) != before
    assert "--estimator" not in cohorts.plain(bids, out).stderr
