import numpy as np
import pytest

from dkiscale import InputError
from dkiscale.math.scheme import Scheme
from dkiscale.math.sphere import spiral
from dkiscale.options.estimators import ESTIMATORS
from dkiscale.options.method import Setup
from docs.scripts.bayes_experiments import SHORT_PROTOCOLS
from docs.scripts.estimator_experiments import shells

FOUR = [500, 1000, 1500, 2000]


def problem(estimator, bval, bvec):
    try:
        ESTIMATORS[estimator].function("check")(Setup((), None, Scheme(bval, bvec), {}, "dwi.bval"))
    except InputError as error:
        return str(error)
    return ""


def two_shells(first, second, jitter=0):
    bval = np.repeat([0.0, 1000, 2000], [2, len(first), len(second)])
    bval[2:] += jitter * np.sin(np.arange(len(bval) - 2))
    return bval, np.vstack([np.zeros((2, 3)), first, second])


@pytest.mark.parametrize("directions", [3, 6, 12])
def test_few_directions_point_to_the_mean_signal(directions):
    bval, bvec = shells(1, directions, FOUR).values()
    bvec[bval == 1000] *= -1
    assert f"{directions} distinct directions" in problem("constrained", bval, bvec)
    assert "--estimator mean-signal" in problem("constrained", bval, bvec)
    assert not problem("mean-signal", bval, bvec)


@pytest.mark.parametrize("estimator", [name for name in ESTIMATORS if name != "dti"])
def test_only_dti_takes_one_jittered_shell(estimator):
    bval, bvec = shells(2, 60, [1000]).values()
    bval[2:] += np.linspace(-10, 10, 60)
    assert "only one shell" in problem(estimator, bval, bvec)
    assert "mean-signal" not in problem(estimator, bval, bvec)
    assert "--estimator dti" in problem(estimator, bval, bvec)
    assert not problem("dti", bval, bvec)


def test_short_protocols_must_be_well_spread():
    nine = SHORT_PROTOCOLS["9, as in 1-9-9"]
    for directions in SHORT_PROTOCOLS.values():
        assert not problem("bayes", *two_shells(directions, directions))
        assert "--estimator bayes" in problem("wls", *two_shells(directions, directions))
    lopsided, bunched = nine[[0, 1, 2, 3, 5, 7]], spiral(60)[-12:]
    for first, second in ((lopsided, lopsided), (bunched, bunched), (nine[:3], nine)):
        assert "6 well-spread directions on each" in problem("bayes", *two_shells(first, second))
    assert "5 distinct directions" in problem("bayes", *two_shells(spiral(5), spiral(5)))


def test_a_tensor_needs_a_baseline_and_six_directions():
    assert "no baseline" in problem("dti", *shells(0, 30, [1000]).values())
    assert "5 distinct directions" in problem("dti", *shells(1, 5, [1000]).values())
    turns = np.arange(12) * np.pi / 12
    flat = np.vstack([np.zeros(3), np.column_stack([np.cos(turns), np.sin(turns), 0 * turns])])
    assert "only 3 of" in problem("dti", np.r_[0.0, [1000] * 12], flat)


def test_jitter_does_not_stand_in_for_a_second_shells_directions():
    assert not problem("wls", *two_shells(spiral(6), spiral(60), jitter=30))
    message = problem("wls", *two_shells(spiral(3), spiral(60), jitter=30))
    assert "only 19 of the model's 22" in message
    assert "mean-signal" in message


@pytest.mark.parametrize("estimator", ["directional-pinv", "directional-kapp"])
def test_directional_fits_need_shared_directions(estimator):
    assert "--estimator nlls" in problem(estimator, *two_shells(spiral(20), spiral(31)))
    assert not problem(estimator, *two_shells(spiral(20), -spiral(20)))
    assert not problem(estimator, *shells(0, 20, FOUR[1:]).values())
