"""MP-PCA (Veraart 2016): where the patches lie, and what a block of an image needs of them.

A patch that would cross the image's edge moves inward, as in MRtrix3's dwidenoise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.denoisers.blocks import Blocks, Region, check_volumes, put_voxels
from dkiscale.denoisers.gaps import fill_gaps, restore_gaps
from dkiscale.denoisers.patches import Patches, denoise_centres, new_patches, sum_patches
from dkiscale.options.method import Setup

# A thin image's patches widen to hold this many voxels at most; cost grows with its cube.
_WIDEN_TO = 125
LEAST_PATCH_VOXELS = 8
_MOST_PATCH_VOXELS = 15**3


@dataclass(frozen=True)
class PatchAxis:
    """The patches along one axis of the whole image."""

    size: int
    extent: int
    strided: bool

    def starts(self, wanted: range) -> Array:
        """Where patches start: one for each wanted voxel or, if strided, all that cover any."""
        last = self.size - self.extent
        if not self.strided:
            return np.clip(np.array(wanted) - self.extent // 2, 0, last)
        overlap = max(1, self.extent // 3)
        starts = np.append(np.arange(0, last, max(1, self.extent - overlap)), last)
        return starts[(starts < wanted.stop) & (starts + self.extent > wanted.start)]

    def reach(self, wanted: range) -> range:
        """The voxels that those patches hold."""
        starts = self.starts(wanted)
        return range(int(starts[0]), int(starts[-1]) + self.extent)


def _flat(indices: list[Array], shape: tuple[int, ...]) -> Array:
    """The flat index of every combination of indices along three axes."""
    return np.ravel_multi_index(np.ix_(*indices), shape).ravel()


def _average_patches(
    signal: Array, corners: Array, offsets: Array, voxels: Array, patches: Patches
) -> tuple[Array, Array, Array]:
    slots = np.full(signal[0].size, -1)
    slots[voxels] = np.arange(len(voxels))
    needed = np.zeros(len(corners), bool)
    for offset in offsets:
        needed |= slots[corners + offset] >= 0
    sums, noise = np.zeros((len(voxels), len(signal))), np.zeros((len(voxels), 4))
    sum_patches(signal.ravel(), corners[needed].astype(np.uint64), slots, patches, sums, noise)
    sums /= noise[:, 3:]
    return sums.T, noise[:, 0] / noise[:, 2], np.rint(noise[:, 1] / noise[:, 3])


def denoise_block(
    signal: Array, mask: Array, wanted: tuple[range, ...], axes: tuple[PatchAxis, ...]
) -> tuple[Array, Array, Array]:
    """The (volume, voxel) signal, sigma and rank of the voxels in a mask.

    mask: (k, j, i), over the `wanted` part of the image.
    signal: finite (volume, k, j, i), over the reach of `axes` from there.
    """
    shape = signal.shape[1:]
    inner, starts = [], []
    for axis, part in zip(axes, wanted, strict=True):
        origin = axis.reach(part).start
        inner.append(np.array(part) - origin)
        starts.append(axis.starts(part) - origin)
    voxels, corners = _flat(inner, shape)[mask.ravel()], _flat(starts, shape)
    offsets = _flat([np.arange(axis.extent) for axis in axes], shape)
    patches = new_patches(np.arange(len(signal)) * math.prod(shape), offsets)
    if axes[0].strided:
        return _average_patches(signal, corners, offsets, voxels, patches)
    out, noise = np.empty((len(signal), len(voxels)), signal.dtype), np.empty((2, len(voxels)))
    corners = corners[mask.ravel()].astype(np.uint64)
    denoise_centres(signal.ravel(), corners, voxels.astype(np.uint64), patches, out, noise)
    return out, noise[0], noise[1]


def default_patch(shape: tuple[int, ...], volumes: int) -> tuple[int, ...]:
    """The smallest odd cube with a voxel for each volume, widened if the image cuts it short."""
    side = 3
    while side**3 < volumes:
        side += 2
    while math.prod(min(side, n) for n in shape) < min(volumes, _WIDEN_TO, math.prod(shape)):
        side += 2
    return tuple(min(side, n) for n in shape)


def check(setup: Setup) -> dict[str, list[int]]:
    """Settles the patch's extent along i, j and k. One number is cut down to fit a thin image."""
    check_volumes(setup, "mppca")
    shape = setup.shape
    sides = setup.options["patch_size"] or default_patch(shape, len(setup.scheme.bvals))
    sides = list(sides) if len(sides) == 3 else [min(sides[0], n) for n in shape]
    fits = all(side <= n for side, n in zip(sides, shape, strict=True))
    if not (fits and LEAST_PATCH_VOXELS <= math.prod(sides) <= _MOST_PATCH_VOXELS):
        patch, image = (" x ".join(map(str, extent)) for extent in (sides, shape))
        raise InputError(
            "bad-patch-size",
            setup.source,
            f"mppca cannot use patches of {patch} in an image of {image} voxels.",
            f"Choose a --patch-size that fits and holds {LEAST_PATCH_VOXELS} to "
            f"{_MOST_PATCH_VOXELS} voxels.",
        )
    return {"patch_size": sides}


def _axes(setup: Setup, sparse: bool) -> tuple[PatchAxis, ...]:
    pairs = zip(setup.shape, setup.options["patch_size"], strict=True)
    return tuple(PatchAxis(size, side, sparse) for size, side in pairs)


def _reach(setup: Setup, sparse: bool) -> list[Callable[[range], range]]:
    return [axis.reach for axis in _axes(setup, sparse)]


def _denoise(blocks: Blocks, region: Region, setup: Setup, sparse: bool) -> Blocks:
    axes = _axes(setup, sparse)[::-1]
    starts = (part.start - axis.reach(part).start for part, axis in zip(region, axes, strict=True))
    centre = (slice(None), *(slice(n, n + len(r)) for n, r in zip(starts, region, strict=True)))
    original, signal = blocks["dwi"][centre], fill_gaps(blocks["dwi"], setup.scheme.shells)
    mask = blocks["mask"] & signal[centre].any(axis=0)
    values, sigmas, ranks = denoise_block(np.ascontiguousarray(signal), mask, region, axes)
    sigma, rank = np.full(mask.shape, np.nan), np.zeros(mask.shape)
    sigma[mask], rank[mask] = sigmas, ranks
    out = put_voxels(original, np.flatnonzero(mask), values)
    if signal is not blocks["dwi"]:
        restore_gaps(out, original)
    return {"dwi": out, "sigma": sigma, "noise_rank": rank}


dense, dense_reach = partial(_denoise, sparse=False), partial(_reach, sparse=False)
strided, strided_reach = partial(_denoise, sparse=True), partial(_reach, sparse=True)
