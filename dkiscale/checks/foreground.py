"""Telling tissue from air and background, when no mask was given."""

from collections.abc import Sequence
from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np

from dkiscale.base.blas import one_thread
from dkiscale.base.errors import InputError
from dkiscale.base.flags import FitFlag
from dkiscale.base.types import Array
from dkiscale.checks.air import AirTest, air_test
from dkiscale.checks.gain.field import Field, fit_field
from dkiscale.checks.sample import Sample, bright_level, finite_mean, sample_places
from dkiscale.dataset.bridge import map_chunks, take_image
from dkiscale.dataset.halos import chunk_ranges

# In a diffusion-weighted image tissue is evenly bright, and the scalp is dark.
_WEIGHTED_SHARE, _FLUID_SHARE = 0.25, 0.3
# The coil's gain is fitted to what is at least this share of the typical, once it is taken out.
_COIL_SHARE, _COIL_VOXELS, _COIL_DEGREES = 0.55, 60, (1, 1, 1, 2, 2, 2)
# A piece smaller than this share of the largest is a speck; a second kidney is not.
_LEAST_PIECE = 0.2
# Voxels at the surface are only partly tissue, so up to this many layers are added.
_RIM = 2


def _mean_image(block: Array, volumes: Array) -> Array:
    return finite_mean(block.T[volumes]).T


def _air_test(sample: Sample) -> AirTest:
    return air_test(sample.values, sample.scheme, sample.tissue_threshold)


@dataclass(frozen=True, eq=False)
class _Background:
    air: AirTest
    volumes: Array
    threshold: float
    damaged: bool

    def __call__(self, blocks: dict[str, Array], index: tuple[int, ...]) -> dict[str, Array]:
        mask = self.air.holds_signal(blocks["dwi"].T).T
        dark = _mean_image(blocks["dwi"], self.volumes) <= self.threshold
        if self.damaged:
            lost = np.isnan(blocks["dwi"].T[self.volumes]).all(axis=0).T
            mask, dark = mask | lost, dark & ~lost
        return {"mask": mask, "fit_flags": (dark | ~mask) * np.uint16(FitFlag.BACKGROUND)}


def without_air(signal: da.Array, sample: Sample, damaged: bool) -> dict[str, da.Array]:
    """A lazy `mask` of the voxels with signal; and `fit_flags`, BACKGROUND where it is weak.

    If `damaged` samples have been dropped, a voxel that is left with none was tissue.
    """
    kernel = _Background(_air_test(sample), sample.reference, sample.tissue_threshold, damaged)
    boxes, types = (
        map_chunks(kernel, {"dwi": signal}, "air"),
        {"mask": bool, "fit_flags": np.uint16},
    )
    return {name: take_image(boxes, name, signal.chunks[:3], (), types[name]) for name in types}


def _coil_gain(places: Array, weighted: Array) -> Field | None:
    """It is fitted to the brighter tissue first, and spreads from there to the rest."""
    places, logs = places[:, weighted > 0], np.log(weighted[weighted > 0])
    if len(logs) < _COIL_VOXELS:
        return None
    chosen = logs > np.percentile(logs, 90) - 1
    for degree in _COIL_DEGREES:
        with one_thread():
            field = fit_field(places[:, chosen], logs[chosen], range(degree, degree + 1))
        chosen = logs > np.log(_COIL_SHARE * field.at(places))
    return field


@dataclass(frozen=True, eq=False)
class _Foreground:
    air: AirTest
    coil: Field | None
    tests: list[tuple[Array, float]]  # volumes, and what their mean must exceed
    parts: Sequence[Sequence[range]]

    def __call__(self, blocks: dict[str, Array], index: tuple[int, ...]) -> dict[str, Array]:
        block = blocks["dwi"]
        signal, gain = self.air.holds_signal(block.T).T, np.ones(block.shape[:3])
        if self.coil is not None:
            corner = [[axis[n].start] for axis, n in zip(self.parts, index, strict=True)]
            gain[signal] = self.coil.at(np.array(np.nonzero(signal)) + corner)
        bright = [_mean_image(block, volumes) > level * gain for volumes, level in self.tests]
        return {"kinds": signal * (1 + np.logical_or.reduce(bright)).astype(np.uint8)}


def _signal_and_bright(signal: da.Array, sample: Sample) -> tuple[Array, Array]:
    """Bright are tissue, by the first weighted shell; and fluid, which only the baselines show."""
    air = _air_test(sample)
    lit = air.holds_signal(sample.values)
    values, places = sample.values[:, lit], sample_places(signal.shape)[:, lit]
    coil = _coil_gain(places, finite_mean(values[sample.weighted]))
    gain = 1 if coil is None else coil.at(places)
    tests = [
        (volumes, share * bright_level(finite_mean(values[volumes]) / gain))
        for volumes, share in ((sample.weighted, _WEIGHTED_SHARE), (sample.reference, _FLUID_SHARE))
    ]
    kernel = _Foreground(air, coil, tests, [chunk_ranges(sizes) for sizes in signal.chunks[:3]])
    boxes = map_chunks(kernel, {"dwi": signal}, "foreground")
    kinds = take_image(boxes, "kinds", signal.chunks[:3], (), np.uint8).compute(scheduler=dask.get)
    return kinds > 0, kinds > 1


def automatic_mask(signal: da.Array, sample: Sample, source: str) -> Array:
    """The bright voxels, without specks, thin strands or holes. Computed now, in this process."""
    from scipy import ndimage

    lit, bright = _signal_and_bright(signal, sample)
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
    lit &= ~solid
    lit &= ndimage.correlate(lit.view(np.uint8), cross, mode="constant") > 1  # Noise comes singly.
    solid = ndimage.binary_dilation(solid, cross, iterations=_RIM, mask=lit)
    return np.asarray(ndimage.binary_fill_holes(solid, cross))
