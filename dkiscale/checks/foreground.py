"""Telling tissue from background, when no mask was given."""

from functools import partial

import dask
import dask.array as da
import numpy as np

from dkiscale.base.errors import InputError
from dkiscale.base.flags import FitFlag
from dkiscale.base.types import Array
from dkiscale.checks.sample import Sample, bright_level, finite_mean
from dkiscale.dataset.bridge import map_chunks, take_image

# In a diffusion-weighted image tissue is evenly bright, and the scalp is dark.
_WEIGHTED_SHARE, _FLUID_SHARE = 0.3, 0.4
# A piece smaller than this share of the largest is a speck; a second kidney is not.
_LEAST_PIECE = 0.2


def _mean_image(block: Array, volumes: Array) -> Array:
    return finite_mean(block.T[volumes]).T


def _flag_block(
    blocks: dict[str, Array], index: tuple[int, ...], volumes: Array, threshold: float
) -> dict[str, Array]:
    dark = _mean_image(blocks["dwi"], volumes) <= threshold
    return {"flags": dark * np.uint16(FitFlag.BACKGROUND)}


def background_flags(signal: da.Array, sample: Sample) -> da.Array:
    """Lazy `fit_flags`, with BACKGROUND where the baseline is weak."""
    kernel = partial(_flag_block, volumes=sample.reference, threshold=sample.tissue_threshold)
    boxes = map_chunks(kernel, {"dwi": signal}, "background")
    return take_image(boxes, "flags", signal.chunks[:3], (), np.uint16)


def _bright_block(
    blocks: dict[str, Array], index: tuple[int, ...], tests: list[tuple[Array, float]]
) -> dict[str, Array]:
    passed = [_mean_image(blocks["dwi"], volumes) > threshold for volumes, threshold in tests]
    return {"bright": np.logical_or.reduce(passed)}


def _bright_voxels(signal: da.Array, sample: Sample) -> Array:
    """Tissue, by the first weighted shell; and fluid, which only the baselines show."""
    tests = [
        (volumes, share * bright_level(finite_mean(sample.values[volumes])))
        for volumes, share in ((sample.weighted, _WEIGHTED_SHARE), (sample.reference, _FLUID_SHARE))
    ]
    boxes = map_chunks(partial(_bright_block, tests=tests), {"dwi": signal}, "foreground")
    return np.asarray(
        take_image(boxes, "bright", signal.chunks[:3], (), bool).compute(scheduler=dask.get)
    )


def automatic_mask(signal: da.Array, sample: Sample, source: str) -> Array:
    """The bright voxels, without specks, thin strands or holes. Computed now, in this process."""
    from scipy import ndimage

    bright = _bright_voxels(signal, sample)
    # In a slab of few slices, faces are no surfaces: work within each slice.
    cross = ndimage.generate_binary_structure(3, 1)
    for axis in np.flatnonzero(np.less(bright.shape, 5)):
        cross = cross.take([1], axis)
    solid = ndimage.binary_fill_holes(bright, cross)
    core = ndimage.binary_erosion(solid, cross, border_value=1)
    pieces, count = ndimage.label(core)
    if count:
        sizes = sum(np.bincount(plane.ravel(), minlength=count + 1) for plane in pieces)
        sizes[0] = 0  # type: ignore[index]
        core = (sizes >= _LEAST_PIECE * np.max(sizes))[pieces]  # type: ignore[index]
        solid = ndimage.binary_dilation(core, cross, iterations=2, mask=solid)
    if not solid.any():
        raise InputError(
            "no-tissue", source, "--mask auto found no tissue.", "Give a mask, or leave it out."
        )
    return np.asarray(solid)
