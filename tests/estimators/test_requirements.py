import numpy as np
import pytest

from dkiscale import InputError
from dkiscale.math.scheme import Scheme
from dkiscale.math.sphere import spiral
from dkiscale.options.estimators import ESTIMATORS
from dkiscale.options.method import Setup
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


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_no_estimator_takes_one_jittered_shell(estimator):
    bval, bvec = shells(2, 60, [1000]).values()
    bval[2:] += np.linspace(-10, 10, 60)
    assert "only one shell" in problem(estimator, bval, bvec)
    assert "mean-signal" not in problem(estimator, bval, bvec)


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
