"""A first pass over a scan, which learns from a fixed sample of its voxels."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dkiscale.base.blas import one_thread
from dkiscale.base.flags import FitFlag
from dkiscale.base.types import Array
from dkiscale.dataset.bridge import aligned_arrays, map_chunks
from dkiscale.dataset.compute import compute
from dkiscale.dataset.halos import chunk_ranges
from dkiscale.dataset.masks import gather

SAMPLE_SIZE = 12_000
# A sample of patches has this many voxels in their middles, from at least this many slices.
_PATCH_VOXELS, _PATCH_SLICES = 1500, 4
# A larger signal is not held from one pass to the next: its patches are read at once.
_MOST_HELD_BYTES = 2**27


def _scramble(numbers: Array) -> Array:
    """A fixed, evenly spread fraction for each whole number (the SplitMix64 mixer)."""
    bits = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits / 2.0**64


def _sample_chunk(
    blocks: dict[str, Array], index: tuple[int, ...], parts: list[list[range]]
) -> list[tuple[Array, Array]]:
    mask, count = blocks.pop("mask"), blocks.pop("count").item()
    voxels = np.flatnonzero(mask.T)
    k, j, i = np.unravel_index(voxels, mask.T.shape)
    i0, j0, k0 = (axis[n].start for axis, n in zip(parts, index, strict=True))
    places = ((k + k0) * parts[1][-1].stop + j + j0) * parts[0][-1].stop + i + i0
    chosen = _scramble(places) * count <= SAMPLE_SIZE
    return [(places[chosen], gather(blocks["dwi"], voxels[chosen]))]


def _merge(boxes: Array, **_: Any) -> Array:
    box = np.empty((1, 1, 1), object)
    box[0, 0, 0] = [piece for pieces in boxes.flat for piece in pieces]
    return box


def _summarise(boxes: Array, statistic: Callable[..., Any]) -> Array:
    """Each piece is its voxels' numbers, then arrays with those voxels along the last axis."""
    numbers, *parts = (np.concatenate(part, axis=-1) for part in zip(*boxes.item(), strict=True))
    sample = [part[..., np.argsort(numbers)] for part in parts]
    box = np.empty((1, 1, 1, 1), object)
    with one_thread(), np.errstate(all="ignore"):
        box[0, 0, 0, 0] = statistic(sample[0] if len(sample) == 1 else sample)
    return box


def _settled(single: da.Array, now: bool) -> da.Array:
    if not now:
        return single
    return da.from_array(compute(single, label="Sampling")[0], chunks=1, name=False)


def summarise(
    statistic: Callable[[Array], Any], scan: xr.Dataset, label: str, now: bool, masked: bool = True
) -> da.Array:
    """A (1, 1, 1, 1) object array that holds `statistic(sample)`.

    The sample is (volume, voxel). About SAMPLE_SIZE voxels are chosen by position alone, so
    chunks do not matter. Unless it is computed `now`, it is lazy; but in one graph that holds
    both passes, Dask keeps every chunk from the first to the second.
    """
    arrays = aligned_arrays(scan, ["dwi", "mask"])
    if not masked:
        arrays["mask"] = da.ones_like(arrays["mask"])
    parts = [chunk_ranges(sizes) for sizes in arrays["mask"].chunks]
    arrays["count"] = _settled(arrays["mask"].sum(keepdims=True), now)
    boxes = map_chunks(partial(_sample_chunk, parts=parts), arrays, "sample")
    return _reduced(statistic, boxes, label, now)


def _reduced(statistic: Callable[..., Any], boxes: da.Array, label: str, now: bool) -> da.Array:
    # Merging neighbours first leads Dask to visit the chunks in order, and so to hold few halos.
    meta = np.empty((0, 0, 0), object)
    merged = da.reduction(boxes, _merge, _merge, keepdims=True, dtype=object, meta=meta)
    task, meta = partial(_summarise, statistic=statistic), meta[..., None]
    summary = da.map_blocks(task, merged, chunks=(1,) * 4, new_axis=3, meta=meta, token=label)
    return _settled(summary, now)


def _spread_slices(counts: Array) -> Array:
    """Which few slices stand for a mask that has these counts in each."""
    total, filled = counts.sum(), np.count_nonzero(counts)
    number = max(_PATCH_SLICES, math.ceil(2 * _PATCH_VOXELS * filled / max(total, 1)))
    if number >= filled:
        return (counts > 0) | (total == 0)
    found = np.searchsorted(np.cumsum(counts), (np.arange(number) + 0.5) * total / number)
    return np.isin(np.arange(len(counts)), found)


def _patch_chunk(
    blocks: dict[str, Array], index: tuple[int, ...], parts: list[list[range]], slices: Array
) -> list[tuple[Array, ...]]:
    """Squares of 2 x 2 voxels are chosen by position, and each brings the ring around it."""
    mask = blocks["mask"]
    voxels = np.flatnonzero(mask.T)
    corner = [[axis[n].start] for axis, n in zip(parts, index, strict=True)]
    i, j, k = np.array(np.unravel_index(voxels, mask.shape, order="F")) + corner
    width, height = parts[0][-1].stop + 2, parts[1][-1].stop + 2

    def lot(across: int, down: int) -> Array:
        return _scramble((slices[k] * height + (j + down + 2) // 2) * width + (i + across + 2) // 2)

    lots = np.stack([lot(0, 0), np.min([lot(a, d) for a in (-1, 1) for d in (-1, 1)], axis=0)])
    taken = _drawn(lots)[1]
    signal = gather(blocks["dwi"], voxels[taken])
    signal = signal if signal.dtype == np.float64 else signal.astype(np.float32, copy=False)
    numbers = (slices[k] * height + j) * width + i
    return [(numbers[taken], signal, np.stack([i, j, slices[k]])[:, taken], lots[:, taken])]


def _drawn(lots: Array) -> Array:
    """Which voxels are in the lowest squares, and which are in or around them.

    `lots` has that of each voxel's own square, and the least of the squares that it touches. What
    the whole scan draws, each chunk has drawn too.
    """
    many = lots.shape[1] > _PATCH_VOXELS
    drawn: Array = lots <= (np.partition(lots[0], _PATCH_VOXELS)[_PATCH_VOXELS] if many else 1.0)
    return drawn


def _of_patches(sample: list[Array], statistic: Callable[[Any], Any]) -> Any:
    signal, places, lots = sample
    middle, taken = _drawn(lots)
    return statistic((np.compress(taken, signal, axis=1), places[:, taken], middle[taken]))


def summarise_patches(
    statistic: Callable[[Any], Any], scan: xr.Dataset, label: str, now: bool
) -> da.Array:
    """As `summarise`, for a sample of tissue in which voxels have their neighbours in the slice.

    The statistic gets the (volume, voxel) signal, the (3, voxel) places, and which voxels have all
    their neighbours there. Few slices are sampled, and if the mask is at hand no others are read.
    """
    now = now or (scan["dwi"].chunks is not None and scan["dwi"].nbytes > _MOST_HELD_BYTES)
    names = [name for name in ("dwi", "mask", "fit_flags") if name in scan]
    arrays, slices = aligned_arrays(scan, names), np.arange(scan.sizes["k"])
    counts = arrays["mask"].sum(axis=(0, 1))
    if now or scan["mask"].chunks is None:
        known = compute(counts, label="Sampling")[0] if now else scan["mask"].sum(["i", "j"]).values
        slices = slices[_spread_slices(known)]
        arrays = {
            name: da.concatenate([array[:, :, run[0] : run[-1] + 1] for run in _runs(slices)], 2)
            for name, array in arrays.items()
        }
    else:
        picked = counts.rechunk(-1).map_blocks(_spread_slices, meta=np.empty(0, bool))
        arrays["mask"] &= picked
    if "fit_flags" in arrays:
        arrays["mask"] &= arrays.pop("fit_flags") & np.uint16(FitFlag.BACKGROUND) == 0
    parts = [chunk_ranges(sizes) for sizes in arrays["mask"].chunks]
    boxes = map_chunks(partial(_patch_chunk, parts=parts, slices=slices), arrays, "sample")
    return _reduced(partial(_of_patches, statistic=statistic), boxes, label, now)


def _runs(numbers: Array) -> list[Array]:
    return np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)


def _read_out(box: Array, read: Callable[[Any], Any], form: tuple[Any, ...]) -> Array:
    return np.asarray(read(box.item()), form[1]).reshape(1, 1, 1, *form[0])


def read_summary(
    summary: da.Array, read: Callable[[Any], Any], shape: tuple[int, ...], dtype: Any
) -> da.Array:
    """`read(the summary)`, as a lazy array of numbers."""
    rank = 3 + len(shape)
    return da.map_blocks(
        partial(_read_out, read=read, form=(shape, dtype)),
        summary[..., 0],
        chunks=(1, 1, 1, *shape),
        new_axis=list(range(3, rank)),
        meta=np.empty((0,) * rank, dtype),
    )[0, 0, 0]
