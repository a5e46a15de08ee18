import numpy as np
import pytest

from dkiscale.estimators.design import design_for, design_matrix
from dkiscale.estimators.solver import least_squares
from dkiscale.math.scheme import Scheme

B_VALUES = {
    "exact shells": np.repeat([0.0, 1000, 2000], [5, 30, 40]),
    "scattered": np.linspace(5, 2500, 75),
    "some of each": np.r_[
        0, 5, [990.0] * 4, [1000.0] * 29, [2000.0] * 25, np.linspace(2001, 2050, 15)
    ],
}


@pytest.mark.parametrize("kind", B_VALUES)
def test_the_normal_equations_give_numpys_weighted_fit(kind):
    rng = np.random.default_rng(0)
    directions = rng.standard_normal((75, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions[[1, 20]] *= [[0.0], [1 + 1e-7]]  # Neither lies on its shell's sphere.
    order = rng.permutation(75)
    scheme = Scheme(B_VALUES[kind][order], directions[order])
    assert len(design_for(scheme).moments.radii) == (0 if kind == "scattered" else 2)
    values, weights = rng.standard_normal((75, 3)), rng.random((75, 3))
    expected = [
        np.linalg.lstsq(root[:, None] * design_matrix(scheme), root * value)[0]
        for root, value in zip(np.sqrt(weights).T, values.T, strict=True)
    ]
    found = least_squares(design_for(scheme), values, weights)
    np.testing.assert_allclose(found.T, expected, atol=1e-8)
