"""Computing a Dataset into a store."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.dataset.bridge import aligned_arrays, map_chunks
from dkiscale.dataset.chunking import plan_chunks
from dkiscale.dataset.compute import compute
from dkiscale.dataset.grid import SPACE, grid_of, restore_space
from dkiscale.dataset.provenance import shareable
from dkiscale.dataset.variables import VARIABLES, is_image
from dkiscale.io.files.location import Location
from dkiscale.io.store.arrays import TEXT, StoredArray, write_chunk
from dkiscale.io.store.format import Checksums, Manifest, read_manifest, write_manifest
from dkiscale.maps.registry import MAPS
from dkiscale.pipeline.batches import batches, cuts_beyond_space


def _describe(
    name: str, variable: xr.Variable, chunks: Mapping[Hashable, int] | None
) -> StoredArray:
    """`chunks` says how images are cut. Any other array is one chunk, in full precision."""
    dtype = TEXT if variable.dtype.kind in "OUT" else variable.dtype.name
    unsafe = not name or name.startswith((".", "__")) or any(mark in name for mark in "/\\: ")
    if unsafe or variable.dtype.kind not in ("biuf" if chunks else "biufOUT") or not variable.size:
        raise InputError(
            "bad-argument",
            "",
            f"A store cannot hold the variable {name!r} ({variable.dtype}, {variable.shape}).",
            "Drop it, or give it a plain name and at least one real number.",
        )
    shape = variable.shape
    if variable.dtype.kind == "f":
        # Only of our own images is it known that float32 has the range and the digits.
        narrow = variable.dtype.itemsize <= 4 or name in VARIABLES or name.replace("_", "-") in MAPS
        dtype = "float32" if chunks and narrow else f"float{min(8 * variable.dtype.itemsize, 64)}"
    chunk_shape = tuple((chunks or {}).get(dim, size) for dim, size in variable.sizes.items())
    dims = tuple(map(str, variable.dims))
    return StoredArray(name, dims, shape, chunk_shape, dtype, bool(chunks), variable.attrs)


def _as_text(name: str, variable: xr.Variable) -> xr.Variable:
    """Objects as a store holds them: strings, of which a missing one is empty."""
    text = variable.copy(data=np.where(variable.isnull().values, "", variable.values))
    for value in text.values.flat:
        if not isinstance(value, str):
            raise InputError(
                "bad-argument",
                "",
                f"A store cannot hold the variable {name!r}, which has an object of type "
                f"{type(value).__name__}.",
                "Drop it, or convert it with astype(str) or astype(float).",
            )
    return text


def _spatial_chunks(images: Sequence[xr.Variable]) -> tuple[int, ...]:
    """Zarr's chunks are all alike; after slicing, Dask's may not be."""
    for image in images:
        if image.chunks is not None:
            return tuple(int(max(sizes)) for sizes in image.chunks[:3])
    return plan_chunks(images[0].shape) if images else ()


def _write_blocks(
    blocks: dict[str, Array],
    index: tuple[int, ...],
    store: Location,
    arrays: Mapping[str, StoredArray],
) -> dict[str, tuple[tuple[int, ...], int]]:
    receipts = {}
    for name, block in blocks.items():
        place = index + (0,) * (block.ndim - 3)
        receipts[name] = place, write_chunk(store, arrays[name], place, block)
    return receipts


def _write_block(
    block: Array, store: Location, array: StoredArray, skipped: Sequence[int], block_id: Any
) -> Array:
    index = tuple(map(sum, zip(block_id, skipped, strict=True)))
    return np.full((1,) * block.ndim, write_chunk(store, array, index, block), np.uint32)


def _write_stacks(
    stacks: Mapping[str, xr.Variable],
    dim: Hashable,
    arrays: Mapping[str, StoredArray],
    store: Location,
    label: str,
) -> dict[str, Array]:
    """Write images in batches along `dim`. Gives their chunks' checksums, and others' values."""
    pieces: dict[str, list[Array]] = {name: [] for name in stacks}
    image = next(name for name in stacks if is_image(stacks[name]))
    step = arrays[image].chunk_shape[stacks[image].dims.index(dim)]
    for start, batch in batches(stacks, dim, step):
        for name, part in batch.items():
            if is_image(stacks[name]):
                skipped = [start // step * (other == dim) for other in stacks[name].dims]
                write = partial(_write_block, store=store, array=arrays[name], skipped=skipped)
                meta, ones = np.empty((0,) * part.ndim, np.uint32), (1,) * part.ndim
                blocks = part.rechunk(arrays[name].chunk_shape, method="tasks")
                batch[name] = da.map_blocks(write, blocks, chunks=ones, meta=meta, token="write")
        for name, piece in zip(batch, compute(*batch.values(), label=label), strict=True):
            pieces[name].append(piece)
    return {name: np.concatenate(pieces[name], v.dims.index(dim)) for name, v in stacks.items()}


def write_dataset(
    dataset: xr.Dataset,
    store: Location,
    label: str = "Computing",
    written: Mapping[str, tuple[StoredArray, Checksums]] | None = None,
) -> Manifest:
    """Compute everything in one pass into a new store, and mark it complete.

    `written` lists arrays whose chunks are there already.
    """
    if store.local:
        store.local.mkdir(exist_ok=True)
    dataset = restore_space(dataset)
    grid_of(dataset)
    arrays = {name: array for name, (array, _) in (written or {}).items()}
    checksums = {name: dict(sums) for name, (_, sums) in (written or {}).items()}
    variables = {str(name): v for name, v in dataset.variables.items() if name not in arrays}
    images = [name for name, variable in variables.items() if is_image(variable)]
    small = {name: variable for name, variable in variables.items() if name not in images}
    small |= {name: _as_text(name, v) for name, v in small.items() if v.dtype.kind == "O"}
    arrays.update({name: _describe(name, variable, None) for name, variable in small.items()})

    variables |= {name: variables[name].transpose(*SPACE, ...) for name in images}
    chunks = _spatial_chunks([variables[name] for name in images])
    cuts = cuts_beyond_space(variables[name] for name in images)
    steps = dict(zip(SPACE, chunks, strict=False)) | cuts
    arrays.update({name: _describe(name, variables[name], steps) for name in images})
    for dim in cuts:
        if stacks := {n: variables[n] for n in images if dim in variables[n].dims}:
            images = [name for name in images if name not in stacks]
            stacks |= {n: v for n, v in small.items() if dim in v.dims and v.chunks is not None}
            for name, found in _write_stacks(stacks, dim, arrays, store, label).items():
                if name in small:
                    small[name] = small[name].copy(data=found)
                else:
                    checksums[name] = {
                        index: int(found[index]) for index in np.ndindex(found.shape)
                    }

    tasks: object = np.empty(0, object)
    if images:
        stored = {name: arrays[name] for name in images}
        writer = partial(_write_blocks, store=store, arrays=stored)
        tasks = map_chunks(writer, aligned_arrays(dataset, images, chunks), "write")
    receipts, *values = compute(tasks, *(v.data for v in small.values()), label=label)

    for receipt in receipts.flat:
        for name, (index, checksum) in receipt.items():
            checksums.setdefault(name, {})[index] = checksum
    for name, value in zip(small, values, strict=True):
        index = (0,) * np.ndim(value)
        checksums[name] = {index: write_chunk(store, arrays[name], index, np.asarray(value))}
    coordinates = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
    manifest = Manifest(arrays, checksums, {**shareable(dataset.attrs), "coordinates": coordinates})
    write_manifest(store, manifest)
    return read_manifest(store)  # It has gained the versions.
