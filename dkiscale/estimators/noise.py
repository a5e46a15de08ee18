"""What a fit notes of each voxel's noise, so that standard errors can be had without the scan.

Sets of volumes are kept as bits, 32 to a word: the first volume is the lowest bit of the first.
"""

from typing import NamedTuple

import numpy as np

from dkiscale.base.jit import helper
from dkiscale.base.types import Array
from dkiscale.estimators.design import Design
from dkiscale.estimators.solver import DROPPED, FLOOR_POWER, KNOWN_NOISE, MISSING, PEAK, Tile
from dkiscale.math.lanes import LANES, Mask, any_lane, load, maximum, splat, sqrt, store, where
from dkiscale.math.tiles import write_tile
from dkiscale.options.uncertainty import LEAST_SPARE, WORD_BITS, words_for

# Baselines pulsate, so they have a noise level of their own. The weighted volumes' level counts
# towards it as this many samples.
_BORROWED = 4.0
# An outlying baseline under this share of the fit has dropped out. Others keep their weight.
_DROPOUT = 0.7


class Noise(NamedTuple):
    levels: Array  # (2, voxel): of the weighted volumes, and of the baselines
    unused: Array  # (word, voxel): the samples that had no say in the fit
    signs: Array  # which of the first weighted samples lie above the fit

    def by_name(self) -> dict[str, Array]:
        return {
            "noise_levels": self.levels,
            "unused_samples": self.unused,
            "residual_signs": self.signs,
        }


def new_noise(signal: Array) -> Noise:
    volumes, voxels = signal.shape
    unused = np.empty((words_for(volumes), voxels), np.uint32)
    return Noise(np.empty((2, voxels), signal.dtype), unused, np.empty(voxels, np.uint32))


@helper
def _write_word(tile: Tile, start: int, target: Array) -> None:
    for lane in range(min(LANES, len(target) - start)):
        target[start + lane] = tile.scratch[0, lane]


@helper
def write_noise(design: Design, tile: Tile, fitted: Mask, start: int, out: Noise) -> None:
    """From the residuals in `tile.predicted`. Overwrites `tile.scratch`."""
    floor, known = load(tile.state, FLOOR_POWER), load(tile.state, KNOWN_NOISE)
    lifted = any_lane(floor > 0.0) and not any_lane(known > 0.0)
    keeps_zeros = load(tile.state, DROPPED) == load(tile.state, MISSING)
    count = squares = repeats = total = scatter = unused = signs = splat(0.0)
    bit = sign_bit = 1.0
    for volume in range(design.volumes):
        signal, error = load(tile.signal, volume), load(tile.predicted, volume)
        model, outlying = signal - error, load(tile.outlying, volume) > 0.0
        used = where(keeps_zeros, load(tile.finite, volume), load(tile.usable, volume)) > 0.5
        if design.baselines[volume]:
            used &= ~(outlying & (signal < _DROPOUT * model))
            error = where(used, error, 0.0)
            repeats += where(used, 1.0, 0.0)
            total += error
            scatter += error * error
        else:
            used &= ~outlying
            power = model * model + floor
            if lifted:
                error = where(floor > 0.0, signal - sqrt(power), error)
            count += where(used, 1.0, 0.0)
            squares += where(used, error * error, 0.0)
            if sign_bit < 2.0**WORD_BITS:
                signs += where(signal * abs(signal) > power, sign_bit, 0.0)
                sign_bit *= 2.0
        unused += where(used, 0.0, bit)
        bit *= 2.0
        if bit == 2.0**WORD_BITS or volume == design.volumes - 1:
            store(tile.scratch, 0, where(fitted, unused, 0.0))
            _write_word(tile, start, out.unused[volume // WORD_BITS])
            unused, bit = splat(0.0), 1.0
    store(tile.scratch, 0, where(fitted, signs, 0.0))
    _write_word(tile, start, out.signs)

    spare, repeats = count - (design.unknowns - 1), maximum(repeats, 1.0)
    weighted = where(known > 0.0, known * known, squares / spare)
    weighted = where(fitted & (spare >= LEAST_SPARE), weighted, np.nan)
    scatter = maximum(scatter - total * total / repeats, 0.0)
    baseline = (scatter + _BORROWED * weighted) / (repeats - 1.0 + _BORROWED)
    store(tile.scratch, 0, load(tile.state, PEAK) * sqrt(weighted))
    store(tile.scratch, 1, load(tile.state, PEAK) * sqrt(baseline))
    write_tile(tile.scratch, start, out.levels)
