"""Fits of D and K along each direction in turn, and of the tensors to those."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from dkiscale.base.errors import InputError
from dkiscale.base.flags import FitFlag
from dkiscale.base.jit import kernel
from dkiscale.base.types import Array
from dkiscale.estimators.design import Design, decay_matrix, design_for, design_of
from dkiscale.estimators.nonlinear import fit_signal, noise_floor
from dkiscale.estimators.requirements import LEAST_DIRECTIONS, LEAST_SHELLS, check_tensors, rank_of
from dkiscale.estimators.results import Results, new_results, write_results
from dkiscale.estimators.runaway import give_up, has_wild_kurtosis
from dkiscale.estimators.solver import (
    DROPPED,
    MISSING,
    PEAK,
    Tile,
    least_squares,
    new_work_space,
    read_samples,
    write_coefficients,
)
from dkiscale.math.elementary import log
from dkiscale.math.lanes import LANES, load, store
from dkiscale.math.scheme import Scheme
from dkiscale.math.tensors import quadratic_basis, quartic_basis
from dkiscale.math.tiles import new_tile, read_tile
from dkiscale.options.method import Setup

_SAME_AXIS = np.cos(np.radians(2.0))


class Rays(NamedTuple):
    """The directions that enough shells share, in the order in which they were first measured."""

    axes: Array  # (direction, 3)
    volumes: list[Array]  # for each, its own volumes and the baselines
    unused: Array


@lru_cache(maxsize=8)
def _rays(scheme: Scheme) -> Rays:
    axes, volumes = [], []
    waiting, used = ~scheme.baselines, scheme.baselines.copy()
    while waiting.any():
        cosines = scheme.directions @ scheme.directions[waiting.argmax()]
        own = waiting & (np.abs(cosines) >= _SAME_AXIS)
        waiting &= ~own
        if len(set(scheme.shells[own | scheme.baselines])) >= LEAST_SHELLS:
            axis = np.sign(cosines[own]) @ scheme.directions[own]
            axes.append(axis / np.linalg.norm(axis))
            volumes.append(np.flatnonzero(own | scheme.baselines))
            used |= own
    return Rays(np.reshape(axes, (-1, 3)), volumes, np.flatnonzero(~used))


def directions(scheme: Scheme) -> tuple[Array, Array]:
    return _rays(scheme).axes, _rays(scheme).unused


def check(setup: Setup) -> None:
    check_tensors(setup.scheme, setup.source)
    axes = _rays(setup.scheme).axes
    if len(axes) < LEAST_DIRECTIONS or rank_of(quartic_basis(axes)) < LEAST_DIRECTIONS:
        shells = "two" if setup.scheme.baselines.any() else "three"
        raise InputError(
            "directions-not-repeated",
            setup.source,
            f"the directional fits need the same {LEAST_DIRECTIONS} or more well-spread directions "
            f"on {shells} or more shells, and this scan repeats {len(axes)}.",
            "Use --estimator nlls, which fits the signal along all directions at once.",
        )


@kernel
def _fit_decays(
    signal: Array, floors: Array, design: Design, tile: Tile, best: Array, out: Array, flags: Array
) -> None:
    """out: (3, voxel) ln S0, D and V along one direction."""
    for start in range(0, signal.shape[1], LANES):
        if read_samples(signal, start, design, tile, False):
            fit_signal(design, tile, 2, floors, start, best)
        store(tile.coefficients, 0, load(tile.coefficients, 0) + log(load(tile.state, PEAK)))
        write_coefficients(design, tile, start, out)
        for lane in range(min(LANES, len(flags) - start)):
            flags[start + lane] |= tile.flags[lane]


@kernel
def _report(
    signal: Array, coefficients: Array, design: Design, tile: Tile, results: Results
) -> None:
    for start in range(0, signal.shape[1], LANES):
        read_samples(signal, start, design, tile, False)
        store(tile.state, DROPPED, load(tile.state, MISSING))
        read_tile(coefficients, start, tile.coefficients)
        store(tile.coefficients, 0, load(tile.coefficients, 0) - log(load(tile.state, PEAK)))
        give_up(tile, has_wild_kurtosis(tile))
        write_results(design, tile, start, results)


@lru_cache(maxsize=8)
def _decay_designs(scheme: Scheme) -> list[Design]:
    parts = (Scheme(scheme.bvals[own], scheme.directions[own]) for own in _rays(scheme).volumes)
    return [design_of(decay_matrix(part.bvals / scheme.bvals.max()), part) for part in parts]


def _shells_above(floors: Array, samples: Array, shells: Array) -> Array:
    """For each voxel, how many shells have a mean signal above the noise floor."""
    excess = np.where(np.isfinite(samples), samples - floors, 0)
    return np.sum([sum(excess[shells == shell]) > 0 for shell in np.unique(shells)], axis=0)


def _fit_directions(signal: Array, scheme: Scheme, floors: Array) -> tuple[Array, Array]:
    """(3, direction, voxel) ln S0, D and V, with b_max scaled to 1; and each voxel's flags."""
    volumes, voxels = _rays(scheme).volumes, signal.shape[1]
    decays, flags = np.empty((len(volumes), 3, voxels)), np.zeros(voxels, np.uint16)
    for own, design, out in zip(volumes, _decay_designs(scheme), decays, strict=True):
        samples = np.ascontiguousarray(signal[own], np.float64)
        # The model only nears the floor as D and K run off to infinity, so these have no best fit.
        samples[:, _shells_above(floors, samples, scheme.shells[own]) < LEAST_SHELLS] = np.nan
        _fit_decays(samples, floors, design, new_work_space(design), new_tile(3), out, flags)
    return decays.transpose(1, 0, 2), flags


def _fit(
    signal: Array,
    scheme: Scheme,
    slices: Array | None = None,
    sigma: Array | None = None,
    *,
    match_kurtosis: bool,
) -> dict[str, Array]:
    axes = _rays(scheme).axes
    (log_s0, d, v), flags = _fit_directions(signal, scheme, noise_floor(sigma, signal.shape[1]))
    kurtosis = v / (d * d)
    quadratic, quartic = quadratic_basis(axes), design_of(quartic_basis(axes))
    d_tensor = least_squares(design_of(quadratic), d)
    if match_kurtosis:
        square = (
            sum(column[:, None] * row for column, row in zip(quadratic.T, d_tensor, strict=True))
            ** 2
        )
        v_tensor = least_squares(quartic, kurtosis * square, 1 / (square * square))
    else:
        v_tensor = least_squares(quartic, v)
    mean_log_s0 = least_squares(design_of(np.ones((len(axes), 1))), log_s0)

    design, results = design_for(scheme), new_results(signal, slices)
    coefficients = np.vstack([mean_log_s0, d_tensor, v_tensor])
    _report(signal, coefficients, design, new_work_space(design), results)
    fitted = ~np.isnan(results.values[0])
    # A direction that could not be fitted is left out of the tensors.
    flags[np.isnan(d).any(axis=0)] |= np.uint16(FitFlag.SAMPLES_DROPPED)
    results.flags[:] |= np.where(fitted, flags, flags & np.uint16(FitFlag.NOT_CONVERGED))
    return results.by_name() | {
        "directional_diffusivity": np.where(fitted, d / design.b_max, np.nan),
        "directional_kurtosis": np.where(fitted, kurtosis, np.nan),
    }


pinv = partial(_fit, match_kurtosis=False)
kapp = partial(_fit, match_kurtosis=True)
