"""Gaussian smoothing of each volume."""

import math
from collections.abc import Callable

import numpy as np

from dkiscale.base.types import Array
from dkiscale.denoisers.blocks import Blocks, Region
from dkiscale.denoisers.gaps import fill_gaps, restore_gaps
from dkiscale.options.method import Setup, margins

_FWHM_PER_SD = math.sqrt(8 * math.log(2))
_REACH_IN_SD = 4


def gaussian_weights(fwhm: float, size: int) -> Array:
    """The filter for an axis of `size` voxels; `fwhm` is in voxels."""
    deviation = fwhm / _FWHM_PER_SD
    radius = min(int(_REACH_IN_SD * deviation + 0.5), size - 1)
    return np.exp(-0.5 * (np.arange(-radius, radius + 1) / deviation) ** 2)


def smooth(signal: Array, weights: list[Array], centre: tuple[slice, ...]) -> Array:
    """The `centre` of a finite (volume, k, j, i) block, smoothed.

    Empty voxels, like those beyond the edge, have no weight, and so darken nothing.
    """
    from scipy.ndimage import correlate1d

    def blurred(image: Array) -> Array:
        for axis, (taps, part) in enumerate(zip(weights, centre, strict=True)):
            image = correlate1d(image, taps, axis, np.float64, "constant")
            image = image[(slice(None),) * axis + (part,)]
        return image

    total = blurred(np.asarray(signal.any(axis=0), np.float64))
    out = np.empty((len(signal), *total.shape), signal.dtype)
    for volume, image in enumerate(signal):
        out[volume] = blurred(image) / total
    return out


def check(setup: Setup) -> dict[str, float]:
    return {"fwhm": float(setup.options["fwhm"] or 1.25 * setup.voxel_size.min())}


def _filters(setup: Setup) -> list[Array]:
    return list(map(gaussian_weights, setup.options["fwhm"] / setup.voxel_size, setup.shape))


def reach(setup: Setup) -> list[Callable[[range], range]]:
    return margins(setup, (len(taps) // 2 for taps in _filters(setup)))


def smooth_block(blocks: Blocks, region: Region, setup: Setup) -> Blocks:
    weights = _filters(setup)[::-1]
    starts = (min(r.start, len(w) // 2) for r, w in zip(region, weights, strict=True))
    centre = tuple(slice(n, n + len(r)) for n, r in zip(starts, region, strict=True))
    out = smooth(fill_gaps(blocks["dwi"], setup.scheme.shells), weights, centre)
    return {"dwi": restore_gaps(out, blocks["dwi"][(slice(None), *centre)])}
