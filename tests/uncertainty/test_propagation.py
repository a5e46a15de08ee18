"""Standard errors against plain NumPy, and against themselves by another route."""

import numpy as np
import pytest
import xarray as xr

import dkiscale as dk
from dkiscale.maps.registry import BOTH_TENSORS, MAPS, Map
from dkiscale.options.maps import DEFAULT_MAPS
from tests.support import model

BASELINES = model.BVALS == 0


def scan_of(signal, **more):
    return dk.create_dataset(signal, bval=model.BVALS, bvec=model.BVECS, **more)


def errors(scan, estimator, maps=None):
    return dk.derive_maps(dk.fit(scan, estimator), maps, se=True).compute()


def reference_md_error(signal, fitted, design):
    """The sandwich for least squares weighted by the squared signal, in one voxel."""
    known = np.isfinite(signal)
    residuals, weighted, baselines = signal - fitted, known & ~BASELINES, known & BASELINES
    variance = (residuals[weighted] ** 2).sum() / (weighted.sum() - 21)
    repeats = baselines.sum()
    of_baselines = (repeats * signal[baselines].var() + 4 * variance) / (repeats + 3)
    solution = np.linalg.pinv((fitted * known)[:, None] * design)
    row = solution[1:4].mean(axis=0)
    return 1e-3 * np.sqrt(row**2 @ np.where(BASELINES, of_baselines, variance))


def test_md_matches_the_sandwich_formula_whatever_samples_are_missing():
    signal = model.noisy_scan((4, 3, 1)).astype(np.float64)
    signal[0, 0, 0, 1] = signal[1, 1, 0, 30:45] = signal[2, 2, 0, [5, 61]] = np.nan
    found = errors(scan_of(signal), "wls", "md,s0")
    fitted = model.signal(
        found.diffusion_tensor.values, found.kurtosis_tensor.values, s0=found.s0.values[..., None]
    )
    for voxel in np.ndindex(signal.shape[:3]):
        expected = reference_md_error(signal[voxel], fitted[voxel], model.design())
        assert found.md_se.values[voxel] == pytest.approx(expected, rel=1e-6)


def test_a_gradient_deviation_gives_the_errors_of_the_true_table():
    deviation = np.array([[0.15, 0.1, 0], [-0.05, -0.1, 0.08], [0.02, 0, 0.05]])
    q = np.sqrt(model.BVALS)[:, None] * model.BVECS @ (np.eye(3) + deviation).T
    bvals = (q**2).sum(axis=1)
    bvecs = q / np.sqrt(np.maximum(bvals, 1))[:, None]
    signal = model.rician(model.signal(*model.fibres(12), bvals, bvecs), 2).reshape(4, 3, 1, -1)
    nominal = scan_of(signal)
    field = np.broadcast_to(deviation.T.ravel(), (4, 3, 1, 9))
    nominal["grad_dev"] = ("i", "j", "k", "l_component"), field
    maps = [*DEFAULT_MAPS, "kfa"]
    found = errors(nominal, "wls", maps)
    expected = errors(dk.create_dataset(signal, bval=bvals, bvec=bvecs), "wls", maps)
    for name in maps:
        np.testing.assert_allclose(found[f"{name}_se"], expected[f"{name}_se"], rtol=2e-3)


@pytest.mark.parametrize("name", DEFAULT_MAPS[1:])
def test_a_new_map_gets_by_differences_what_the_closed_form_gives(name, monkeypatch):
    def doubled(voxels):
        return 2 * voxels.shared(MAPS[name].formula)

    monkeypatch.setitem(MAPS, "twice", Map("twice", "1", "Twice", "", BOTH_TENSORS, doubled))
    d, w = model.rotate(model.TABLE_D, model.TABLE_W, model.random_rotations(12))
    signal = model.rician(model.signal(d, w), 0.1).reshape(4, 3, 1, -1)
    found = errors(scan_of(signal), "wls", [name, "twice"])
    tolerance = 0.03 if MAPS[name].integrated else 1e-3
    np.testing.assert_allclose(found.twice_se, 2 * found[f"{name}_se"], rtol=tolerance)


def test_every_scalar_map_has_an_error_and_all_includes_none():
    fit = dk.fit(scan_of(model.noisy_scan((4, 3, 1))), "constrained").compute()
    assert not [name for name in dk.derive_maps(fit, "all") if name.endswith("_se")]
    found = dk.derive_maps(fit, "all", se=True).compute()
    made = [entry for entry in MAPS.values() if entry.has_error and entry.variable in found]
    assert len(made) > 20
    for entry in made:
        value, error = found[entry.variable], found[f"{entry.variable}_se"]
        assert error.attrs["units"] == value.attrs["units"]
        assert (error.notnull() <= value.notnull()).all() and error.median() > 0, entry.name
    with pytest.raises(dk.InputError, match="v1 has no standard error"):
        dk.derive_maps(fit, "v1-se")


@pytest.mark.parametrize("estimator", ["bayes", "constrained", "mean-signal"])
def test_chunks_change_no_error_and_errors_change_no_map(estimator):
    scan = dk.simulate("brain", (14, 16, 3), snr=25)[["dwi", "mask"]].compute()
    whole = errors(scan, estimator)
    xr.testing.assert_equal(whole, errors(scan.chunk(i=5, j=9, k=2), estimator))
    plain = dk.derive_maps(dk.fit(scan, estimator)).compute()
    xr.testing.assert_equal(whole[list(plain)], plain[list(plain)])


def test_intervals_are_lazy_follow_students_t_and_correct_fa():
    fit = dk.fit(scan_of(model.noisy_scan((4, 3, 1))), "wls")
    maps = dk.derive_maps(fit, "mk,fa", se=True).compute()
    lower, upper = dk.interval(fit, "mk", level=0.9)
    assert lower.chunks and upper.chunks
    t = 1.684875  # The 95th percentile, with 60 - 21 degrees of freedom.
    np.testing.assert_allclose(upper, maps.mk + t * maps.mk_se, rtol=1e-5)
    np.testing.assert_allclose(lower, maps.mk - t * maps.mk_se, rtol=1e-5)
    corrected = np.sqrt((maps.fa - t * maps.fa_se) ** 2 - 4 * maps.fa_se**2)
    np.testing.assert_allclose(dk.interval(maps, "fa", 0.9)[0], corrected, rtol=1e-5)
    with pytest.raises(dk.InputError, match="between 0 and 1"):
        dk.interval(maps, "mk", level=95)
