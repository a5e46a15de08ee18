"""The weighted sums of monomials in q that make up the normal matrix.

Volumes that have exactly one b-value form a *sphere*. On it x^2 + y^2 + z^2 is constant, so a
monomial is a sum of three that are two degrees higher, and only those of the highest degree, 45
of 95, need summing over the volumes.
"""

from typing import NamedTuple

import numpy as np

from dkiscale.base.jit import helper
from dkiscale.base.types import Array
from dkiscale.math.lanes import load, store
from dkiscale.math.tensors import monomials
from dkiscale.math.tiles import multiply_columns, pack_matrix

# For fewer volumes, working down from the highest degree costs more than it saves.
_LEAST_ON_SPHERE = 12


class Moments(NamedTuple):
    size: int
    loose: Array  # the volumes that need every monomial,
    of_loose: Array  # and those monomials, packed
    origin: Array  # the volumes at q = 0, which add only to the last moment
    spheres: Array  # the other volumes, sphere by sphere,
    of_spheres: Array  # and their directions' highest monomials, packed
    bounds: Array  # where each sphere starts, and where the last ends
    parts: Array  # (lower monomial, 3): those that it is the sum of
    radii: Array  # (sphere, moment): |q| to each monomial's degree


def plain_moments(terms: Array) -> Moments:
    """The sums of any (volume, moment) terms."""
    none, (volumes, count) = np.empty(0, np.int64), terms.shape
    spheres = none, pack_matrix(np.empty((0, 0))), np.zeros(1, np.int64)
    tables = np.empty((0, 3), np.int64), np.empty((0, count))
    return Moments(count, np.arange(volumes), pack_matrix(terms.T), none, *spheres, *tables)


def monomial_moments(radii: Array, directions: Array, exponents: Array) -> Moments:
    """`exponents` are those of all the monomials of even degree, by falling degree."""
    degrees, unit = exponents.sum(axis=1), abs(np.sum(directions**2, axis=1) - 1) < 1e-14
    at_origin = (radii == 0) | ~directions.any(axis=1)
    values, counts = np.unique(radii[unit & ~at_origin], return_counts=True)
    values = values[counts >= _LEAST_ON_SPHERE]
    member = (radii == values[:, None]) & unit
    spheres, loose = np.nonzero(member)[1].copy(), np.flatnonzero(~member.any(axis=0) & ~at_origin)
    highest, place = degrees == degrees[0], {tuple(row): n for n, row in enumerate(exponents)}
    higher = exponents[~highest, None] + 2 * np.eye(3, dtype=int)
    return Moments(
        len(exponents),
        loose,
        pack_matrix(monomials(radii[loose, None] * directions[loose], exponents).T),
        np.flatnonzero(at_origin),
        spheres,
        pack_matrix(monomials(directions[spheres], exponents[highest]).T),
        np.cumsum([0, *member.sum(axis=1)]),
        np.array([[place[tuple(row)] for row in three] for three in higher]),
        values[:, None] ** degrees,
    )


@helper
def sum_moments(moments: Moments, weights: Array, work: Array, out: Array) -> None:
    """`work` is a tile as long as `out`."""
    multiply_columns(moments.of_loose, weights, moments.loose, 0, len(moments.loose), out)
    count, parts = moments.size, moments.parts
    for volume in moments.origin:
        store(out, count - 1, load(out, count - 1) + load(weights, volume))
    for sphere in range(len(moments.radii)):
        first, stop = moments.bounds[sphere], moments.bounds[sphere + 1]
        multiply_columns(moments.of_spheres, weights, moments.spheres, first, stop, work)
        for lower in range(len(parts)):
            total = load(work, parts[lower, 0]) + load(work, parts[lower, 1])
            store(work, count - len(parts) + lower, total + load(work, parts[lower, 2]))
        for row in range(count):
            store(out, row, load(out, row) + moments.radii[sphere, row] * load(work, row))
