"""The variance of any function of a voxel's coefficients, from its gradient.

With A the precision by which a fit weighed its samples, bounds and prior, the variance for a
gradient g is u'(A - C)u, where u solves Au = g. C is the part of A that brings no noise with it:
some of a prior, less the extra scatter of the baselines.
"""

from typing import NamedTuple

import numpy as np

from dkiscale.base.jit import helper, kernel
from dkiscale.base.types import Array
from dkiscale.estimators.design import FIRST_D, FIRST_V, UNKNOWNS, Design
from dkiscale.math.cholesky import factorise, new_system, row_start
from dkiscale.math.elementary import exp
from dkiscale.math.lanes import (
    LANES,
    Lanes,
    any_lane,
    load,
    maximum,
    splat,
    sqrt,
    store,
    where,
)
from dkiscale.math.sphere import spiral
from dkiscale.math.tensors import quartic_basis
from dkiscale.math.tiles import multiply, new_tile, pack_matrix, read_tile, write_tile
from dkiscale.options.uncertainty import WORD_BITS
from dkiscale.uncertainty.gradients import (
    MK,
    Frame,
    differentiate,
    enter,
    new_frame,
    pull_back,
)

# V(n) varies less near its bound. Along each of these axes that adds _PINNING times the precision
# that it has there, falling as a Gaussian of V(n) that is _NEAR deviations wide.
_BOUND_AXES, _PINNING, _NEAR = 30, 2.0, 0.3
_BOUND_BASIS = quartic_basis(spiral(_BOUND_AXES))
_TERMS = UNKNOWNS - FIRST_V
_LOWER = np.tril_indices(_TERMS)
_BOUND_PRODUCTS = _BOUND_BASIS[:, _LOWER[0]] * _BOUND_BASIS[:, _LOWER[1]]
_ALONG_BOUNDS = pack_matrix(np.hstack([np.zeros((_BOUND_AXES, FIRST_V)), _BOUND_BASIS]))
_BOUND_VARIANCES = pack_matrix(_BOUND_PRODUCTS * np.where(_LOWER[0] == _LOWER[1], 1, 2))
_BOUND_PRECISION = pack_matrix(_BOUND_PRODUCTS.T)

# Rows of `Fits.noise`, in units of S0. The floor is what the noise adds to the squared signal.
SCATTER, BASELINE_SCATTER, FLOOR = range(3)
GIVEN = -1


class Model(NamedTuple):
    design: Design
    baseline: Array  # the design's mean row over the baselines
    bounded: bool
    priors: Array  # (prior, entry): packed precisions


class Fits(NamedTuple):
    """Each is (row, voxel) for many voxels, or the same rows as a tile."""

    fitted: Array  # the coefficients, with ln S0 = 0
    true: Array  # the same after correction for gradient non-linearity,
    columns: Array  # and the change of axes that carries a gradient back; no rows if there is none
    noise: Array
    unused: Array
    strengths: Array  # of each of the model's priors,
    quiet: Array  # and how much of that brings no noise


class _Work(NamedTuple):
    fits: Fits
    frame: Frame
    spare_frame: Frame
    weights: Array
    moments: Array
    system: Array
    kept: Array
    small: Array
    along: Array
    gradient: Array
    out: Array


@helper
def _weigh(design: Design, work: _Work, unused: Array, start: int) -> Lanes:
    """Set each sample's weight, and return the sum of the baselines'."""
    noise, weights = work.fits.noise, work.weights
    multiply(design.forward, work.fits.fitted, weights)
    precision, floor = 1.0 / (load(noise, SCATTER) * load(noise, SCATTER)), load(noise, FLOOR)
    lifted = any_lane(floor > 0.0)
    for volume in range(design.volumes):
        power = exp(2.0 * load(weights, volume))
        if lifted:
            power = where(floor > 0.0, power * power / (power + floor), power)
        store(weights, volume, precision * power)
    for lane in range(min(LANES, unused.shape[1] - start)):
        for word in range(len(unused)):
            bits, volume = np.int64(unused[word, start + lane]), word * WORD_BITS
            while bits and volume < design.volumes:
                if bits & 1:
                    weights[volume, lane] = 0.0
                bits, volume = bits >> 1, volume + 1
    total = splat(0.0)
    for volume in range(design.volumes):
        if design.baselines[volume]:
            total += load(weights, volume)
    return total


@helper
def _add_priors(priors: Array, strengths: Array, system: Array) -> None:
    for prior in range(len(priors)):
        strength = load(strengths, prior)
        if any_lane(~(strength == 0.0)):
            for entry in range(priors.shape[1]):
                store(system, entry, load(system, entry) + priors[prior, entry] * strength)


@helper
def _invert(system: Array, first: int, order: int, out: Array) -> None:
    """From a Cholesky factor, the packed block of the inverse that starts at row `first`."""
    size = order - first
    for column in range(size - 1, -1, -1):
        inverse = load(system, row_start(first + column) + first + column)
        for row in range(size - 1, column - 1, -1):
            total = inverse if row == column else splat(0.0)
            for k in range(column + 1, size):
                entry = row_start(max(row, k)) + min(row, k)
                total -= load(system, row_start(first + k) + first + column) * load(out, entry)
            store(out, row_start(row) + column, total * inverse)


@helper
def _pin_bounds(work: _Work) -> None:
    """Factorise `work.system`, with more precision where V(n) is near zero."""
    system, kept, variances = work.system, work.kept, work.weights
    for entry in range(row_start(UNKNOWNS)):
        store(kept, entry, load(system, entry))
    factorise(system, UNKNOWNS)
    _invert(system, FIRST_V, UNKNOWNS, work.small)
    multiply(_BOUND_VARIANCES, work.small, variances)
    multiply(_ALONG_BOUNDS, work.fits.fitted, work.along)
    for axis in range(_BOUND_AXES):
        v, precision = maximum(load(work.along, axis), 0.0), 1.0 / load(variances, axis)
        nearness = exp(maximum(-0.5 / _NEAR**2 * v * v * precision, -50.0))
        store(variances, axis, _PINNING * nearness * precision)
    multiply(_BOUND_PRECISION, variances, work.small)
    for entry in range(row_start(UNKNOWNS)):
        store(system, entry, load(kept, entry))
    for row in range(_TERMS):
        for column in range(row + 1):
            entry = row_start(FIRST_V + row) + FIRST_V + column
            store(system, entry, load(system, entry) + load(work.small, row_start(row) + column))


@helper
def _variance(model: Model, work: _Work, extra: Lanes) -> Lanes:
    """For `work.gradient`, which is spoilt. `extra` is the baselines' part of -C."""
    system, u, order = work.system, work.gradient, model.design.unknowns
    total = splat(0.0)
    for row in range(order):
        top, value = row_start(row), load(u, row)
        for k in range(row):
            value -= load(system, top + k) * load(u, k)
        value *= load(system, top + row)
        store(u, row, value)
        total += value * value
    level = splat(0.0)
    for row in range(order - 1, -1, -1):
        top = row_start(row)
        value = load(u, row) * load(system, top + row)
        store(u, row, value)
        level += model.baseline[row] * value
        for k in range(row):
            store(u, k, load(u, k) - value * load(system, top + k))
    for row in range(order if len(model.priors) else 0):
        top = row_start(row)
        value = 0.5 * load(work.kept, top + row) * load(u, row)
        for k in range(row):
            value += load(work.kept, top + k) * load(u, k)
        total -= 2.0 * value * load(u, row)
    return total + extra * level * level


@helper
def _prepare(model: Model, work: _Work, unused: Array, start: int) -> Lanes:
    """Leave A's factor in `work.system`, and the priors' part of C in `work.kept`.

    Returns the baselines' part of -C, or NaN where the samples do not settle the fit.
    """
    design, fits = model.design, work.fits
    baselines = _weigh(design, work, unused, start)
    multiply(design.moments, work.weights, work.moments)
    entries = row_start(design.unknowns)
    for entry in range(entries):
        moment = load(work.moments, design.entry_moment[entry])
        store(work.system, entry, design.entry_factor[entry] * moment)
    for entry in range(entries, row_start(design.unknowns + 3)):
        store(work.system, entry, 0.0)
    _add_priors(model.priors, fits.strengths, work.system)
    if model.bounded:
        _pin_bounds(work)
    sound = factorise(work.system, design.unknowns)
    for entry in range(entries):
        store(work.kept, entry, 0.0)
    _add_priors(model.priors, fits.quiet, work.kept)
    ratio = load(fits.noise, BASELINE_SCATTER) / load(fits.noise, SCATTER)
    return where(sound, baselines * (ratio * ratio - 1.0), np.nan)


@kernel
def _error_tiles(
    model: Model, fits: Fits, forms: Array, given: Array, work: _Work, out: Array
) -> None:
    order, gradient = model.design.unknowns, work.gradient
    for start in range(0, out.shape[1], LANES):
        read_tile(fits.fitted, start, work.fits.fitted)
        read_tile(fits.true, start, work.fits.true)
        read_tile(fits.columns, start, work.fits.columns)
        read_tile(fits.noise, start, work.fits.noise)
        read_tile(fits.strengths, start, work.fits.strengths)
        read_tile(fits.quiet, start, work.fits.quiet)
        extra = _prepare(model, work, fits.unused, start)
        element = splat(0.0)
        if forms.max() > GIVEN:
            enter(work.frame, work.fits.true, forms.max() >= MK)
            for row in range(order):
                store(gradient, row, 1.0 if row == FIRST_D + 3 else 0.0)
            element = _variance(model, work, extra)
        taken = 0
        for index in range(len(forms)):
            if forms[index] == GIVEN:
                read_tile(given[taken], start, gradient)
                taken += 1
            else:
                differentiate(work.frame, forms[index], element, gradient)
            if len(fits.columns):
                pull_back(work.spare_frame, work.fits.columns, gradient)
            store(work.out, index, sqrt(_variance(model, work, extra)))
        write_tile(work.out, start, out)


def deviations(model: Model, fits: Fits, forms: Array, given: Array) -> Array:
    """(form, voxel) standard deviations.

    Each form is the index of one of CLOSED_FORMS, or GIVEN for the next of the (map, unknown,
    voxel) gradients in `given`.
    """
    design, rows = model.design, (UNKNOWNS, UNKNOWNS, 9, 3, 1, *[len(model.priors) + 1] * 2)
    tiles = Fits(*map(new_tile, rows))
    sizes = max(design.volumes, _BOUND_AXES), len(design.entry_moment)
    systems = new_system(UNKNOWNS), new_system(UNKNOWNS), new_system(_TERMS)
    last = map(new_tile, (_BOUND_AXES, UNKNOWNS, len(forms)))
    spaces = [*map(new_tile, sizes), *systems, *last]
    work = _Work(tiles, new_frame(), new_frame(), *spaces)
    out = np.empty((len(forms), fits.fitted.shape[1]))
    _error_tiles(model, Fits(*map(np.ascontiguousarray, fits)), forms, given, work, out)
    return out
