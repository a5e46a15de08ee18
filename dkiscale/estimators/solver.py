"""Weighted least squares on a tile of voxels: the steps that every tensor estimator is built of.

An estimator's kernel loops over tiles. It calls `read_samples`, then sets `tile.weights` and
calls `solve` as often as it likes, and ends with `write_results`.
"""

from typing import NamedTuple

import numpy as np

from dkiscale.base.flags import FitFlag
from dkiscale.base.jit import helper, inlined, kernel
from dkiscale.base.types import Array
from dkiscale.estimators.design import Design
from dkiscale.math.cholesky import back_substitute, factorise, new_system, row_start
from dkiscale.math.elementary import exp, log
from dkiscale.math.lanes import LANES, Mask, any_lane, load, maximum, minimum, splat, store, where
from dkiscale.math.tiles import ROW_GROUP, multiply, new_tile, read_tile, write_tile

_FLOOR = 1e-6
_TINY = 1e-150

# Rows of `Tile.state`.
PEAK, DROPPED, FLOORED, FAILED, MISSING = range(5)
# Two more stay zero unless an estimator sets them: what its noise floor adds to the squared
# signal, and the noise level, if that is known better than the voxel's own residuals show it.
FLOOR_POWER, KNOWN_NOISE = 5, 6


class Tile(NamedTuple):
    """Work space for LANES voxels. Signals are relative to each voxel's largest, its peak."""

    signal: Array  # (volume,) 0 where not finite
    log_signal: Array  # (volume,) 0 where dropped
    usable: Array  # (volume,) 1, or 0 where dropped
    finite: Array  # (volume,) 1, or 0 where missing
    outlying: Array  # (volume,) 1 where the robust fit found an outlier
    weights: Array  # (volume,)
    predicted: Array  # (volume,) the model's log signal, after `predict`
    scratch: Array  # (volume,) overwritten by `solve`
    moments: Array
    system: Array  # after `solve`, the Cholesky factor of the normal matrix
    coefficients: Array
    state: Array
    flags: Array  # (LANES,) integers: FitFlag bits to report


def new_work_space(design: Design) -> Tile:
    state = new_tile(KNOWN_NOISE + 1)
    return Tile(
        signal=new_tile(design.volumes),
        log_signal=new_tile(design.volumes),
        usable=new_tile(design.volumes),
        finite=new_tile(design.volumes),
        outlying=new_tile(design.volumes),
        weights=new_tile(design.volumes),
        predicted=new_tile(design.volumes),
        scratch=new_tile(design.volumes),
        moments=new_tile(design.moments.shape[0] * ROW_GROUP),
        system=new_system(design.unknowns),
        coefficients=new_tile(design.unknowns),
        state=state,
        flags=np.zeros(state.shape[1], np.int64),
    )


@inlined
def fail(tile: Tile, lanes: Mask) -> None:
    """Mark these lanes as not fitted."""
    store(tile.state, FAILED, where(lanes, 1.0, load(tile.state, FAILED)))


@helper
def raise_flag(tile: Tile, lanes: Mask, flag: FitFlag) -> None:
    if any_lane(lanes):
        store(tile.scratch, 0, where(lanes, flag.value, 0))
        for lane in range(len(tile.flags)):
            tile.flags[lane] |= np.int64(tile.scratch[0, lane])


@helper
def read_signal(signal: Array, start: int, design: Design, tile: Tile, floor: bool) -> bool:
    """As `read_samples`, for a fit that needs no logarithms."""
    read_tile(signal, start, tile.signal)
    peak, least = splat(0.0), splat(np.inf)
    for volume in range(design.volumes):
        value = where(load(tile.signal, volume) < np.inf, load(tile.signal, volume), 0.0)
        peak, least = maximum(value, peak), minimum(where(value > 0.0, value, np.inf), least)

    # Until the first solve, scratch notes the shells in which a voxel has a positive sample.
    for shell in range(design.shell_count):
        store(tile.scratch, shell, 0.0)
    scale = 1.0 / peak
    positives = present = floored = splat(0.0)
    for volume in range(design.volumes):
        value = load(tile.signal, volume) * scale
        finite = where(abs(value) < np.inf, 1.0, 0.0)
        value = where(abs(value) < np.inf, value, 0.0)
        positive, shell = where(value > _TINY, 1.0, 0.0), design.shells[volume]
        positives += positive
        present += finite
        if floor:
            floored += where(value < _FLOOR, finite, 0.0)
        store(tile.scratch, shell, maximum(positive, load(tile.scratch, shell)))
        store(tile.signal, volume, value)
        store(tile.finite, volume, finite)
        store(tile.usable, volume, finite if floor else positive)
    shells = splat(0.0)
    for shell in range(design.shell_count):
        shells += load(tile.scratch, shell)

    fittable = (positives >= design.least_samples) & (shells >= design.least_shells)
    fittable &= peak > least
    store(tile.state, PEAK, peak)
    store(tile.state, DROPPED, design.volumes - (present if floor else positives))
    store(tile.state, FLOORED, floored)
    store(tile.state, MISSING, design.volumes - present)
    store(tile.state, FAILED, where(fittable, 0.0, 1.0))
    for lane in range(len(tile.flags)):
        tile.flags[lane] = 0
    return bool(any_lane(fittable))


@helper
def read_samples(signal: Array, start: int, design: Design, tile: Tile, floor: bool) -> bool:
    """Load the tile of voxels at `start`, and say whether any of them can be fitted.

    Non-finite samples are dropped. So are non-positive ones, unless `floor` raises them to
    1e-6 of the peak.
    """
    fittable, least = read_signal(signal, start, design, tile, floor), _FLOOR if floor else 0.0
    for volume in range(design.volumes):
        value = maximum(load(tile.signal, volume), least)
        store(tile.log_signal, volume, log(where(load(tile.usable, volume) > 0.0, value, 1.0)))
    return fittable


@helper
def form_equations(design: Design, tile: Tile, weights: Array) -> None:
    """Fill `tile.system`, given the weighted data in `tile.scratch`. Spoils the coefficients."""
    multiply(design.moments, weights, tile.moments)
    multiply(design.transposed, tile.scratch, tile.coefficients)
    side = row_start(design.unknowns)
    for entry in range(side):
        store(
            tile.system,
            entry,
            design.entry_factor[entry] * load(tile.moments, design.entry_moment[entry]),
        )
    for unknown in range(design.unknowns):
        store(tile.system, side + unknown, load(tile.coefficients, unknown))


@helper
def solve(design: Design, tile: Tile, weights: Array) -> None:
    """Set the coefficients to the weighted least-squares fit. A singular lane fails."""
    for volume in range(design.volumes):
        store(tile.scratch, volume, load(weights, volume) * load(tile.log_signal, volume))
    form_equations(design, tile, weights)
    fail(tile, ~factorise(tile.system, design.unknowns))
    back_substitute(tile.system, design.unknowns, tile.coefficients)


@helper
def solve_unweighted(design: Design, tile: Tile) -> None:
    """`solve` with equal weights. Voxels that lost no sample share one pseudo-inverse."""
    incomplete = load(tile.state, DROPPED) > 0.0
    if any_lane(incomplete & (load(tile.state, FAILED) == 0.0)):
        solve(design, tile, tile.usable)
    multiply(design.pseudo_inverse, tile.log_signal, tile.moments)
    for unknown in range(design.unknowns):
        own, shared = load(tile.coefficients, unknown), load(tile.moments, unknown)
        store(tile.coefficients, unknown, where(incomplete, own, shared))


@inlined
def predict(design: Design, tile: Tile) -> None:
    multiply(design.forward, tile.coefficients, tile.predicted)


@helper
def weigh_by_measured(design: Design, tile: Tile) -> None:
    least = where(load(tile.state, FLOORED) > 0.0, _FLOOR, 0.0)
    for volume in range(design.volumes):
        value = maximum(load(tile.signal, volume), least)
        store(tile.weights, volume, load(tile.usable, volume) * value * value)


@helper
def weigh_by_predicted(design: Design, tile: Tile) -> None:
    predict(design, tile)
    for volume in range(design.volumes):
        square = exp(2.0 * load(tile.predicted, volume))
        store(tile.weights, volume, load(tile.usable, volume) * square)


@inlined
def write_coefficients(design: Design, tile: Tile, start: int, target: Array) -> None:
    """Copy the coefficients to an (unknown, voxel) array, with NaN where the fit failed."""
    sound = load(tile.state, FAILED) == 0.0
    for unknown in range(design.unknowns):
        store(tile.coefficients, unknown, where(sound, load(tile.coefficients, unknown), np.nan))
    write_tile(tile.coefficients, start, target)


@kernel
def _solve_tiles(values: Array, weights: Array, design: Design, tile: Tile, out: Array) -> None:
    for start in range(0, values.shape[1], LANES):
        read_tile(values, start, tile.log_signal)
        read_tile(weights, start, tile.weights)
        store(tile.state, FAILED, 0.0)
        solve(design, tile, tile.weights)
        write_coefficients(design, tile, start, out)


def least_squares(design: Design, values: Array, weights: Array | float = 1.0) -> Array:
    """The (unknown, voxel) fit to the finite among (sample, voxel) values; NaN if too few are."""
    known = np.isfinite(values) & np.isfinite(weights)
    out = np.empty((design.unknowns, values.shape[1]))
    values, weights = (np.ascontiguousarray(np.where(known, x, 0.0)) for x in (values, weights))
    _solve_tiles(values, weights, design, new_work_space(design), out)
    out[:, known.sum(axis=0) < design.unknowns] = np.nan
    return out
