"""Projecting every voxel on a few components learnt from the whole scan (Liu 2010).

Voxels are the samples, and volumes the channels.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dkiscale.base.errors import InputError
from dkiscale.base.jit import kernel
from dkiscale.base.types import Array
from dkiscale.denoisers.blocks import Blocks, Region, check_volumes, put_voxels, take_voxels
from dkiscale.denoisers.gaps import fill_gaps, restore_gaps
from dkiscale.math.lanes import LANES, load, store
from dkiscale.math.tiles import multiply, new_tile, pack_matrix, read_tile, write_tile
from dkiscale.options.method import Setup

_SPARE_DIMENSIONS = 3
# Directions that hold only Gaussian noise never settle, so the limit is usually what stops it.
_MOST_ITERATIONS = 100
_SETTLED = 1e-5


@dataclass(frozen=True)
class Subspace:
    mean: Array  # (volume,)
    basis: Array  # (volume, rank), orthonormal
    variances: Array  # (volume,): of each unit component's coefficient, falling, then NaN

    @property
    def rank(self) -> int:
        return int(self.basis.shape[1])


def _nearest_rotation(matrix: Array) -> Array:
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def fast_ica(white: Array) -> Array:
    """The rotation that makes (dimension, sample) white data most independent.

    This is the symmetric fixed-point iteration with the log cosh contrast (Hyvarinen 1999).
    """
    size, count = white.shape
    rotation = _nearest_rotation(np.random.default_rng(0).standard_normal((size, size)))
    white = white.astype(np.float32)  # Sampling error dwarfs rounding, and tanh is far faster.
    for _ in range(_MOST_ITERATIONS):
        bent = np.tanh(rotation.astype(np.float32) @ white)
        slopes = 1 - np.einsum("ds,ds->d", bent, bent) / count
        previous = rotation
        rotation = _nearest_rotation(bent @ white.T / count - slopes[:, None] * rotation)
        if np.abs(np.sum(rotation * previous, axis=1)).min() > 1 - _SETTLED:
            break
    return rotation


def learn_subspace(sample: Array, independent: bool, rank: int | None) -> Subspace:
    """From a finite (volume, voxel) sample. Without a `rank`, Mallows' Cp chooses one."""
    sample = np.array(sample, np.float64, order="C")
    mean = sample.mean(axis=1)
    sample -= mean[:, None]
    covariance = sample @ sample.T / sample.shape[1]
    variances, components = (part[..., ::-1] for part in np.linalg.eigh(covariance))
    noise = np.median(variances)
    # Whitening must not magnify rounding error, in data that have no noise.
    real = int(np.sum(variances > 1e-12 * variances[0]))
    if independent and real:
        size = min(real, max(rank or 0, int(np.sum(variances > 2 * noise)) + _SPARE_DIMENSIONS))
        spread, axes = np.sqrt(variances[:size]), components[:, :size]
        mixing = axes * spread @ fast_ica((axes / spread).T @ sample).T
        variances = np.sum(mixing**2, axis=0)
        order = np.argsort(-variances, kind="stable")
        # Least squares on the leading r components is projection on the leading r columns of Q.
        variances, components = variances[order], np.linalg.qr(mixing[:, order])[0]
    if rank is None:
        explained = np.sum(components * (covariance @ components), axis=0)
        rank = 1 + int(np.argmin(np.cumsum(2 * noise - explained)))
    padded = np.full(len(mean), np.nan)
    padded[: len(variances)] = np.maximum(variances, 0)
    return Subspace(mean, np.ascontiguousarray(components[:, :rank]), padded)


@kernel
def _project(
    signal: Array, mean: Array, onto: Array, back: Array, tile: Array, scores: Array
) -> None:
    for start in range(0, signal.shape[1], LANES):
        read_tile(signal, start, tile)
        for volume in range(len(mean)):
            store(tile, volume, load(tile, volume) - mean[volume])
        multiply(onto, tile, scores)
        multiply(back, scores, tile)
        for volume in range(len(mean)):
            store(tile, volume, load(tile, volume) + mean[volume])
        write_tile(tile, start, signal)


def project(signal: Array, subspace: Subspace) -> Array:
    """The nearest point of the subspace to each voxel of a finite (volume, voxel) signal."""
    out, basis = np.array(signal, order="C"), subspace.basis
    tiles = map(new_tile, basis.shape)
    _project(out, subspace.mean, pack_matrix(basis.T), pack_matrix(basis), *tiles)
    return out


def check(setup: Setup) -> None:
    check_volumes(setup, "ica or pca")
    volumes, rank = len(setup.scheme.bvals), setup.options["rank"]
    if rank is not None and rank >= volumes:
        cause = f"has {volumes} volumes, so --rank {rank} would remove nothing."
        raise InputError("bad-rank", setup.source, cause, "Give a lower rank, or leave it out.")


def _learn(sample: Array, setup: Setup, independent: bool) -> dict[str, Any]:
    sample = fill_gaps(sample, setup.scheme.shells)
    sample = sample[:, sample.any(axis=0)]
    if sample.shape[1] < 2 * len(sample):
        cause = (
            f"has {sample.shape[1]} voxels with signal in its mask, but ica and pca need "
            f"{2 * len(sample)} to learn from."
        )
        raise InputError("too-few-voxels", setup.source, cause, "Give a larger mask, or use mppca.")
    found = learn_subspace(sample, independent, setup.options["rank"])
    return {"subspace": found, "component_variance": found.variances, "component_rank": found.rank}


learn_independent = partial(_learn, independent=True)
learn_principal = partial(_learn, independent=False)


def project_block(blocks: Blocks, region: Region, setup: Setup) -> Blocks:
    voxels = np.flatnonzero(blocks["mask"])
    original = take_voxels(blocks["dwi"], voxels)
    values = project(fill_gaps(original, setup.scheme.shells), blocks["learnt"].item()["subspace"])
    return {"dwi": put_voxels(blocks["dwi"], voxels, restore_gaps(values, original))}
