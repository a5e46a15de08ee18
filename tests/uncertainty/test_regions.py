"""The standard error of a region's mean."""

import numpy as np
import pytest
import xarray as xr

import dkiscale as dk
from dkiscale.analysis.roi import noise
from dkiscale.uncertainty.regions import deviations_of_sums
from docs.scripts import error_experiments as trials
from tests.support import files
from tests.uncertainty.test_calibration import TABLE


def scattered_voxels():
    random = np.random.default_rng(0)
    places = np.argwhere(random.random((7, 5, 3)) < 0.6).T + 3
    return places, *random.uniform(0.5, 2, (2, 2, places.shape[1]))


def test_correlated_noise_sums_as_its_covariance_matrix_says():
    places, errors, weights = scattered_voxels()
    correlations = [0.8 ** np.arange(30), np.array([1, 0.4, 0.1]), np.array([1, -0.2])]
    matrix = np.ones((places.shape[1],) * 2)
    for along, axis in zip(correlations, places, strict=True):
        matrix *= np.pad(along, (0, 30))[abs(axis[:, None] - axis)]
    expected = [np.sqrt(row @ matrix @ row) for row in errors * weights]
    found = deviations_of_sums(places, errors, errors, weights, correlations)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_noise_that_is_borrowed_from_neighbours_sums_as_the_borrowing_says():
    places, _, weights = scattered_voxels()
    sources = np.indices((13, 11, 9)).reshape(3, -1)
    di, dj, dk_ = abs(places[:, :, None] - sources[:, None])
    mixing = np.select([di + dj + dk_ == 0, (np.maximum(di, dj) == 1) & (dk_ == 0)], [0.6, 0.05])
    own = np.broadcast_to(np.linalg.norm(mixing, axis=1), weights.shape)
    found = deviations_of_sums(places, own, 0 * own + 1, weights, [np.array([1.0, 0])] * 3)
    np.testing.assert_allclose(found, np.linalg.norm(weights @ mixing, axis=1), rtol=1e-5)


def test_the_error_of_a_weighted_mean_matches_its_scatter():
    scene = trials.three_tissues(TABLE, 16, 4)
    i, j, k = np.indices(scene.mask.shape) // 4
    cubes = np.ravel_multi_index((i, j, k), (i.max() + 1, j.max() + 1, k.max() + 1))
    uneven = np.random.default_rng(0).random(cubes.shape) ** 6
    weights = (cubes[..., None] == np.unique(cubes)) * uneven[..., None]
    fits = (dk.fit(trials.noisy(scene, 30, seed, 0), "wls") for seed in range(6))
    tables = [dk.roi_table(dk.derive_maps(fit, "md"), weights=weights, se=True) for fit in fits]
    means, errors = (np.stack([table[name] for table in tables]) for name in ("mean", "se"))
    assert np.sqrt(np.mean(means.var(axis=0, ddof=1) / errors.mean(axis=0) ** 2)) == pytest.approx(
        1, abs=0.15
    )


@pytest.fixture(scope="module")
def real_fit():
    return dk.derive_maps(dk.fit(files.open_real("mdt-b1k-b2k"))).compute()


def test_errors_are_made_when_asked_for_or_when_the_maps_have_theirs(real_fit, monkeypatch):
    given = {"labels": real_fit.mask & (real_fit.i < 40), "maps": "md,mk"}
    assert dk.roi_table(real_fit, **given)["se"].isna().all()
    asked = dk.roi_table(real_fit, se=True, **given)
    assert (asked["se"] > 0).all() and (asked["count"] > 300).all()
    monkeypatch.setattr(noise, "_VOXELS_AT_ONCE", 300)
    held = dk.roi_table(dk.derive_maps(real_fit, "md,mk,mk-se"), **given)
    np.testing.assert_allclose(held["se"], [np.nan, asked["se"][1]], rtol=1e-5)
    with pytest.raises(dk.InputError, match="--value se"):
        dk.roi_table(real_fit, se=True, wide=True, **given)


def test_resampled_maps_say_why_they_have_no_errors(real_fit, tmp_path):
    dk.write_nifti(real_fit.md, tmp_path / "template.nii")
    moved = dk.resample(real_fit, tmp_path / "template.nii", names="md")
    with pytest.warns(dk.InputWarning, match="left empty.*moved to a template"):
        assert dk.roi_table(moved, moved.mask, se=True)["se"].isna().all()


def test_a_store_in_any_chunks_gives_what_its_dataset_gives(real_fit, tmp_path):
    labels = xr.where(real_fit.i < 60, 1, 2) * (real_fit.j > 40) * real_fit.mask
    dk.write_store(real_fit.chunk(i=70, j=60, k=1), tmp_path / "cut.zarr")
    given = {"labels": labels, "maps": "s0,mk", "where": "fa>0.1", "se": True}
    tables = [
        dk.roi_table(scan, **given).iloc[:, 4:13] for scan in (real_fit, tmp_path / "cut.zarr")
    ]
    assert tables[0].notna().all(axis=None)
    np.testing.assert_allclose(*tables, rtol=1e-6)
