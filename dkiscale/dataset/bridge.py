"""The one way from kernels on plain arrays to lazy Datasets, through Dask's `map_blocks`."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dkiscale.base.blas import one_thread
from dkiscale.base.flags import FitFlag
from dkiscale.base.types import Array
from dkiscale.dataset.chunking import plan_chunks
from dkiscale.dataset.grid import SPACE
from dkiscale.dataset.halos import Reach, chunk_ranges, with_halos
from dkiscale.dataset.masks import gather, scatter
from dkiscale.dataset.variables import COMPONENTS, Variable

VoxelKernel = Callable[[dict[str, Array]], Mapping[str, Array]]
BlockKernel = Callable[[dict[str, Array], tuple[int, ...]], Any]
ImageKernel = Callable[[dict[str, Array], tuple[range, ...]], Mapping[str, Array]]


def aligned_arrays(
    dataset: xr.Dataset, names: Sequence[str], chunks: tuple[Any, ...] | None = None
) -> dict[str, da.Array]:
    """Images as Dask arrays, (i, j, k, ...), cut alike in space and whole along the rest.

    Without `chunks` they follow the first that is already lazy.
    """
    variables = [dataset.variables[name].transpose(*SPACE, ...) for name in names]
    if chunks is None:
        lazy = [variable.chunks[:3] for variable in variables if variable.chunks]
        chunks = lazy[0] if lazy else plan_chunks(max((v.shape for v in variables), key=math.prod))
    arrays = {}
    for name, variable in zip(names, variables, strict=True):
        whole = (*chunks, *(-1,) * (variable.ndim - 3))
        if variable.chunks:
            arrays[name] = variable.data.rechunk(whole)
        else:  # A random name spares hashing the array.
            arrays[name] = da.from_array(variable.values, chunks=whole, name=False)
    return arrays


def _run_block(
    *blocks: Array, kernel: BlockKernel, ranks: Mapping[str, int], block_id: tuple[int, ...]
) -> Array:
    named = {
        name: block.reshape(block.shape[:rank])
        for (name, rank), block in zip(ranks.items(), blocks, strict=True)
    }
    box = np.empty((1,) * len(block_id), object)
    with one_thread(), np.errstate(all="ignore"):
        box[(0,) * box.ndim] = kernel(named, block_id[:3])
    return box


def map_chunks(kernel: BlockKernel, arrays: Mapping[str, da.Array], label: str) -> da.Array:
    """Call `kernel(blocks by name, (i, j, k) index of the chunk)` on each chunk.

    Returns an (i, j, k) object array with one element per chunk: what the kernel returned.
    """
    ranks = {name: array.ndim for name, array in arrays.items()}
    rank = max(ranks.values())
    # Arrays are padded to one rank, since Dask copies every block to drop an axis.
    boxes = da.map_blocks(
        _run_block,
        *(array[(..., *(None,) * (rank - array.ndim))] for array in arrays.values()),
        chunks=(1,) * rank,
        meta=np.empty((0,) * rank, object),
        token=label,
        kernel=kernel,
        ranks=ranks,
    )
    return boxes[(..., *(0,) * (rank - 3))]


def _unbox(box: Array, variable: str) -> Array:
    block: Array = box.item()[variable]
    return block


def take_image(
    boxes: da.Array, name: str, chunks: tuple[Any, ...], trailing: tuple[int, ...], dtype: Any
) -> da.Array:
    """One image from `map_chunks`, where the kernel returns a dict of blocks."""
    rank = 3 + len(trailing)
    return da.map_blocks(
        _unbox,
        boxes,
        chunks=(*chunks, *((size,) for size in trailing)),
        new_axis=list(range(3, rank)),
        meta=np.empty((0,) * rank, dtype),
        token=name,
        variable=name,
    )


def run_on_voxels(
    blocks: dict[str, Array], index: tuple[int, ...], kernel: VoxelKernel, dtypes: Mapping[str, Any]
) -> dict[str, Array]:
    """Results named in `dtypes` become blocks of an image. Any others pass as they are."""
    mask = blocks.pop("mask")
    voxels = np.flatnonzero(mask.T)
    results = kernel({name: gather(block, voxels) for name, block in blocks.items()})
    images = {name: scatter(results[name], voxels, mask.shape, dtypes[name]) for name in dtypes}
    if "fit_flags" in images and "fit_flags" in blocks:  # Air has left the mask, and says why.
        air = ~mask & (blocks["fit_flags"] & FitFlag.BACKGROUND.value > 0)
        images["fit_flags"][air] = FitFlag.BACKGROUND | FitFlag.NOT_FITTED
    return {**results, **images}


def map_voxels(
    kernel: VoxelKernel,
    dataset: xr.Dataset,
    inputs: Sequence[str],
    outputs: Sequence[Variable],
    label: str,
    sizes: Mapping[str, int] | None = None,
) -> xr.Dataset:
    """Lazily apply a kernel to the voxels in the mask, and add its outputs to the Dataset.

    The kernel takes and returns arrays by name, with voxels (perhaps none) along the last axis.
    `sizes` gives the lengths of any output dimensions that are new and have no labels.
    """
    arrays = aligned_arrays(dataset, [*inputs, "mask"])
    dtypes = output_types(arrays.values(), outputs)
    boxes = map_chunks(partial(run_on_voxels, kernel=kernel, dtypes=dtypes), arrays, label)
    return add_images(dataset, boxes, outputs, dtypes, arrays["mask"].chunks, sizes)


def output_types(inputs: Iterable[da.Array], outputs: Sequence[Variable]) -> dict[str, str]:
    wide = any(array.dtype == np.float64 for array in inputs)
    return {out.name: out.dtype or ("float64" if wide else "float32") for out in outputs}


def add_images(
    dataset: xr.Dataset,
    boxes: da.Array,
    outputs: Sequence[Variable],
    dtypes: Mapping[str, str],
    chunks: tuple[Any, ...],
    sizes: Mapping[str, int] | None = None,
) -> xr.Dataset:
    """Add to the Dataset the images in what `map_chunks` returned."""
    lengths = {str(dim): size for dim, size in dataset.sizes.items()}
    lengths |= {dim: len(labels) for dim, labels in COMPONENTS.items()} | dict(sizes or {})
    images, labels = {}, {}
    for out in outputs:
        trailing = tuple(lengths[dim] for dim in out.dims)
        images[out.name] = out.wrap(take_image(boxes, out.name, chunks, trailing, dtypes[out.name]))
        labels.update(out.labels())
    return dataset.assign_coords(labels).assign(images)


def _run_images(
    blocks: dict[str, Array],
    index: tuple[int, ...],
    kernel: ImageKernel,
    parts: Sequence[Sequence[range]],
    dtypes: Mapping[str, Any],
) -> dict[str, Array]:
    region = tuple(axis[n] for axis, n in zip(parts, index, strict=True))
    results = kernel({name: block.T for name, block in blocks.items()}, region[::-1])
    return {name: results[name].astype(dtypes[name], copy=False).T for name in dtypes}


def map_images(
    kernel: ImageKernel,
    dataset: xr.Dataset,
    arrays: Mapping[str, da.Array],
    outputs: Sequence[Variable],
    label: str,
    reaches: Sequence[Reach] | None = None,
    sizes: Mapping[str, int] | None = None,
) -> xr.Dataset:
    """Lazily apply a kernel that needs a voxel's neighbours, and add its outputs to the Dataset.

    The kernel works in NIfTI's order: it takes (..., k, j, i) blocks by name and the chunk's
    ranges along k, j and i, and returns blocks for those ranges. `arrays` are aligned, or are a
    single block that every chunk gets. With `reaches` along i, j and k, the first has a halo.
    """
    first, leader = next(iter(arrays.items()))
    chunks, dtypes = leader.chunks[:3], output_types([leader], outputs)
    if reaches is not None:
        arrays = {**arrays, first: with_halos(leader, reaches)}
    parts = list(map(chunk_ranges, chunks))
    run = partial(_run_images, kernel=kernel, parts=parts, dtypes=dtypes)
    return add_images(dataset, map_chunks(run, arrays, label), outputs, dtypes, chunks, sizes)
