"""Least squares with cluster-robust errors, where each voxel may lack some scans.

A region is treated as a voxel. A *pattern* is the set of scans that a voxel has, and everything
that does not depend on the values is worked out once for each pattern.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dkiscale.base.types import Array

# Eigenvalues here lie between 0 and 1. One below this is rounding error.
_ZERO = 1e-9


def _power(matrices: Array, exponent: float) -> Array:
    """A negative power of symmetric matrices, within the space that they span."""
    if matrices.shape[-1] <= 1:
        return np.where(matrices > _ZERO, np.maximum(matrices, _ZERO) ** exponent, 0)
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * _power(values[..., None, None], exponent)[..., None, :, 0, 0]) @ vectors.mT


@dataclass(frozen=True, eq=False)
class Design:
    """A model and its test. Each participant's scans are consecutive rows.

    `basis` is (scan, column). Its columns are orthonormal, the last one's coefficient times `unit`
    is the effect, and the others span the model in which the effect is zero.
    """

    basis: Array
    unit: float
    participant: Array  # each scan's, counted from 0

    @classmethod
    def of(cls, matrix: Array, contrast: Array, participant: Array) -> Self:
        """From a (scan, column) matrix, of any rank, and a contrast that it can estimate."""
        sizes = np.linalg.norm(matrix, axis=0)
        sizes[sizes == 0] = 1
        left, values, right = np.linalg.svd(matrix / sizes, full_matrices=False)
        kept = values > _ZERO * values[0]
        tested = right[kept] @ (contrast / sizes) / values[kept]
        turn = np.linalg.svd(tested[None])[2][::-1]
        turn[-1] = tested / np.linalg.norm(tested)
        return cls(left[:, kept] @ turn.T, float(np.linalg.norm(tested)), participant)

    @cached_property
    def starts(self) -> Array:
        return np.flatnonzero(np.diff(self.participant, prepend=-1))

    @cached_property
    def visits(self) -> list[Array]:
        """For each number of scans, the (participant, scan) rows of those who have so many."""
        counts = np.bincount(self.participant)
        return [self.starts[counts == n, None] + np.arange(n) for n in np.unique(counts)]

    def by_participant(self, values: Array) -> Array:
        """Sums of a (pattern, scan, ...) array."""
        if len(self.starts) == len(self.participant):
            return values
        return np.add.reduceat(values, self.starts, axis=1)

    @cached_property
    def complete(self) -> "Sandwich":
        """For a voxel that every scan has."""
        return Sandwich(self, np.ones((1, len(self.basis)), bool))


class Projection:
    """Least squares on some columns, for each of the (pattern, scan) Booleans in `present`."""

    def __init__(self, design: Design, columns: Array, present: Array) -> None:
        self.design, self.columns = design, columns * present[..., None]
        self.inverse = _power(self.columns.mT @ self.columns, -1)
        self.solver = self.columns @ self.inverse

    def residuals(self, values: Array) -> Array:
        """Of (pattern, scan, voxel) values, which are 0 where a scan is absent."""
        return values - self.columns @ (self.solver.mT @ values)

    def corrected(self, values: Array) -> Array:
        """Times (I - H_gg)^-1/2, which undoes the fit's pull towards participant g's scans.

        This is the CR2 correction of Bell and McCaffrey 2002.
        """
        result = np.empty_like(values)
        for rows in self.design.visits:
            hat = self.columns[:, rows] @ self.solver[:, rows].mT
            result[:, rows] = _power(np.eye(rows.shape[1]) - hat, -0.5) @ values[:, rows]
        return result


class Sandwich(Projection):
    """The whole model, with the weights that give the tested coefficient and its variance.

    The coefficient is `weights` . y. Its variance is the sum, over participants, of the square of
    `robust` . residuals.
    """

    def __init__(self, design: Design, present: Array) -> None:
        super().__init__(design, design.basis, present)
        self.null = Projection(design, design.basis[:, :-1], present)
        self.weights = self.solver[..., -1:]
        self.robust = self.corrected(self.weights)
        loadings = design.by_participant(self.robust * self.columns)
        self.meat = loadings.mT @ loadings

        # With independent noise of one size, the participants' terms have the covariance
        # diag(own) - loadings @ inverse @ loadings.T, whose two traces give Satterthwaite's df.
        own = design.by_participant(self.robust**2)[..., 0]
        shared = ((loadings @ self.inverse) * loadings).sum(axis=2)
        product = self.inverse @ self.meat
        mean = (own - shared).sum(axis=1)
        squares = (own * (own - 2 * shared)).sum(axis=1) + (product * product.mT).sum(axis=(1, 2))
        estimable = (self.weights[..., 0] @ design.basis[:, -1]) > 1 - 1e-6
        # If the effect rests on one participant, no residual shows that one's noise.
        unbiased = mean > (1 - 1e-6) * self.inverse[:, -1, -1]
        self.df = np.where(estimable & unbiased, mean**2 / np.maximum(squares, _ZERO**2), 0)


class Alike(NamedTuple):
    """Patterns that have equally many voxels."""

    voxels: Array  # (pattern, voxel) indices
    present: Array  # (pattern, scan)


def by_pattern(present: Array, most: int) -> Iterator[Alike]:
    """Group the voxels of a (voxel, scan) Boolean array, at `most` so many patterns at a time."""
    packed = np.ascontiguousarray(np.packbits(present, axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, pattern, counts = np.unique(keys, return_inverse=True, return_counts=True)
    order, starts = np.argsort(pattern, kind="stable"), np.cumsum(counts) - counts
    for count in np.unique(counts):
        voxels = order[starts[counts == count, None] + np.arange(count)]
        for first in range(0, len(voxels), most):
            part = voxels[first : first + most]
            yield Alike(part, present[part[:, 0]])
