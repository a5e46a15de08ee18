"""From a tile's coefficients to S0, the tensors and the flags."""

from typing import NamedTuple

import numpy as np

from dkiscale.base.flags import FitFlag
from dkiscale.base.jit import helper
from dkiscale.base.types import Array
from dkiscale.estimators.design import FIRST_D, FIRST_V, UNKNOWNS, Design
from dkiscale.estimators.noise import Noise, new_noise, write_noise
from dkiscale.estimators.residuals import Residuals, new_residuals, write_residuals
from dkiscale.estimators.solver import DROPPED, FAILED, FLOORED, PEAK, Tile, raise_flag
from dkiscale.math.elementary import exp
from dkiscale.math.lanes import LANES, Mask, load, minimum, splat, store, where
from dkiscale.math.sphere import spiral
from dkiscale.math.tensors import quartic_basis
from dkiscale.math.tiles import multiply, pack_matrix, write_tile

_PROBES = 90
_PROBE_MATRIX = pack_matrix(
    np.hstack([np.zeros((_PROBES, FIRST_V)), quartic_basis(spiral(_PROBES))])
)
# V(n) b_max^2 this little below zero changes the signal by under 0.02%.
NEGLIGIBLE_V = 1e-3
_FLOAT32_MAX = float(np.finfo(np.float32).max)


class Results(NamedTuple):
    values: Array  # (22, voxel): S0, D in mm^2/s, W
    flags: Array
    dropped: Array
    residuals: Residuals
    noise: Noise

    def by_name(self) -> dict[str, Array]:
        return {
            "s0": self.values[0],
            "diffusion_tensor": self.values[FIRST_D:FIRST_V],
            "kurtosis_tensor": self.values[FIRST_V:],
            "fit_flags": self.flags,
            "dropped_samples": self.dropped,
            **self.residuals.by_name(),
            **self.noise.by_name(),
        }


def new_results(signal: Array, slices: Array | None) -> Results:
    """Room for the results of a (volume, voxel) signal, in the signal's precision."""
    voxels = signal.shape[1]
    values = np.empty((UNKNOWNS, voxels), signal.dtype)
    flags, dropped = np.empty((2, voxels), np.uint16)
    return Results(values, flags, dropped, new_residuals(signal, slices), new_noise(signal))


@helper
def positive_definite(coefficients: Array) -> Mask:
    """Sylvester's criterion for D."""
    xx, yy, zz = load(coefficients, 1), load(coefficients, 2), load(coefficients, 3)
    xy, xz, yz = load(coefficients, 4), load(coefficients, 5), load(coefficients, 6)
    minor = xx * yy - xy * xy
    determinant = zz * minor - xx * yz * yz - yy * xz * xz + 2.0 * xy * xz * yz
    return (xx > 0.0) & (minor > 0.0) & (determinant > 0.0)


@helper
def write_results(design: Design, tile: Tile, start: int, results: Results) -> None:
    """Write out the tile of voxels at `start`. Overwrites `tile.moments`."""
    coefficients, out = tile.coefficients, tile.moments
    multiply(_PROBE_MATRIX, coefficients, out)
    least_v = splat(np.inf)
    for probe in range(_PROBES):
        least_v = minimum(load(out, probe), least_v)

    md = (load(coefficients, 1) + load(coefficients, 2) + load(coefficients, 3)) / 3.0
    per_md_squared = 1.0 / (md * md)
    store(out, 0, load(tile.state, PEAK) * exp(load(coefficients, 0)))
    for unknown in range(FIRST_D, FIRST_V):
        store(out, unknown, load(coefficients, unknown) * (1.0 / design.b_max))
    for unknown in range(FIRST_V, UNKNOWNS):
        store(out, unknown, load(coefficients, unknown) * per_md_squared)
    fitted = load(tile.state, FAILED) == 0.0
    for unknown in range(UNKNOWNS):
        fitted &= abs(load(out, unknown)) < _FLOAT32_MAX
    for unknown in range(UNKNOWNS):
        store(out, unknown, where(fitted, load(out, unknown), np.nan))
    write_tile(out, start, results.values)
    write_residuals(design, tile, fitted, start, results.residuals)
    write_noise(design, tile, fitted, start, results.noise)

    raise_flag(tile, ~fitted, FitFlag.NOT_FITTED)
    raise_flag(tile, load(tile.state, DROPPED) > 0.0, FitFlag.SAMPLES_DROPPED)
    raise_flag(tile, load(tile.state, FLOORED) > 0.0, FitFlag.SAMPLES_FLOORED)
    raise_flag(tile, fitted & ~positive_definite(coefficients), FitFlag.NOT_POSITIVE_DEFINITE)
    raise_flag(tile, fitted & (least_v < -NEGLIGIBLE_V), FitFlag.NEGATIVE_KURTOSIS)
    for lane in range(min(LANES, len(results.flags) - start)):
        results.flags[start + lane] = tile.flags[lane]
        results.dropped[start + lane] = tile.state[DROPPED, lane] + tile.state[FLOORED, lane]
