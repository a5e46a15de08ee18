"""Stores that releases wrote must open, whole, for ever. Never remake one: add the next."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import dkiscale as dk
from dkiscale.io.store.format import STORE_FORMAT
from tests.support import model

STORES = Path(__file__).with_name("stores")


@pytest.mark.parametrize("version", range(1, STORE_FORMAT + 1))
@pytest.mark.parametrize("ending", ["zarr", "zarr.zip"])
def test_every_format_version_opens_whole(version, ending):
    """Each is `fit --estimator wls --keep-dwi` of Table I's signal in 3 x 2 x 3 voxels."""
    path = STORES / f"version-{version}.{ending}"
    store = dk.open_store(path).compute()
    inside = store.isel(i=slice(1, None))
    assert store.mask.sum() == inside.mask.sum() == 12
    assert store.mk[0].isnull().all()
    np.testing.assert_allclose(store.dwi[1, 1, 2], model.signal(model.TABLE_D, model.TABLE_W), 1e-6)
    np.testing.assert_allclose(inside.kurtosis_tensor - model.TABLE_W, 0, atol=1e-5)
    np.testing.assert_allclose(inside.mk, 0.658573, atol=1e-5)
    assert store.attrs["options"]["estimator"] == "wls"

    np.testing.assert_allclose(dk.derive_maps(inside, "kfa").kfa, 0.777932, atol=1e-5)
    np.testing.assert_allclose(dk.fit(inside, "ols").diffusion_tensor - model.TABLE_D, 0, atol=1e-8)
    with zarr.storage.ZipStore(path) if path.is_file() else zarr.storage.LocalStore(path) as plain:
        xr.testing.assert_equal(xr.open_zarr(plain).compute(), store)
