"""The test on plain arrays, against R, statsmodels, MRtrix3 and definitions written out."""

import numpy as np
import pytest
from scipy import ndimage, stats

from dkiscale.analysis.stats.core.draws import Draws
from dkiscale.analysis.stats.core.inference import (
    allow_for_skew,
    effect_skewness,
    false_discovery_rate,
    infer,
)
from dkiscale.analysis.stats.core.linear import Design
from dkiscale.analysis.stats.core.observed import observe
from dkiscale.analysis.stats.core.tfce import Lattice
from dkiscale.options.option import Options
from dkiscale.options.stats import STATS
from docs.scripts import false_positives
from tests.support import files


def study(visits, people=18, voxels=6, seed=0):
    """Values, a matrix whose first column is tested, and each scan's participant."""
    random = np.random.default_rng(seed)
    who = np.repeat(np.arange(people), random.integers(1, visits + 1, people))
    columns = [who % 3 == 0, random.uniform(20, 70, len(who)), np.ones(len(who)), who % 2]
    values = random.normal(size=(voxels, len(who))) * (1 + who % 3) + 0.1 * columns[1]
    return values, np.column_stack(columns), who


def design_of(matrix, who):
    return Design.of(matrix, np.eye(matrix.shape[1])[0], who)


def test_one_scan_each_is_statsmodels_hc2_on_the_scans_that_a_voxel_has():
    from statsmodels.regression.linear_model import OLS

    values, matrix, who = study(1)
    values[1, 4] = values[2, 4] = values[3, 7] = np.nan
    values[4, :2] = np.nan, np.inf
    robust, _ = observe(values, design_of(matrix, who), "wild")
    ordinary, _ = observe(values, design_of(matrix, who), "permutation")
    for voxel, y in enumerate(values):
        model = OLS(y[np.isfinite(y)], matrix[np.isfinite(y)])
        hc2 = model.fit(cov_type="HC2")
        assert (robust.effect[voxel], robust.se[voxel]) == pytest.approx(
            (hc2.params[0], hc2.bse[0])
        )
        expected = model.fit().tvalues[0] if np.isfinite(y).all() else np.nan
        assert ordinary.t[voxel] == pytest.approx(expected, nan_ok=True)


def test_voxels_that_cannot_be_tested_are_not():
    values, matrix, who = study(1, people=30)
    matrix[3:, 0] = who[3:] < 6  # Four patients: 0, 3, 4 and 5.
    values[0], values[1] = 0, 1.3
    values[2, 10:17] = np.nan  # Under 80% have it.
    values[3, [0, 3, 4]] = np.nan  # One patient has it.
    values[4, 10:16] = np.nan
    observed, tile = observe(values, design_of(matrix, who), "wild")
    assert observed.tested.tolist() == [False] * 4 + [True] * 2
    assert len(tile.residuals) == 2


def test_gaps_must_leave_four_degrees_of_freedom():
    """Without one of four patients, over half of them are left, but under four."""
    group, values = np.arange(30) < 4, np.random.default_rng(0).normal(size=(2, 30))
    values[1, 0] = np.nan
    design = design_of(np.column_stack([group, np.ones(30)]), np.arange(30))
    assert observe(values, design, "wild")[0].tested.tolist() == [True, False]


def root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(values) @ vectors.T


def corrected_residuals(y, matrix, who):
    left = np.eye(len(y)) - matrix @ np.linalg.pinv(matrix)
    rows = [who == person for person in np.unique(who)]
    return np.concatenate([root(left[own][:, own]) @ (left @ y)[own] for own in rows])


def robust_t(y, matrix, who):
    weights = np.linalg.pinv(matrix)[0]
    sums = np.bincount(who, weights * corrected_residuals(y, matrix, who))
    return weights @ y / np.linalg.norm(sums)


def test_each_wild_draw_is_a_whole_refit_of_flipped_residuals():
    values, matrix, who = study(3, voxels=4)
    values[1, 3] = values[2, [0, 9]] = np.nan
    design = design_of(matrix, who)
    tile = observe(values, design, "wild")[1]
    draws = Draws(design, "wild", 7, lambda: [tile], 4, None)
    signs = np.random.default_rng([7, 2]).choice([-1, 1], (who.max() + 1, 32))[who]
    drawn = draws.t(range(1, 3))[32:]
    for voxel, y in enumerate(values):
        own = np.isfinite(y)
        null = corrected_residuals(y[own], matrix[own, 1:], who[own])
        refits = [robust_t(flips[own] * null, matrix[own], who[own]) for flips in signs.T[:8]]
        np.testing.assert_allclose(drawn[:8, voxel], refits, rtol=1e-4, atol=1e-5)  # float32


def tfce_by_labelling(image):
    """The integral, with a step at every height that any voxel has."""
    total = np.zeros(image.shape)
    for signed in (image, -image):
        heights = np.unique(np.maximum(signed, 0)).astype(float)
        for low, high in zip(np.append(0, heights), heights, strict=False):
            labels = ndimage.label(signed >= high)[0] * (high > 0)
            extents = np.bincount(labels.ravel())[labels] * (labels > 0)
            total += np.sqrt(extents) * (high**3 - low**3) / 3
    return total


@pytest.mark.parametrize(
    ("shape", "step"), [((7, 6, 5), 0), ((7, 6, 5), 0.5), ((9, 1, 8), 0), ((1, 1, 1), 0)]
)
def test_tfce_is_the_exact_integral(shape, step):
    random = np.random.default_rng(1)
    mask = random.random(shape) < 0.85
    images = ndimage.gaussian_filter(5 * random.normal(size=(3, *shape)), (0, 0.7, 0.7, 0.7))
    images[1] = abs(images[1])
    images = (mask * (np.round(images / step) * step if step else images)).astype(np.float32)
    t = np.array([image.T[mask.T] for image in images])
    expected = np.array([tfce_by_labelling(image).T[mask.T] for image in images])
    lattice = Lattice.of(mask)
    np.testing.assert_allclose([lattice.scores(row) for row in t], expected, rtol=1e-10)
    np.testing.assert_allclose(lattice.largest(t), expected.max(axis=1), rtol=1e-10)


def test_permutation_matches_mrclusterstats(tmp_path):
    """Given the same permutations. MRtrix3 tests each sign apart, and sums in steps.

    It also turns t into z before TFCE, which dkiscale does not.
    """
    random, shape, scans, count, step = np.random.default_rng(2), (7, 7, 5), 200, 32, 0.01
    _, matrix, who = study(1, scans)
    images = ndimage.gaussian_filter(random.normal(size=(*shape, scans)), (0.8, 0.8, 0.8, 0))
    images[:3, :3] += 0.09 * matrix[:, 0]
    images, mask = images.astype(np.float32), random.random(shape) < 0.9
    names = [files.save(tmp_path / f"{n}.nii", images[..., n]).name for n in range(scans)]
    (tmp_path / "list.txt").write_text("\n".join(names))
    np.savetxt(tmp_path / "design.txt", matrix)
    np.savetxt(tmp_path / "contrast.txt", [[1, 0, 0, 0], [-1, 0, 0, 0]])
    drawn = np.random.default_rng([0, 0])
    orders = [np.arange(scans), *(drawn.permutation(scans) for _ in range(count))]
    np.savetxt(tmp_path / "orders.txt", np.argsort(orders).T, "%d")
    files.save(tmp_path / "mask.nii", mask.astype(np.uint8))
    inputs = [tmp_path / n for n in ("list.txt", "design.txt", "contrast.txt", "mask.nii", "mr_")]
    shuffles = ["-permutations", tmp_path / "orders.txt"]
    files.mrtrix("mrclusterstats", *inputs, *shuffles, "-tfce_dh", step, "-nthreads", 0)

    def theirs(name):
        files.mrtrix("mrconvert", tmp_path / f"mr_{name}.mif", tmp_path / f"{name}.nii")
        return files.load(tmp_path / f"{name}.nii").T[mask.T]

    values, design, lattice = (
        images.transpose(2, 1, 0, 3)[mask.T],
        design_of(matrix, who),
        Lattice.of(mask),
    )
    found = infer(values, design, Options(STATS, {"method": "permutation", "draws": count}), mask)
    np.testing.assert_allclose(found["t"], theirs("tvalue_t1"), atol=1e-4)

    def z(t):
        return stats.norm.isf(stats.t.sf(t, scans - 4)).astype(np.float32)

    def within_a_step(exact, stepped):
        """A peak's last step adds z^2 dz, and no z here reaches 5."""
        np.testing.assert_allclose(exact, step * stepped, atol=step * 25, rtol=0.005)

    scores = theirs("tfce_t1") + theirs("tfce_t2")
    within_a_step(lattice.scores(z(found["t"])), scores)
    tile = observe(values, design, "permutation")[1]
    draws = Draws(design, "permutation", 0, lambda: [tile], len(values), lattice)
    null = np.max([np.loadtxt(tmp_path / f"mr_null_dist_t{n}.txt") for n in (1, 2)], axis=0)
    within_a_step(lattice.largest(z(draws.t(range(1)))), null[1:])
    p = (1 + (null[1:, None] >= scores).sum(axis=0)) / (1 + count)
    assert p.min() < 0.05 and abs(found["p_fwe"] - p).mean() < 0.005


def test_false_discovery_rates_are_scipys():
    p = np.random.default_rng(0).beta(0.3, 1, 200).round(3)
    np.testing.assert_allclose(false_discovery_rate(p), stats.false_discovery_control(p))


@pytest.mark.parametrize("df", [4, 15, 400])
def test_the_allowance_for_skew_keeps_signs_and_order(df):
    t = np.linspace(-40, 40, 801)
    np.testing.assert_allclose(allow_for_skew(t, df, 0), t, atol=1e-9)
    for skewness in (0.02, 0.3, 2):
        lowered = allow_for_skew(t, df, skewness)
        assert (np.diff(lowered) > 0).all() and (abs(lowered) <= abs(t) + 1e-9).all()


def test_skewed_changes_between_visits_keep_the_error_rate():
    """The scans' residuals are symmetric here. An allowance from them alone leaves 17%."""
    assert np.mean([false_positives.lopsided_alarm(15, n, True) for n in range(200)]) < 0.1


def test_ten_skewed_scans_with_twice_the_spread_keep_the_error_rate():
    """The hardest row of docs/scripts/false_positives.py. Without the allowance it is 13%."""
    people = false_positives.STUDIES["30 against 10 with twice the SD"]
    noise = false_positives.gamma
    alarms = [false_positives.false_alarms(people, n, False, noise, ["wild"]) for n in range(300)]
    assert 0.015 < np.mean(alarms) < 0.08


def test_ten_skewed_patients_beside_gaussian_controls_keep_the_error_rate():
    """An allowance that takes all to be skewed alike leaves 11%."""
    alarms = [false_positives.lopsided_alarm(10, n, False) for n in range(500)]
    assert 0.015 < np.mean(alarms) < 0.08


def test_one_outlying_participant_is_not_taken_for_a_skewed_group():
    who = np.arange(40)
    design = Design.of(np.eye(2)[who % 2], np.array([-1, 1]), who)
    values = np.random.default_rng(0).standard_normal((200, 40))
    values[:, 0] += 20
    observed = observe(values, design, "wild")[0]
    without = observed._replace(cubes=0 * observed.cubes)
    assert observed.cubes.sum() < -100
    assert effect_skewness(observed, design) == pytest.approx(effect_skewness(without, design))
