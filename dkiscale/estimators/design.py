"""The model as a linear system.

With q = sqrt(b / b_max) n, the log signal is a polynomial in q with 22 terms:

    ln S = ln S0 - D(q) + V(q) / 6        V = MD^2 W

The *coefficients* that kernels solve for are ln S0, then D's 6 components times b_max, then
V's 15 times b_max^2. All are of order one in any tissue, so the equations are well conditioned.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dkiscale.base.types import Array
from dkiscale.math.scheme import Scheme
from dkiscale.math.tensors import (
    D_EXPONENTS,
    D_MULTIPLICITY,
    W_EXPONENTS,
    W_MULTIPLICITY,
    monomials,
)
from dkiscale.math.tiles import pack_matrix

UNKNOWNS = 22
FIRST_D, FIRST_V = 1, 7
LEAST_SHELLS = 3  # The baselines count as one.

_EXPONENTS = np.vstack([np.zeros((1, 3), np.int64), D_EXPONENTS, W_EXPONENTS])
_FACTORS = np.concatenate([[1.0], -D_MULTIPLICITY, W_MULTIPLICITY / 6])

# An entry of the normal matrix is a weighted sum of one monomial, times a constant. The 253
# entries of the lower triangle share 95 monomials, whose sums are the *moments*.
_ROWS, _COLUMNS = np.tril_indices(UNKNOWNS)
_MOMENT_EXPONENTS, _ENTRY_MOMENT = np.unique(
    _EXPONENTS[_ROWS] + _EXPONENTS[_COLUMNS], axis=0, return_inverse=True
)


class Design(NamedTuple):
    """A linear model as kernels use it. The matrices are packed for `multiply`."""

    volumes: int
    unknowns: int
    forward: Array  # coefficients to log signal
    transposed: Array
    pseudo_inverse: Array
    moments: Array  # weights to moments
    entry_moment: Array  # each entry of the normal matrix is this moment
    entry_factor: Array  # times this factor
    b_max: float
    shells: Array  # each volume's shell
    shell_count: int
    baselines: Array
    least_samples: int  # a voxel with fewer positive ones is not fitted,
    least_shells: int  # nor is one that has them on fewer shells


def _q_vectors(scheme: Scheme) -> Array:
    vectors: Array = np.sqrt(scheme.bvals / scheme.bvals.max())[:, None] * scheme.directions
    return vectors


def design_matrix(scheme: Scheme) -> Array:
    """(volume, 22): its product with the coefficients is the log signal."""
    matrix: Array = monomials(_q_vectors(scheme), _EXPONENTS) * _FACTORS
    return matrix


def decay_matrix(scaled_b: Array) -> Array:
    """(volume, 3): the model along one direction, whose coefficients are ln S0, D and V."""
    return np.stack([np.ones_like(scaled_b), -scaled_b, scaled_b**2 / 6], axis=1)


def design_of(matrix: Array, scheme: Scheme | None = None) -> Design:
    """Any (sample, unknown) matrix. Reading a signal needs the samples' scheme as well."""
    if scheme is None:
        scheme = Scheme(np.zeros(len(matrix)), np.zeros((len(matrix), 3)))
    rows, columns = np.tril_indices(matrix.shape[1])
    return Design(
        volumes=len(matrix),
        unknowns=matrix.shape[1],
        forward=pack_matrix(matrix),
        transposed=pack_matrix(matrix.T),
        pseudo_inverse=pack_matrix(np.linalg.pinv(matrix)),
        moments=pack_matrix((matrix[:, rows] * matrix[:, columns]).T),
        entry_moment=np.arange(len(rows)),
        entry_factor=np.ones(len(rows)),
        b_max=float(scheme.bvals.max()),
        shells=scheme.shells,
        shell_count=scheme.shell_count,
        baselines=scheme.baselines,
        least_samples=matrix.shape[1],
        least_shells=LEAST_SHELLS,
    )


@lru_cache(maxsize=8)
def design_for(scheme: Scheme) -> Design:
    """The model with both tensors."""
    return design_of(design_matrix(scheme), scheme)._replace(
        moments=pack_matrix(monomials(_q_vectors(scheme), _MOMENT_EXPONENTS).T),
        entry_moment=np.ascontiguousarray(_ENTRY_MOMENT.ravel()),
        entry_factor=_FACTORS[_ROWS] * _FACTORS[_COLUMNS],
    )
