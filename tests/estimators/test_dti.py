import json

import numpy as np
import pytest

import dkiscale as dk
from dkiscale import FitFlag, InputError
from dkiscale.base.errors import InputWarning
from tests.support import cohorts, estimation, files, model

ONE_SHELL = np.minimum(model.BVALS, 1000)


def test_it_is_the_robust_fit_of_seven_unknowns():
    d, w = model.fibres(30)
    signal = model.rician(model.signal(d, 0 * w, ONE_SHELL), 25)
    signal[:, 9] *= 0.3
    result = estimation.fit(signal, "dti", ONE_SHELL)
    assert "kurtosis_tensor" not in result
    assert (result.outliers >= 1).mean() > 0.9
    design = model.design(ONE_SHELL)[:, :7]
    for samples, found in zip(signal, result.diffusion_tensor.values, strict=True):
        logs, weights = np.log(samples), samples**2
        for _ in range(4):
            predicted = design @ estimation.weighted(design, logs, weights)
            errors = np.exp(predicted) * (logs - predicted)
            scale = 1.4826 * np.sqrt(62 / 55) * np.median(abs(errors))
            factors = np.maximum(1e-6, np.exp(-(errors**2) / (8 * scale**2)))
            weights = np.exp(2 * predicted) * np.where(ONE_SHELL > 0, factors, 1)
        expected = estimation.weighted(design, logs, weights)[1:]
        np.testing.assert_allclose(1e3 * found, expected, atol=1e-7)


def test_seven_samples_give_the_tensor_and_its_signal():
    d, w = model.fibres(5)
    bvals, bvecs = ONE_SHELL[1:8], np.vstack([np.zeros(3), model.spiral(6)])
    signal = model.signal(d, 0 * w, bvals, bvecs)
    result = estimation.fit(signal, "dti", bvals, bvecs)
    np.testing.assert_allclose(result.diffusion_tensor, d, atol=1e-12)
    np.testing.assert_allclose(dk.predict(result).dwi.squeeze(), signal, rtol=1e-9)
    maps = dk.derive_maps(result, "l1,l2,l3").squeeze()
    found = np.column_stack([maps.l3, maps.l2, maps.l1])
    np.testing.assert_allclose(found, np.linalg.eigvalsh(model.full(d)), rtol=1e-9)


def test_the_tensor_stays_positive():
    d = np.tile(1e-3 * np.array([1.7, 0.02, 0.02, 0, 0, 0]), (200, 1))
    signal = model.rician(model.signal(d, np.zeros((200, 15)), ONE_SHELL), 60)
    maps = dk.derive_maps(estimation.fit(signal, "dti", ONE_SHELL), "l3,md")
    assert (maps.l3 >= 0.0495 * maps.md).all()
    assert (maps.fit_flags & FitFlag.DIRECTIONAL_DIFFUSIVITY_BOUND > 0).mean() > 0.5


def test_kurtosis_is_refused_and_high_shells_are_warned_of():
    with pytest.warns(InputWarning, match="--max-b"):
        result = estimation.fit(estimation.noisy_fibres(3), "dti")
    with pytest.raises(InputError, match="mk needs kurtosis_tensor"):
        dk.derive_maps(result, "mk")


@pytest.mark.usefixtures("warm")
def test_a_cohorts_outputs_never_say_dki(tmp_path):
    bids, out = cohorts.make_dataset(tmp_path / "bids", 2, bvals=ONE_SHELL), tmp_path / "out"
    cohorts.plain(bids, out, "--estimator", "dti", "--report")
    cohorts.plain(bids, out, "--maps", "l1")
    files.run("run", bids, out, "group")
    names = [path.name for path in out.glob("sub-01/dwi/sub-*")]
    assert "sub-01_model-dti_param-l1_dwimap.nii.gz" in names
    assert all("_model-dti_" in name for name in names)
    assert (out / cohorts.read_tsv(out / "index.tsv")["store"].iloc[0]).exists()
    sidecar = json.loads(next(out.glob("sub-01/dwi/*param-fa*.json")).read_text())
    assert sidecar["Model"]["Description"] == "Diffusion tensor imaging"
    assert "The diffusion tensor was fitted" in next(out.glob("sub-01/dwi/*.html")).read_text()
    assert np.isfinite(dk.open_cohort(out).l1).any()
