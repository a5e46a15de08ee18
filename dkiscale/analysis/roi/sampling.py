"""Estimating the errors of all of a large region's voxels from those of a few hundred.

A voxel's errors under a prior cost more than its fit. But they follow closely from its noise and
its tensors, which the store holds. So voxels are grouped by those, one of each group is worked out,
and the others are scaled from it. The few that could sway the sum each make a group of their own.
docs/scripts/region_errors.py compares the result with that from every voxel.

This needs the prior. Without one, a voxel that looks like any other can have an error that is
larger than all the rest together.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dkiscale.base.types import Array

SAMPLE = 320
TRAIT_VARIABLES = ("s0", "noise", "noise_levels", "diffusion_tensor", "kurtosis_tensor")
# The logarithms of the errors of MD, RK and KA, roughly, from `traits_of`. They were fitted to real
# scans, and decide only which voxels are worked out.
_EXPECTED = np.array(
    [
        [1.1, 0.1, 0.4, -0.4, 0.0, 0.0, -0.3],
        [1.1, 0.1, 0.5, -0.2, -2.2, -0.3, -0.6],
        [0.8, 0.1, 0.3, -0.4, -0.6, -1.2, -0.2],
    ],
    np.float32,
)
_BANDS, _BAND_WIDTH = 64, 0.5
_RIDGE = 0.5
_SURPRISE = 2.0


def traits_of(voxels: Mapping[str, Array], b_max: float) -> Array:
    """(trait, voxel): what a voxel's errors mostly depend on. NaN if it was not fitted."""
    xx, yy, zz, xy, xz, yz = voxels["diffusion_tensor"] * b_max
    minors = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    determinant = xx * minors[0] - zz * xy * xy - yy * xz * xz + 2 * xy * xz * yz
    mean = np.clip((xx + yy + zz) / 3, 1e-3, 15)
    least = np.clip(determinant / sum(minors), 1e-4, 15)  # from a third of that eigenvalue to all
    w, s0 = voxels["kurtosis_tensor"], voxels["s0"]
    kurtosis = np.sqrt(np.einsum("cv,cv->v", w, w)) + 1e-4
    weighted, baseline = np.maximum(voxels["noise_levels"], 1e-7 * s0)
    floor = np.clip(voxels["noise"] / weighted, 0.1, 10)
    traits = np.array([weighted / s0, baseline, mean, mean, least, kurtosis, floor], np.float32)
    np.log(traits, out=traits)
    traits[2] = mean
    return traits


class Sample(NamedTuple):
    picks: Array  # among the region's voxels
    models: Array | None = None  # for each voxel, which of the picks stands for it


def _chances(expected: Array, weights: Array | None) -> Array:
    """The picks are shared among the kinds of error, and some go by weight alone."""
    sizes = np.ones((1 + len(expected), expected.shape[1]), np.float32)
    sizes[1:] = np.exp(1.5 * np.maximum(expected - expected.max(axis=1, keepdims=True), -40))
    if weights is not None:
        sizes *= np.maximum(weights / weights.max(), 1e-6) ** 1.5
    for _ in range(3):  # What a certain pick cannot use goes to the others.
        sizes = np.minimum(sizes * (SAMPLE / len(sizes) / sizes.sum(axis=1, keepdims=True)), 1)
    return sizes.sum(axis=0)


def draw(traits: Array, weights: Array | None, gaps: Array) -> Sample:
    """`gaps` counts the maps that each voxel lacks. The same voxels always give the same sample."""
    if len(gaps) <= 2 * SAMPLE or not len(traits):
        return Sample(np.arange(len(gaps)))
    expected = _EXPECTED @ traits
    if (unknown := ~np.isfinite(expected[0])).any():
        expected[:, unknown] = np.fmin.reduce(expected, axis=1, keepdims=True, initial=0)
    # Within a band of expected error, voxels stay in the image's order, so a group's lie close.
    bands = np.clip(expected[1] / _BAND_WIDTH + _BANDS / 2, 0, _BANDS - 1).astype(np.uint16)
    kinds = 2 * gaps.astype(np.uint16) + unknown
    chances = _chances(expected, weights)
    sure = chances >= 0.5
    order = np.argsort((2 * kinds + sure) * np.uint16(_BANDS) + bands, kind="stable")
    reached, kinds = np.cumsum(chances[order], dtype=np.float64), kinds[order]
    starts = sure[order]
    starts[1:] |= (np.diff(reached.astype(np.int32)) > 0) | (kinds[1:] != kinds[:-1])
    starts[0] = True
    firsts = np.flatnonzero(starts)
    lasts = np.append(firsts[1:], len(order)) - 1
    middles = (reached[firsts] - chances[order[firsts]] + reached[lasts]) / 2
    models = np.empty(len(order), np.intp)
    models[order] = np.repeat(np.arange(len(firsts)), lasts + 1 - firsts)
    return Sample(order[np.clip(np.searchsorted(reached, middles), firsts, lasts)], models)


def extended(errors: Array, sample: Sample, traits: Array) -> Array:
    """From the (..., pick) errors of a region's sample to its (..., voxel) errors."""
    if sample.models is None:
        return errors
    traits = np.where(np.isfinite(traits), traits, 0)
    rows, own = errors.reshape(-1, errors.shape[-1]), traits[:, sample.picks]
    logs = np.log(rows, dtype=np.float64)
    known = np.isfinite(logs)
    design = np.vstack([own, np.ones(own.shape[1])])
    weighted = known[:, None] * design
    normal = weighted @ design.T + np.diag([_RIDGE] * len(own) + [1e-9])
    fitted = np.linalg.solve(normal, weighted @ np.where(known, logs, 0)[..., None])[..., 0]
    # A pick whose error is far above what its traits foretell is not typical of its group.
    typical = np.minimum(rows, _SURPRISE * np.exp(fitted @ design)).astype(np.float32)
    every = fitted[:, :-1].astype(np.float32) @ (traits - own.take(sample.models, 1, mode="clip"))
    np.exp(every, out=every)
    every *= typical.take(sample.models, 1, mode="clip")
    every[:, sample.picks] = rows
    return every.reshape(*errors.shape[:-1], -1)
