"""Telling when a fit to the signal has run away, so that it is missing rather than a number."""

import numpy as np

from dkiscale.base.flags import FitFlag
from dkiscale.base.jit import helper
from dkiscale.base.types import Array
from dkiscale.estimators.design import FIRST_D, FIRST_V, LEAST_SHELLS, UNKNOWNS, Design
from dkiscale.estimators.results import positive_definite
from dkiscale.estimators.solver import FAILED, Tile, fail, predict, raise_flag
from dkiscale.math.elementary import exp
from dkiscale.math.lanes import Lanes, Mask, load, maximum, splat, store, where
from dkiscale.math.sphere import spiral
from dkiscale.math.tensors import quadratic_basis, quartic_basis
from dkiscale.math.tiles import multiply

# No distribution of displacements has a lower kurtosis, and no tissue a mean near the upper one.
_LEAST_KURTOSIS, _MOST_KURTOSIS = -2.0, 10.0
# A signal this far under the noise could be any smaller one, and fit as well. Only the lowest
# shells need be seen, since they suffice to determine the fit.
_UNSEEN = 1e-4
_LEAST_LOG = -150.0
_AXES = spiral(200)
# For each axis, the factors of D's and V's coefficients in D(n) and V(n).
_PROBES = np.hstack([np.zeros((len(_AXES), FIRST_D)), quadratic_basis(_AXES), quartic_basis(_AXES)])


@helper
def give_up(tile: Tile, lanes: Mask) -> None:
    raise_flag(tile, lanes & (load(tile.state, FAILED) == 0.0), FitFlag.NOT_CONVERGED)
    fail(tile, lanes)


@helper
def dives_under_noise(design: Design, tile: Tile, first_v: int, noise: Lanes, best: Array) -> Mask:
    """Whether the model dives under the noise, where no sample holds it, as no tissue could.

    `best` is a copy of the coefficients, of which V's start at `first_v`.
    """
    predict(design, tile)
    for unknown in range(first_v, design.unknowns):
        store(tile.coefficients, unknown, 0.0)
    multiply(design.forward, tile.coefficients, tile.scratch)
    for unknown in range(first_v, design.unknowns):
        store(tile.coefficients, unknown, load(best, unknown))
    away = splat(0.0) > 0.0
    for volume in range(design.volumes):
        predicted, gaussian = load(tile.predicted, volume), load(tile.scratch, volume)
        decay = maximum(load(best, 0) - gaussian, 0.0)  # b D(n)
        impossible = 6.0 * (predicted - gaussian) < _LEAST_KURTOSIS * decay * decay
        unseen = _UNSEEN if design.shells[volume] < LEAST_SHELLS else 0.0
        away |= exp(maximum(predicted, _LEAST_LOG)) < noise * where(impossible, 1.0, unseen)
    return away


@helper
def has_wild_kurtosis(tile: Tile) -> Mask:
    """Whether the tensors have a mean kurtosis, and it is far beyond any tissue's."""
    mean = splat(0.0)
    for probe in range(len(_PROBES)):
        d = v = splat(0.0)
        for unknown in range(FIRST_D, FIRST_V):
            d += _PROBES[probe, unknown] * load(tile.coefficients, unknown)
        for unknown in range(FIRST_V, UNKNOWNS):
            v += _PROBES[probe, unknown] * load(tile.coefficients, unknown)
        mean += v / (d * d * len(_PROBES))
    wild = (mean < _LEAST_KURTOSIS) | (mean > _MOST_KURTOSIS)
    return wild & positive_definite(tile.coefficients)
