"""Baselines that have dropped out, judged against the voxel's other baselines.

The model cannot judge them: it follows the baselines, and would explain away ones that are all low.
"""

from typing import NamedTuple

import numpy as np

from dkiscale.base.jit import helper, inlined
from dkiscale.base.types import Array
from dkiscale.estimators.solver import Tile
from dkiscale.math.lanes import Lanes, Mask, load, maximum, splat, store, where
from dkiscale.math.median import median
from dkiscale.math.scheme import Scheme

# A dropout is under this share of the typical baseline,
_SHARE = 0.7
# and further below it than this many times the brightest is above, since pulsation and motion
# scatter sound baselines far more than noise does,
_SCATTERS = 3.0
# and than this many deviations of the noise: about four of a difference between two samples.
_DEVIATIONS = 6.0
_FREE_WATER = 3e-3  # mm^2/s


class Baselines(NamedTuple):
    volumes: Array
    shares: Array  # (volume,) _SHARE, less what the volume's own b-value may take from fluid


def baselines_of(scheme: Scheme) -> Baselines:
    volumes = np.flatnonzero(scheme.baselines)
    shares = _SHARE * np.exp(-_FREE_WATER * (scheme.bvals - scheme.bvals.min()))
    return Baselines(volumes, shares.astype(np.float64))


@helper
def typical_baseline(baselines: Baselines, tile: Tile) -> tuple[Lanes, Lanes]:
    """The median usable baseline, and how far the brightest is above it.

    Of two middle values it is the higher, so that half of the baselines may have dropped out.
    """
    count = odd = brightest = splat(0.0)
    for row, volume in enumerate(baselines.volumes):
        usable, value = load(tile.usable, volume), load(tile.signal, volume)
        store(tile.scratch, row, where(usable > 0.0, value, np.inf))
        count += usable
        odd = abs(odd - usable)
        brightest = maximum(value, brightest)
    typical = median(tile.scratch, len(baselines.volumes), count + 1.0 - odd)
    return typical, brightest - typical


@inlined
def dropped_out(
    baselines: Baselines, tile: Tile, volume: int, level: tuple[Lanes, Lanes], deviation: Lanes
) -> Mask:
    """`level` is from `typical_baseline`, and `deviation` that of the noise."""
    (typical, scatter), value = level, load(tile.signal, volume)
    far = typical - value > maximum(_SCATTERS * scatter, _DEVIATIONS * deviation)
    return far & (value < baselines.shares[volume] * typical) & (load(tile.usable, volume) > 0.0)
