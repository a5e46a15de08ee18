import itertools

import numpy as np
import pytest
from scipy.optimize import root

import dkiscale as dk
from dkiscale import FitFlag
from dkiscale.maps.adaptive import _faces
from dkiscale.maps.d_eigenvalues import stationary_kurtosis
from dkiscale.maps.voxels import Voxels
from dkiscale.math.sphere import spiral
from tests.support import model
from tests.support.tensors import maps_of, real_tensors, turned

TABLE = model.TABLE_D, model.TABLE_W
MK, KA = 0.6585730063729, 0.5689995998848


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def kurtosis(d, w, directions):
    diffusivity, v = model.along(d, w, directions)
    return v / diffusivity**2


def algorithm_one(corners, threshold, by_area, depth):
    """The paper's recursion on Table I: the integrals of K and K^2, and the leaves."""
    a, b, c = corners
    ab, bc, ca = unit(np.array([a + b, b + c, c + a]))
    children = np.array([[a, ab, ca], [b, bc, ab], [c, ca, bc], [ab, bc, ca]])
    k = kurtosis(*TABLE, unit(children.sum(axis=1)))
    normals = unit(np.cross(corners, np.roll(corners, 1, axis=0)))
    area = np.arccos(-np.sum(normals * np.roll(normals, 1, axis=0), axis=1)).sum() - np.pi
    if depth and k.std() * (area if by_area else 1) > threshold:
        return sum(algorithm_one(child, threshold, by_area, depth - 1) for child in children)
    return np.array([area * k.mean(), area * (k * k).mean(), 1])


@pytest.mark.parametrize(("rule", "threshold", "depth"), [("area", 0.003, 8), ("printed", 0.06, 3)])
def test_adaptive_is_the_papers_recursion(rule, threshold, depth):
    first, second, leaves = sum(
        algorithm_one(f, threshold, rule == "area", depth) for f in _faces()
    )
    settings = {"stopping_rule": rule, "threshold": threshold, "max_depth": depth}
    maps = maps_of(*TABLE, "mk,ksd,leaves", "adaptive", **settings)
    assert maps.leaves == leaves
    mean = first / (2 * np.pi)
    np.testing.assert_allclose([maps.mk, maps.ksd**2], [mean, second / (2 * np.pi) - mean**2])
    assert maps.fit_flags == (FitFlag.NOT_CONVERGED if rule == "printed" else 0)
    assert maps.mk.attrs.items() >= {"integrator": "adaptive", **settings}.items()


@pytest.mark.parametrize(
    ("threshold", "fewest", "most", "error"), [(None, 320, 380, 1e-3), (3e-5, 6000, 8000, 3e-5)]
)
def test_adaptive_on_table_one(threshold, fewest, most, error):
    maps = maps_of(*turned(*TABLE), "mk,ka,leaves", "adaptive", threshold=threshold)
    assert fewest <= maps.leaves.min() <= maps.leaves.max() <= most
    np.testing.assert_allclose(maps.mk, MK, atol=error)
    np.testing.assert_allclose(maps.ka, KA, atol=error)


def test_the_printed_rule_stops_at_its_cap():
    maps = maps_of(*TABLE, "mk,leaves", "adaptive", stopping_rule="printed")
    assert 9 * 4**6 < maps.leaves <= 10 * 4**6
    assert maps.fit_flags == FitFlag.NOT_CONVERGED
    np.testing.assert_allclose(maps.mk, MK, atol=1e-5)


def test_errors_on_a_real_scan():
    d, w = (tensor[::40] for tensor in real_tensors())
    dense = np.array(
        [model.dense_statistics(*voxel, nodes=60)[1] for voxel in zip(d, w, strict=True)]
    )
    assert np.median(abs(maps_of(d, w, "ka").ka - dense)) < 1e-8
    assert np.mean(abs(maps_of(d, w, "ka", "adaptive", threshold=3e-4).ka - dense)) < 5e-4


def test_d_eigenvalues_of_table_one():
    d, w = turned(*TABLE)
    maps = maps_of(d, w, "mk,ka", "d-eigenvalues")
    np.testing.assert_allclose(maps.mk, 0.5346804357, atol=1e-10)
    np.testing.assert_allclose(maps.ka, 0.8778351298, atol=1e-10)
    assert not maps.fit_flags.any()
    values = stationary_kurtosis(Voxels({"diffusion_tensor": d.T, "kurtosis_tensor": w.T}))
    assert (np.isfinite(values).sum(axis=0) == 7).all()


def test_all_thirteen_d_eigenvalues_of_a_cubic_form():
    d, w = np.array([1e-3] * 3 + [0] * 3), np.array([1.0] * 3 + [0] * 12)
    d, w = (np.vstack(pair) for pair in zip((d, w), turned(d, w), strict=True))
    values = stationary_kurtosis(Voxels({"diffusion_tensor": d.T, "kurtosis_tensor": w.T}))
    expected = np.repeat([1 / 3, 1 / 2, 1], [4, 6, 3])  # a cube's corners, edges and faces
    np.testing.assert_allclose(np.sort(values.T), np.tile(expected, (len(d), 1)))


def test_d_eigenvalues_match_a_search_from_many_starts():
    for d, w in itertools.islice(zip(*real_tensors(), strict=True), 0, None, 400):
        matrix, quartic = model.full(d / d[:3].mean()), model.full(w)

        def equations(unknown, matrix=matrix, quartic=quartic):
            x, value = unknown[:3], unknown[3]
            return [*(quartic @ x @ x @ x - value * matrix @ x), x @ matrix @ x - 1]

        fits = [root(equations, [*n, kurtosis(d, w, n[None])[0]], tol=1e-12) for n in spiral(150)]
        expected = np.unique([round(f.x[3], 7) for f in fits if abs(f.fun).max() < 1e-10])
        voxel = Voxels({"diffusion_tensor": d[:, None], "kurtosis_tensor": w[:, None]})
        found = stationary_kurtosis(voxel)
        np.testing.assert_allclose(np.sort(found[np.isfinite(found)]), expected, atol=1e-7)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_infinitely_many_d_eigenvalues_are_flagged(dtype):
    fibre = maps_of(*(t.astype(dtype) for t in model.fibres(40)), "mk,ka", "d-eigenvalues")
    assert (fibre.fit_flags == FitFlag.DEGENERATE).all()
    assert fibre.mk.isnull().all()
    assert fibre.ka.isnull().all()
    isotropic = turned(*model.mixture([0.5, 0.5], [(0.5,) * 3, (1.5,) * 3]))
    constant = maps_of(*(t.astype(dtype) for t in isotropic), "mk,ka", "d-eigenvalues")
    assert (constant.fit_flags == FitFlag.DEGENERATE).all()
    np.testing.assert_allclose(constant.mk, 0.75, rtol=1e-6)
    assert not constant.ka.any()


def test_another_integrator_leaves_no_trace_of_the_last():
    tensors = dk.create_dataset(diffusion_tensor=model.FIBRE_D, kurtosis_tensor=model.FIBRE_W)
    maps = dk.derive_maps(dk.derive_maps(tensors, "mk", "d-eigenvalues"), "mk", "adaptive")
    maps = dk.derive_maps(maps, "mk")
    assert maps.attrs["options"] == {"integrator": "exact"}
    assert not maps.fit_flags.any()


@pytest.mark.parametrize(
    ("names", "integrator", "settings", "message"),
    [
        ("leaves", "exact", {}, "add --integrator adaptive"),
        ("mk", "exact", {"threshold": 0.1}, "--threshold means nothing to the exact"),
        ("mk", "adaptive", {"threshold": 0}, "--threshold .* above 0"),
        ("mk", "adaptive", {"threshold": np.nan}, "--threshold .* above 0"),
        ("mk", "adaptive", {"max_depth": 40}, "at least 0 and at most 12"),
        ("mk", "adaptive", {"stopping_rule": "paper"}, "area, printed"),
        ("mk", "eigenvalues", {}, "Did you mean d-eigenvalues"),
    ],
)
def test_refusals(names, integrator, settings, message):
    with pytest.raises(dk.InputError, match=message):
        maps_of(*TABLE, names, integrator, **settings)


def test_a_map_that_needs_no_integrator_leaves_the_record_of_the_others():
    tensors = dk.create_dataset(diffusion_tensor=model.FIBRE_D, kurtosis_tensor=model.FIBRE_W)
    maps = dk.derive_maps(dk.derive_maps(tensors, "mk", "adaptive", threshold=0.01), "fa")
    assert maps.attrs["options"].items() >= {"integrator": "adaptive", "threshold": 0.01}.items()
