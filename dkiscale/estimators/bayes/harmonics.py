"""The coefficients in real spherical harmonics of unit mean square.

The 22 harmonics are ln S0, then D(n)'s parts of degree 0 and 2, then V(n)'s of degree 0, 2 and 4.
A prior that treats all orders of a degree alike prefers no direction.
"""

import numpy as np

from dkiscale.base.types import Array
from dkiscale.estimators.design import FIRST_D, FIRST_V, UNKNOWNS
from dkiscale.math.sphere import spiral
from dkiscale.math.tensors import quadratic_basis, quartic_basis

D0, V0 = 1, 7
D2, V2, V4 = np.arange(2, 7), np.arange(8, 13), np.arange(13, 22)
# The pairs of orders whose products make up the square of D's anisotropic part.
PAIRS = np.transpose(np.triu_indices(len(D2)))


def _product_rule(rings: int = 6) -> tuple[Array, Array]:
    """Directions and weights that average any polynomial of degree 8 exactly."""
    z, weights = np.polynomial.legendre.leggauss(rings)
    azimuth, radius = np.arange(2 * rings) * np.pi / rings, np.sqrt(1 - z * z)[:, None]
    axes = np.broadcast_arrays(radius * np.cos(azimuth), radius * np.sin(azimuth), z[:, None])
    return np.stack(axes, axis=-1).reshape(-1, 3), np.repeat(weights, 2 * rings) / (4 * rings)


def _harmonics(directions: Array, weights: Array) -> Array:
    """(direction, 15) values, by rising degree, from Gram-Schmidt on monomials."""
    x, y, z = directions.T
    quadratics = [x * x, y * y, x * y, x * z, y * z]
    quartics = [x ** (4 - n) * y**n for n in range(5)] + [x ** (3 - n) * y**n * z for n in range(4)]
    root = np.sqrt(weights)[:, None]
    monomials = np.stack([np.ones_like(x), *quadratics, *quartics], axis=1)
    basis, triangle = np.linalg.qr(root * monomials)
    values: Array = basis * np.sign(np.diag(triangle)) / root
    return values


def _tables() -> tuple[Array, Array]:
    directions, weights = _product_rule()
    values = _harmonics(directions, weights)
    project = values.T * weights
    change = np.eye(UNKNOWNS)
    change[FIRST_D:FIRST_V, FIRST_D:FIRST_V] = project[:6] @ quadratic_basis(directions)
    change[FIRST_V:, FIRST_V:] = project @ quartic_basis(directions)
    first, second = PAIRS.T
    products = values[:, 1 + first] * values[:, 1 + second] * np.where(first == second, 1, 2)
    return change, np.vstack([np.zeros((FIRST_V, len(PAIRS))), project @ products])


# TO_HARMONICS multiplies the coefficients. SQUARE multiplies the products of PAIRS, and gives
# that square's harmonics in the places of V's.
TO_HARMONICS, SQUARE = _tables()
FROM_HARMONICS = np.linalg.inv(TO_HARMONICS)

# Rows that multiply the coefficients, and give D(n) and V(n) along enough axes for a rough MK.
PROBES = 48
D_PROBES, V_PROBES = np.zeros((2, PROBES, UNKNOWNS))
D_PROBES[:, FIRST_D:FIRST_V] = quadratic_basis(spiral(PROBES))
V_PROBES[:, FIRST_V:] = quartic_basis(spiral(PROBES))


def packed_precision(precision: Array) -> Array:
    """A (22, 22) precision of the harmonics as one of the coefficients, laid out as a system."""
    packed: Array = (TO_HARMONICS.T @ precision @ TO_HARMONICS)[np.tril_indices(UNKNOWNS)]
    return packed


def weak_precision(unit: float) -> Array:
    """A prior that any tissue fits. `unit` is a typical diffusivity, times b_max."""
    diagonal = np.full(UNKNOWNS, 1e-6)
    diagonal[D2], diagonal[V2], diagonal[V4] = unit**-2, unit**-4, 4 * unit**-4
    return np.diag(diagonal)
