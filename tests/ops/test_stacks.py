"""Verbs along extra dimensions give what they give for each scan alone."""

import pickle

import dask
import numpy as np
import pytest
import xarray as xr

import dkiscale as dk
from tests.support import cohorts, model


def refuse(*_, **__):
    raise AssertionError("computed")


def lazily(verb, *arguments, **options):
    with dask.config.set(scheduler=refuse):
        return verb(*arguments, **options)


def assert_as_alone(stacked, alone, **place):
    for name, variable in alone.compute().items():
        found = stacked[name].sel(
            {dim: at for dim, at in place.items() if dim in stacked[name].dims}
        )
        np.testing.assert_array_equal(found.transpose(*variable.dims), variable, err_msg=name)
        assert found.dtype == variable.dtype


@pytest.fixture(scope="module")
def scans():
    """The second has other directions, and another noise level."""
    turned = model.BVECS[:, [1, 2, 0]]
    one, other = (
        dk.simulate("brain", (10, 12, 4), snr=30, seed=seed, bval=model.BVALS, bvec=bvec)
        for seed, bvec in enumerate([model.BVECS, turned])
    )
    return {
        "before": one[["dwi", "mask"]].assign(sigma=20.0).compute(),
        "after": other[["dwi", "mask"]].assign(sigma=30.0).compute(),
    }


@pytest.fixture(scope="module")
def stack(scans):
    joined = xr.concat(scans.values(), "visit", coords="different", compat="equals")
    return joined.assign_coords(
        visit=[*scans],
        when=("visit", np.array(["2020-01-01", "2021-06-01"], "datetime64[ns]")),
        site="north",
        height=("k", [1.5, 3.0, 4.5, 6.0]),
    )


@pytest.mark.parametrize("estimator", ["bayes", "nlls", "directional-pinv"])
def test_each_scan_is_fitted_with_its_own_table_and_noise(scans, stack, estimator):
    fitted = lazily(dk.fit, stack.assign(dwi=stack.dwi.chunk(k=3).T), estimator)
    assert {"when", "site", "height"} <= set(fitted.coords)
    assert fitted.attrs["options"]["estimator"] == estimator and "dwi" not in fitted
    fitted = pickle.loads(pickle.dumps(fitted)).compute()
    for visit, scan in scans.items():
        alone = dk.fit(scan, estimator)
        assert_as_alone(fitted, alone, visit=visit)
        if "fitted_nx" in alone.coords:
            np.testing.assert_array_equal(fitted.fitted_nx.sel(visit=visit), alone.fitted_nx)


def test_maps_peaks_and_intervals_along_two_dimensions(scans, stack):
    fitted = dk.fit(stack, "wls").compute()
    scale = xr.DataArray(np.float32([1, 2]), coords={"scale": [1, 2]})
    tensors = fitted.assign(diffusion_tensor=fitted.diffusion_tensor * scale)
    maps = lazily(dk.derive_maps, tensors, "s0,md,mk,v1")
    peaks, (lower, _) = lazily(dk.find_peaks, tensors), lazily(dk.interval, fitted, "fa")
    assert maps.v1.dims == ("visit", "scale", "i", "j", "k", "axis")
    assert all({"when", "site", "height"} <= set(made.coords) for made in (maps, peaks, lower))
    maps, peaks = dask.compute(maps, peaks)
    np.testing.assert_allclose(maps.md.sel(scale=2), 2 * maps.md.sel(scale=1), rtol=1e-6)
    for visit, scan in scans.items():
        alone = dk.fit(scan, "wls").compute()
        assert_as_alone(maps, dk.derive_maps(alone, "s0,md,mk,v1"), visit=visit, scale=1)
        assert_as_alone(peaks, dk.find_peaks(alone), visit=visit, scale=1)
        np.testing.assert_array_equal(lower.sel(visit=visit), dk.interval(alone, "fa")[0])


def test_one_scan_keeps_the_users_coordinates(stack):
    tensors = dk.fit(stack.sel(visit="after"), "wls")
    for made in (dk.derive_maps(tensors), dk.find_peaks(tensors), dk.interval(tensors, "mk")[0]):
        assert {"visit", "when", "site", "height"} <= set(made.coords)


def test_the_graph_is_a_few_layers_and_reads_only_what_is_needed(stack):
    fitted = dk.fit(stack.sel(visit="after", drop=True), "wls").compute().chunk()
    fitted["kurtosis_tensor"] = fitted.kurtosis_tensor.map_blocks(
        refuse, template=fitted.kurtosis_tensor
    )
    few, many = (dk.derive_maps(fitted.expand_dims(scan=n).chunk(scan=1), "md") for n in (2, 300))
    assert len(few.md.data.dask.layers) == len(many.md.data.dask.layers)
    np.testing.assert_array_equal(many.md[299], dk.derive_maps(fitted, "md").md)


def test_refusals(stack, tmp_path):
    dk.write_store(stack.drop_vars("when"), tmp_path / "a.zarr")
    for results in (stack, tmp_path / "a.zarr"):
        with pytest.raises(dk.InputError, match="about one scan"):
            dk.write_report(results, tmp_path / "a.html")
    with pytest.raises(dk.InputError, match="empty along `visit`"):
        dk.fit(stack.isel(visit=[]))
    with pytest.raises(dk.InputError, match="needs `diffusion_tensor`"):
        dk.find_peaks(stack)
    damaged = stack.assign_coords(gx=stack.gx.where(stack.visit == "before", 3))
    with pytest.raises(dk.InputError, match=r"visit after: Volume 0 .* length"):
        dk.fit(damaged, "wls").compute()


def test_a_cohort_takes_each_scans_table_from_its_store(tmp_path, warm):
    bids = cohorts.make_dataset(tmp_path / "bids", 1)
    cohorts.add_scan(bids, "sub-02", 2, bvals=model.BVALS * 1.2)
    cohorts.run(bids, out := tmp_path / "out")
    cohort = dk.open_cohort(out).isel(scan=[1, 0], i=slice(1, None))
    upper, maps = lazily(dk.interval, cohort, "mk")[1], lazily(dk.derive_maps, cohort, "rk,rk-se")
    assert set(maps.variables) - set(cohort.variables) == {"rk", "rk_se"}
    for name in ("sub-01", "sub-02"):
        alone = dk.open_store(next(out.glob(f"{name}/dwi/*.zip"))).isel(i=slice(1, None))
        expected = dk.interval(alone, "mk")[1]
        assert np.isfinite(expected).all()
        np.testing.assert_array_equal(upper.sel(scan=name), expected)
        np.testing.assert_array_equal(dk.interval(cohort.sel(scan=name), "mk")[1], expected)
        assert_as_alone(maps, dk.derive_maps(alone, "rk,rk-se")[["rk", "rk_se"]], scan=name)
    with pytest.raises(dk.InputError, match="not that of the cohort"):
        dk.interval(cohort.assign_coords(scan=["sub-01", "sub-02"]), "mk")[0].compute()
    with pytest.raises(dk.InputError, match="straight after `open_cohort`"):
        dk.interval(cohort.drop_encoding(), "mk")
