import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import dkiscale as dk
from dkiscale import FitFlag
from dkiscale.maps.d_eigenvalues import stationary_kurtosis
from dkiscale.maps.registry import INTEGRATORS, MAPS
from dkiscale.maps.voxels import Voxels
from dkiscale.math.sphere import spiral
from tests.support import model
from tests.support.tensors import crossing, dipy_parameters, maps_of, real_tensors, turned

TRACT = ["awf", "axonal_diffusivity", "extra_ad", "extra_rd", "tortuosity"]
OF_D = ["md", "ad", "rd", "l1", "l2", "l3", "fa", "linearity", "planarity", "sphericity"]
OF_BOTH = ["mk", "ka", "ksd", "mkt", "kfa", "kmax", "kmin", *TRACT]
ABOUT_V1 = ["ak", "rk", "rtk"]
SCALARS = OF_D + OF_BOTH + ABOUT_V1
ROLLS = np.array([np.roll(np.eye(3), shift, axis=0) for shift in range(3)])


def test_table_one():
    maps = maps_of(*turned(model.TABLE_D, model.TABLE_W), SCALARS)
    expected = {
        "ksd": 0.4556859452030,
        "kfa": 0.777931545,
        "rtk": 0.3060920412,
        "kmax": 1.4467260353,
        "kmin": -0.8594470337,
        "awf": 0.3253463388,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(maps[name], value, atol=1e-10, rtol=0, err_msg=name)


def test_standard_fibre():
    rotations = model.random_rotations(40)
    maps = maps_of(*model.rotate(model.FIBRE_D, model.FIBRE_W, rotations), [*TRACT, "v1"])
    for name, value in zip(TRACT, [0.49, 0.99e-3, 2.26e-3, 0.87e-3, 2.26 / 0.87], strict=True):
        np.testing.assert_allclose(maps[name], value, rtol=1e-9, err_msg=name)
    assert maps.single_fibre.dtype == bool  # not asked for
    assert maps.single_fibre.all()
    np.testing.assert_allclose(abs(np.sum(maps.v1.values * rotations[:, :, 0], axis=1)), 1)
    assert (maps.v1.max("axis") > -maps.v1.min("axis")).all()


def test_each_bound_of_single_fibre():
    values = [(1, 0.5, 0.34), (1, 0.55, 0.34), (1, 0.5, 0.36), (1, 0.1, -0.01), (1, 0.59, 0.4)]
    d = np.pad(values, [(0, 0), (0, 3)])
    maps = maps_of(d, np.zeros((5, 15)), "single-fibre")
    assert maps.single_fibre.values.tolist() == [True, False, False, False, False]


def test_tied_eigenvalues_give_the_mean_over_every_first_axis():
    """K is quartic and D constant where they tie, so a few axes give exact means."""
    angles = np.pi * np.arange(8) / 8
    ring = np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    d = np.array([1, 1, 0.4, 0, 0, 0]) * 1e-3
    outer = ring[:, [0, 1, 2, 0, 0, 1]] * ring[:, [0, 1, 2, 1, 2, 2]]
    tied = maps_of(d, model.TABLE_W, ABOUT_V1)
    nudged = maps_of(d + 1e-8 * outer, np.tile(model.TABLE_W, (8, 1)), ABOUT_V1)
    round_ = maps_of(np.array([1, 1, 1, 0, 0, 0]) * 1e-3, model.TABLE_W, ABOUT_V1)
    for name in ABOUT_V1:
        assert nudged[name].std() > 0.01
        np.testing.assert_allclose(tied[name], nudged[name].mean(), rtol=1e-4)
        np.testing.assert_allclose(round_[name], 0.7858, rtol=1e-12)  # Table I's MKT


@pytest.mark.parametrize(
    "tensors",
    [
        (model.TABLE_D, model.TABLE_W),
        (np.array([1.5, 0.4, 0.4, 0, 0, 0]) * 1e-3, model.TABLE_W),
        (np.array([1.5, 1.5, 0.4, 0, 0, 0]) * 1e-3, model.TABLE_W),
        (np.array([1, 1, 1, 0, 0, 0]) * 1e-3, model.TABLE_W),
        crossing([1 / 2] * 2, ROLLS[:2]),
        crossing([1 / 3] * 3, ROLLS),
        model.mixture([0.5, 0.5], [(0.5,) * 3, (1.5,) * 3]),
    ],
)
def test_rotation_changes_no_scalar_map(tensors):
    still, maps = maps_of(*tensors, SCALARS), maps_of(*turned(*tensors), SCALARS)
    for name in SCALARS:
        # KA and KSD near zero are square roots of rounding error.
        slack = 1e-6 if name in ("ka", "ksd") else 1e-13
        np.testing.assert_allclose(
            maps[name], still[name], rtol=1e-8, atol=slack, equal_nan=False, err_msg=name
        )


def test_extremes_are_the_extreme_d_eigenvalues():
    """Two unrelated methods, on real tensors, on nearly level ridges and on noise."""
    rng = np.random.default_rng(0)
    d, w = model.fibres(1500)
    noise = rng.normal(size=w.shape) * 10 ** rng.uniform(-2.5, 1, (len(w), 1))
    d, w = (np.vstack(pair) for pair in zip((d, w + noise), real_tensors(), strict=True))
    values = stationary_kurtosis(Voxels({"diffusion_tensor": d.T, "kurtosis_tensor": w.T}))
    maps = maps_of(d, w, "kmax,kmin")
    np.testing.assert_allclose(maps.kmax, np.fmax.reduce(values), atol=1e-10, equal_nan=False)
    np.testing.assert_allclose(maps.kmin, np.fmin.reduce(values), atol=1e-10, equal_nan=False)


def test_tract_integrity_matches_the_plain_definition():
    d, w = real_tensors()
    maps, axes = maps_of(d, w, TRACT), spiral(125)
    diffusivity, v = model.along(d, w, axes)
    k, awf = np.maximum(v / diffusivity**2, 0), maps.awf.values[:, None]
    solver = np.linalg.pinv(model.along(np.eye(6), np.zeros((6, 15)), axes)[0])
    extra = diffusivity * (1 + np.sqrt(k * awf / (3 * (1 - awf)))) @ solver
    axonal = diffusivity * (1 - np.sqrt(k * (1 - awf) / (3 * awf))) @ solver
    values = np.linalg.eigvalsh(model.full(np.nan_to_num(extra)))
    expected = axonal[:, :3].sum(axis=1), values[:, 2], values[:, :2].mean(axis=1)
    for name, value in zip(TRACT[1:4], expected, strict=True):
        # This spiral is fixed in the scanner, so the two differ by the error of 125 directions.
        assert np.nanpercentile(abs(maps[name] - value), 95) < 2e-6, name


def test_maps_agree_with_unclipped_dipy():
    dki = pytest.importorskip("dipy.reconst.dki")
    from dipy.reconst import dki_micro, dti

    d, w = (tensor[::10] for tensor in real_tensors())
    maps = maps_of(d, w, [*SCALARS, "color-fa"])
    parameters = dipy_parameters(d[:, [0, 3, 1, 4, 5, 2]], w[:, [*range(6), 7, 6, *range(8, 15)]])
    values, vectors, _ = dki.split_dki_param(parameters)
    unclipped = {"min_kurtosis": None, "max_kurtosis": None}
    for name, expected, tolerance in [
        ("linearity", dti.linearity(values), 1e-12),
        ("planarity", dti.planarity(values), 1e-12),
        ("sphericity", dti.sphericity(values), 1e-12),
        ("color_fa", dti.color_fa(dti.fractional_anisotropy(values), vectors), 1e-10),
        ("mk", dki.mean_kurtosis(parameters, **unclipped), 0.02),
        ("rk", dki.radial_kurtosis(parameters, **unclipped), 0.002),
        ("ak", dki.axial_kurtosis(parameters, **unclipped), 1e-10),
        ("mkt", dki.mean_kurtosis_tensor(parameters, **unclipped), 1e-10),
        ("rtk", dki.radial_tensor_kurtosis(parameters, **unclipped), 1e-10),
    ]:
        np.testing.assert_allclose(maps[name], expected, atol=tolerance, err_msg=name)
    kfa = dki.kurtosis_fractional_anisotropy(parameters)
    np.testing.assert_allclose(maps.kfa.where(maps.mkt > 0, 0), kfa, atol=1e-10)

    # DIPY climbs from a coarse grid, so it can stop short of the maximum but never pass it.
    kmax = dki.kurtosis_maximum(parameters, gtol=1e-5)
    assert (maps.kmax - kmax).min() > -1e-10
    assert np.percentile(maps.kmax - kmax, 95) < 1e-6
    extra, axonal = dki_micro.diffusion_components(parameters, awf=kmax / (kmax + 3))
    extra = 1e3 * dti.eig_from_lo_tri(extra)[:, :3]
    for ours, theirs in [
        (1e3 * maps.axonal_diffusivity, 1e3 * axonal[:, [0, 2, 5]].sum(axis=1)),
        (1e3 * maps.extra_ad, extra[:, 0]),
        (1e3 * maps.extra_rd, extra[:, 1:].mean(axis=1)),
        (maps.tortuosity, dki_micro.tortuosity(extra[:, 0], extra[:, 1:].mean(axis=1))),
    ]:
        assert np.nanpercentile(abs(ours - theirs), 95) < 0.02


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_unusable_tensors_give_nan_and_a_flag(integrator):
    d, w = np.tile(model.TABLE_D, (6, 1)), np.tile(model.TABLE_W, (6, 1))
    d[0, 2], d[1], d[2, 3], w[3, 4], w[4, 14] = -1e-5, 0, np.nan, np.inf, np.nan
    maps = maps_of(d, w, SCALARS, integrator)
    for name in OF_BOTH + ABOUT_V1:
        assert maps[name].isnull().values.tolist() == [True] * 5 + [False], name
    expected = [FitFlag.NOT_POSITIVE_DEFINITE] * 2 + [FitFlag.NOT_FITTED] * 3 + [0]
    assert maps.fit_flags.values.tolist() == expected


def test_tract_integrity_needs_some_positive_kurtosis():
    maps = maps_of(
        np.tile(model.FIBRE_D, (4, 1)), np.outer([-1, 0, 1e-15, -1e-15], model.FIBRE_W), SCALARS
    )
    assert all(maps[name].isnull().all() for name in TRACT)
    assert int(maps.fit_flags[0]) & FitFlag.NEGATIVE_KURTOSIS
    assert not maps.fit_flags[1:].any()
    assert maps.kmax[1] == maps.kmin[1] == maps.kfa[1] == 0


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_all_is_all_that_the_tensors_support_whatever_the_chunks(integrator):
    d, w = (tensor[:120].reshape(20, 2, 3, -1) for tensor in real_tensors())
    mask = np.ones(d.shape[:3], bool)
    mask[1:, 0, 0] = mask[:, 1, 1] = False  # a chunk of one voxel, and one of none
    given = {"diffusion_tensor": d, "kurtosis_tensor": w, "mask": mask}
    whole, cut = (
        dk.derive_maps(dk.create_dataset(**given, chunk_size=size), "all", integrator).compute()
        for size in ("1MB", 1)
    )
    xr.testing.assert_identical(whole, cut)
    derived = {entry.variable for entry in MAPS.values() if entry.formula}
    assert derived - set(whole) == (set() if integrator == "adaptive" else {"leaves"})
    assert whole.axis.values.tolist() == ["x", "y", "z"]
    of_d = dk.derive_maps(dk.create_dataset(diffusion_tensor=d), "all", integrator)
    assert derived & set(of_d) == {*OF_D, "v1", "color_fa", "single_fibre"}


def test_every_derived_map_is_documented():
    for entry in MAPS.values():
        assert entry.units
        assert entry.description
        assert entry.citation or not entry.formula, entry.name


def test_a_fresh_process_lists_every_map():
    command = [sys.executable, "-m", "dkiscale", "list"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert {*MAPS, "npeaks", "grk"} <= {line.split()[0] for line in lines if line.strip()}
