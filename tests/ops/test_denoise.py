import threading
import weakref

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import dkiscale as dk
from dkiscale.base.errors import InputWarning
from dkiscale.dataset import first_pass
from dkiscale.ops.denoise.chain import Chain
from dkiscale.ops.denoise.verb import run_chain
from dkiscale.options.denoisers import DENOISERS, denoising_options
from dkiscale.options.option import Options
from tests.support.denoising import as_scan, brain, rms, with_signal

CHAINS = [
    ("mppca,gibbs,rician", {}),
    ("mppca-strided", {}),
    ("mppca-strided", {"patch_size": 3}),
    ("ica,rician", {"sigma": "background"}),
    ("gibbs,pca", {"sigma": "baselines", "slice_axis": "j"}),
    ("gaussian", {"fwhm": 6}),
]


@pytest.mark.parametrize(("chain", "options"), CHAINS)
def test_chunks_and_workers_change_no_bit(chain, options, monkeypatch):
    monkeypatch.setattr(first_pass, "SAMPLE_SIZE", 400)  # so that the sample is not every voxel
    scan = brain((14, 15, 9))
    scan.dwi.values[6, 7, 4, 20] = scan.dwi.values[7, 7, 5, 3:9] = np.nan
    whole = dk.denoise(scan, chain, **options).compute(scheduler="synchronous")
    for chunks in ({"k": 1}, {"i": (1, 13), "j": 8, "k": (4, 2, 3), "volume": 40}):
        cut = dk.denoise(scan.chunk(chunks), chain, **options)
        xr.testing.assert_identical(cut.compute(num_workers=3), whole)


@pytest.mark.parametrize("method", [name for name in DENOISERS if name != "rician"])
def test_missing_samples_stay_missing_and_hardly_touch_the_rest(method):
    scan = brain()
    signal = scan.dwi.values.copy()
    signal[7, 7, 3, 20], signal[6, 8, 2, 1], signal[:, :, 4, 40] = np.nan, np.inf, np.nan
    signal[0, 0, 0] = np.nan
    known = np.isfinite(signal)
    usual = dk.denoise(scan, method).dwi.values
    result = dk.denoise(with_signal(scan, signal), method).compute()
    np.testing.assert_array_equal(result.dwi.values[~known], signal[~known])
    assert rms((result.dwi.values - usual)[known]) < 0.15 * 50
    assert np.isfinite(result.denoise_residual_by_volume).all()


def test_nothing_is_computed_until_asked():
    def refuse(*_, **__):
        raise AssertionError("computed")

    scan = dk.simulate("brain", (14, 15, 9), snr=20)[["dwi", "mask"]]
    with dask.config.set(scheduler=refuse):
        for chain, options in CHAINS:
            dk.derive_maps(dk.fit(dk.denoise(scan, chain, **options), "wls"))


@pytest.mark.parametrize("method", ["ica", "mppca-strided", "mppca-strided,gibbs,rician"])
def test_few_chunks_are_in_memory_at_once(method, tmp_path):
    alive, most, lock = set(), [0], threading.Lock()

    def read(block_id):
        block = np.random.default_rng(block_id).random((9, 9, 4, 12), np.float32)
        with lock:
            alive.add(token := object())
            weakref.finalize(block, alive.discard, token)
            most[0] = max(most[0], len(alive))
        return block

    chunks = ((9,), (9,), (4,) * 60, (12,))
    signal = da.map_blocks(read, chunks=chunks, meta=np.empty((0,) * 4, np.float32))
    scan = as_scan(np.ones(signal.shape, np.float32), chunk_size=4 * 9 * 9 * 4 * 64)
    chain = Chain.of(Options(denoising_options(), {"denoise": method}))
    with dask.config.set(scheduler="synchronous"):
        denoised = run_chain(with_signal(scan, signal), chain, None, now=True)
        dk.write_store(denoised, tmp_path / "out.zarr")
    assert 0 < most[0] <= 20  # of 60


def test_steps_run_in_the_order_given_and_are_recorded():
    scan = brain()
    chained = dk.denoise(scan, ["pca", "gibbs"]).compute()
    first = dk.denoise(scan, "pca").compute()
    second = dk.denoise(first, "gibbs")
    assert chained.dwi.equals(second.dwi)
    assert not chained.dwi.equals(dk.denoise(scan, "gibbs,pca").dwi)
    for result in (chained, second):
        assert result.attrs["options"]["denoise"] == ["pca", "gibbs"]

    removed = (scan.dwi - first.dwi).values[scan.mask.values] ** 2
    image = chained.denoise_residual.values[scan.mask.values]
    np.testing.assert_allclose(image**2, removed.mean(axis=1), rtol=1e-4)
    np.testing.assert_allclose(
        chained.denoise_residual_by_volume**2, removed.mean(axis=0), rtol=1e-4
    )


@pytest.mark.parametrize(
    "chain", ["gibbs,mppca", "gaussian,gibbs", "mppca,ica", "gibbs,gibbs", "mppca,rician,gibbs"]
)
def test_an_unsound_order_is_warned_of_and_recorded(chain):
    *_, earlier, later = chain.split(",")
    with pytest.warns(InputWarning, match=f"{later} after {earlier} is unsound") as caught:
        result = dk.denoise(brain(), chain)
    assert result.attrs["warnings"] == [str(warning.message) for warning in caught]


def test_the_floor_is_corrected_once():
    scan = brain(snr=10)
    denoised, corrected = (dk.denoise(scan, c).compute() for c in ("mppca", "mppca,rician"))

    def kurtosis(data):
        return dk.fit(data, "nlls").kurtosis_tensor

    assert not kurtosis(denoised).equals(kurtosis(denoised.drop_vars("sigma")))
    assert kurtosis(corrected).equals(kurtosis(corrected.drop_vars("sigma")))
    with pytest.raises(dk.InputError, match="corrected already"):
        dk.denoise(corrected, "rician")


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("mpca", {}, "Did you mean mppca"),
        ([], {}, "No denoiser was named"),
        ("mppca", {"patch_size": 4}, "one odd number"),
        ("mppca", {"patch_size": 5.0}, "one odd number"),
        ("mppca", {"patch_size": 1}, "8 to 3375 voxels"),
        ("mppca", {"patch_size": (3, 3, 9)}, "3 x 3 x 9 in an image of 14 x 15 x 7"),
        ("mppca", {"rank": 3}, "--rank applies to ica or pca"),
        ("ica", {"rank": 0}, "at least 1"),
        ("ica", {"rank": 66}, "would remove nothing"),
        ("gaussian", {"fwhm": float("nan")}, "above 0"),
        ("gibbs", {"slice_axis": "z"}, "i, j, k"),
        ("gibbs", {"slice_axis": "i"}, "15 x 7 voxels.*--slice-axis"),
        ("ica,rician", {}, "needs the noise level"),
        ("mppca,rician,rician", {}, "named twice"),
        ("ica", {"sigma": -1}, "at least 0"),
        ("ica", {"sigma": "air"}, "background, baselines, mppca"),
        ("ica", {"sigma": np.ones((3, 3))}, "an image of shape"),
        ("ica", {"sigma": -np.ones((14, 15, 7))}, "negative"),
    ],
)
def test_options_that_cannot_work_are_refused(method, options, message):
    with pytest.raises(dk.InputError, match=message):
        dk.denoise(brain(), method, **options)
