import numpy as np
import pytest

import dkiscale as dk
from dkiscale import FitFlag
from tests.support import estimation, files, model
from tests.support.estimation import coefficients, fit

BOUND_FLAGS = {
    "lower": FitFlag.LOWER_KURTOSIS_BOUND,
    "upper": FitFlag.UPPER_KURTOSIS_BOUND,
    "directional": FitFlag.DIRECTIONAL_DIFFUSIVITY_BOUND,
    "mean": FitFlag.MEAN_DIFFUSIVITY_BOUND,
}
ANY_BOUND = sum(BOUND_FLAGS.values())


def bounds(b_max, count, upper=6):
    """Each bound's rows and least value, in units in which b_max is 1."""
    d, v, md = estimation.sphere_rows(count)
    b = b_max / 1000
    return {
        "lower": (b * b * v, 0),
        "upper": (upper * b * d - b * b * v, 0),
        "directional": (b * (d - 0.05 * md), 0),
        "mean": (b * md[None], 0.01),
    }


def test_robust_matches_numpy_with_outliers_and_bad_samples():
    signal = estimation.noisy_fibres(40, 20)
    signal[::2, 9] *= 0.3
    signal[::5, 40] = 0  # an odd number of samples is left
    signal[::10, 50] = np.nan
    signal[3, 0] *= 1.5
    result = fit(signal, "robust")
    problems, outlying = zip(*map(estimation.robust_problem, signal), strict=True)
    expected = [estimation.weighted(*problem) for problem in problems]
    np.testing.assert_allclose(coefficients(result), expected, atol=1e-8)

    outlying = np.array(outlying)
    assert outlying[:, 9].sum() >= 15
    np.testing.assert_array_equal(result.outliers, outlying.sum(axis=1))
    np.testing.assert_array_equal(result.outlier_counts, outlying.sum(axis=0))
    np.testing.assert_array_equal(result.fit_flags & FitFlag.OUTLIERS > 0, outlying.any(axis=1))


@pytest.mark.filterwarnings("ignore:.*poorly conditioned")
def test_with_no_spare_samples_robust_passes_through_them_all():
    keep = np.r_[0, 2:32:5, 32:62:2]
    signal = estimation.noisy_fibres(5, 10)[:, keep]
    result = fit(signal, "robust", model.BVALS[keep], model.BVECS[keep])
    assert (result.residual < 1e-5).all()
    assert not result.outliers.any()


def test_a_lone_outlier_in_a_noise_free_voxel_is_ignored():
    d, w = model.fibres(3)
    signal = model.signal(d, w)
    signal[1, 20] *= 0.4
    result = fit(signal, "robust")
    np.testing.assert_allclose(result.kurtosis_tensor, w, atol=1e-3)
    assert result.outliers.values[[0, 2]].tolist() == [0, 0]
    assert result.outlier_counts[20] == 1


@pytest.mark.parametrize("name", ["mdt-b1k-b2k", "mrtrix-msmt"])
def test_constrained_matches_a_general_solver_on_real_voxels(name):
    signal, bvals, bvecs = estimation.real_voxels(name)
    result = fit(signal, "constrained", bvals, bvecs)
    found, flags = coefficients(result), result.fit_flags.values
    parts = bounds(bvals.max(), 20_000).values()
    rows = np.vstack([part for part, _ in parts])
    least = np.concatenate([np.full(len(part), value) for part, value in parts])
    sample = [np.flatnonzero(flags & flag)[:8] for flag in BOUND_FLAGS.values()]
    assert sum(map(len, sample)) >= 8
    for voxel in np.concatenate(sample):
        problem, _ = estimation.robust_problem(signal[voxel], bvals, bvecs)
        expected = estimation.quadratic_programme(problem, rows, least)
        # Both stop within about half a degree of where a bound touches.
        moved = abs(expected - estimation.weighted(*problem)).max()
        np.testing.assert_allclose(found[voxel], expected, atol=2e-3 + 0.02 * moved)


def hard_voxels():
    """Tissue, CSF at the noise floor, pure noise, and signals that do not fall."""
    level = [np.full(62, 0.0), 1000 * np.exp(-3e-3 * model.BVALS), np.full(62, 1000.0)]
    rest = model.rician(np.repeat(level, 200, axis=0), 40)
    rest[-50:] = model.rician(np.full((50, 62), 1000.0), 1)
    return np.vstack([estimation.noisy_fibres(400, 70), rest]), model.BVALS, model.BVECS


@pytest.mark.parametrize("name", ["simulated", *files.REAL_SCANS])
def test_bounds_hold_on_the_whole_sphere_and_flags_name_the_active_ones(name):
    signal, bvals, bvecs = hard_voxels() if name == "simulated" else estimation.real_voxels(name)
    signal = signal[:: 1 + len(signal) // 3000]
    result, free = (fit(signal, e, bvals, bvecs) for e in ("constrained", "robust"))
    flags, found = result.fit_flags.values, coefficients(result)
    assert not (flags & (FitFlag.NOT_FITTED | FitFlag.NOT_CONVERGED)).any()
    assert not (flags & (FitFlag.NEGATIVE_KURTOSIS | FitFlag.NOT_POSITIVE_DEFINITE)).any()
    roomy = np.ones(len(signal), bool)
    for bound, (rows, least) in bounds(bvals.max(), 3000).items():
        slack, active = (found @ rows.T).min(axis=1) - least, flags & BOUND_FLAGS[bound] > 0
        assert slack.min() > -1e-3
        assert (slack[active] < 0.06).all()  # as near zero as 3000 directions can show
        assert active.any() or name != "simulated"
        roomy &= (coefficients(free) @ rows.T).min(axis=1) - least > 0.06

    still = flags & ANY_BOUND == 0
    assert roomy.any()
    assert still[roomy].all()
    np.testing.assert_array_equal(found[still], coefficients(free)[still])


@pytest.mark.parametrize("name", ["simulated", "mrtrix-batman"])
def test_monotonic_bounds_hold_on_the_whole_sphere(name):
    signal, bvals, bvecs = hard_voxels() if name == "simulated" else estimation.real_voxels(name)
    found = coefficients(fit(signal, "monotonic", bvals, bvecs))
    limits = bounds(bvals.max(), 3000, upper=3)
    assert (found @ limits["lower"][0].T).min() > -1e-3
    assert (found @ limits["upper"][0].T).min() > -1e-3


def test_monotonic_matches_mrtrix_reference_results():
    folder = files.shared_data("scans", "mrtrix-batman", "expected")
    scan = files.open_real("mrtrix-batman", gain="off")
    ours = dk.fit(scan.assign(dwi=scan.dwi.astype(float)), "monotonic")
    d, w = (
        files.load(folder / f"{name}_constrained.nii.gz").astype(float) for name in ("dt", "dkt")
    )
    theirs = dk.create_dataset(diffusion_tensor=d, kurtosis_tensor=w)
    difference = abs(dk.derive_maps(ours, "mk").mk.values - dk.derive_maps(theirs, "mk").mk.values)
    # MRtrix3 constrains only 300 directions.
    assert (np.percentile(np.nan_to_num(difference, nan=1e9), [50, 95]) < [3e-4, 9e-3]).all()


def test_the_default_is_bayes():
    scan = dk.create_dataset(estimation.noisy_fibres(2), model.BVALS, model.BVECS)
    assert dk.fit(scan).attrs["options"]["estimator"] == "bayes"
