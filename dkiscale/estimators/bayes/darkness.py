"""The bounds, with the margins that keep dark voxels out of a kurtosis map.

A fit that noise has pushed onto the bound V(n) = 0 is almost surely below the truth. So V(n) is
kept above zero by a share of its own error, which vanishes with the noise.
"""

import numpy as np

from dkiscale.base.jit import helper, inlined
from dkiscale.base.types import Array
from dkiscale.estimators.bayes.harmonics import D0, D_PROBES, PROBES, TO_HARMONICS, V_PROBES
from dkiscale.estimators.constraints import Constraints, constrain_above
from dkiscale.estimators.design import UNKNOWNS
from dkiscale.estimators.solver import Tile
from dkiscale.math.cholesky import inverse_form
from dkiscale.math.lanes import (
    LANES,
    Lanes,
    any_lane,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)
from dkiscale.math.tiles import multiply, pack_matrix

# In posterior deviations of V(n) along the axis of least diffusion: for every voxel, and the most
# for a dark one.
_MARGIN, _DARK_MARGIN = 0.06, 1.5
# A voxel is dark if its MK is under this share of what its surroundings suggest.
_DARK = 0.65

_ALONG_PROBES = pack_matrix(np.vstack([D_PROBES, V_PROBES]))
_MEAN_D = TO_HARMONICS[D0].copy()


@inlined
def dot(row: Array, coefficients: Array) -> Lanes:
    total = splat(0.0)
    for unknown in range(UNKNOWNS):
        total += row[unknown] * load(coefficients, unknown)
    return total


@helper
def rough_kurtosis(tile: Tile) -> tuple[Lanes, Lanes]:
    """MK of a fit that may break the bounds, and the probe along which D is least."""
    along = tile.moments
    multiply(_ALONG_PROBES, tile.coefficients, along)
    lowest = 0.05 * dot(_MEAN_D, tile.coefficients)
    total, slowest, least = splat(0.0), splat(0.0), splat(np.inf)
    for probe in range(PROBES):
        d = load(along, probe)
        slowest, least = where(d < least, probe, slowest), minimum(d, least)
        d = maximum(d, lowest)
        total += maximum(load(along, PROBES + probe) / (d * d), 0.0)
    return minimum(total / PROBES, 3.0), slowest


@helper
def _error_across(tile: Tile, vector: Array) -> Lanes:
    store(tile.scratch, 0, rough_kurtosis(tile)[1])
    for lane in range(LANES):
        for row in range(UNKNOWNS):
            vector[row, lane] = V_PROBES[int(tile.scratch[0, lane]), row]
    return sqrt(inverse_form(tile.system, UNKNOWNS, vector))


@helper
def bound(
    tile: Tile, constraints: Constraints, usual: Lanes, solid: Lanes, spare: tuple[Array, Array]
) -> None:
    """Move the fit within the bounds. `usual` is the MK to expect; `solid` scales the margins.

    A dark voxel moves on towards its fit with the wide margin, but only until it is not dark.
    """
    fit, (margins, kept) = tile.coefficients, spare
    error = _error_across(tile, margins) * solid
    for row in range(UNKNOWNS):
        store(kept, row, load(fit, row))
    store(margins, 0, maximum(_MARGIN * error, 0.0))
    constrain_above(tile, constraints, margins)
    first = rough_kurtosis(tile)[0]
    lacking = _DARK * usual - first
    dark = lacking > 0.0
    if any_lane(dark):
        for row in range(UNKNOWNS):
            free = load(kept, row)
            store(kept, row, load(fit, row))
            store(fit, row, free)
        store(margins, 0, where(dark, maximum(_DARK_MARGIN * error, 0.0), -1.0))
        constrain_above(tile, constraints, margins)
        share = lacking / maximum(rough_kurtosis(tile)[0] - first, lacking)
        for row in range(UNKNOWNS):
            value = load(kept, row)
            store(fit, row, where(dark, value + share * (load(fit, row) - value), value))
