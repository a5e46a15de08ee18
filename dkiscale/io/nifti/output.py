"""Writing images as NIfTI, a chunk at a time."""

import io
import math
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np
import xarray as xr
from isal import igzip

from dkiscale.base.blas import thread_count
from dkiscale.base.progress import progress_bar
from dkiscale.base.types import Array
from dkiscale.base.version import VERSION
from dkiscale.dataset.grid import Grid
from dkiscale.dataset.provenance import accepted_in
from dkiscale.io.files.location import Location
from dkiscale.io.store.arrays import read_chunk
from dkiscale.io.store.format import Manifest
from dkiscale.io.store.stored import StoredScan

# Attributes of a variable that go into its header: text, and the arguments of `set_intent`.
DESCRIP, INTENT = "nifti_description", "nifti_intent"

_NIFTI1_LONGEST_AXIS = 32767
_ALIGNED_SPACE = 2
_IN_MEMORY_BYTES = 16 * 2**20


def _header(
    grid: Grid, trailing: tuple[int, ...], dtype: Any, name: str, attrs: Mapping[str, Any]
) -> Any:
    shape = grid.shape + trailing
    kind = nib.Nifti1Header if max(shape) <= _NIFTI1_LONGEST_AXIS else nib.Nifti2Header
    header: Any = kind(endianness="<")
    header.set_data_dtype(dtype)
    header.set_data_shape(shape)
    code = grid.space_code if 0 <= grid.space_code <= 5 else _ALIGNED_SPACE
    # A qform cannot hold shear, and one that disagreed with the sform would mislead.
    header.set_qform(grid.affine, code)
    if not grid.matches(Grid(grid.shape, header.get_qform())):
        header["qform_code"] = 0
    header.set_sform(grid.affine, code or (0 if _is_implied(header, grid) else _ALIGNED_SPACE))
    header.set_xyzt_units("mm")
    header.set_slope_inter(1, 0)
    header["descrip"] = f"dkiscale {VERSION} {attrs.get(DESCRIP, name)}".encode()[:79]
    if INTENT in attrs:
        header.set_intent(*attrs[INTENT])
    return header


def _is_implied(header: Any, grid: Grid) -> bool:
    """Whether a header with no orientation at all would be read as this grid."""
    return grid.matches(Grid(grid.shape, header.get_base_affine()))


@contextmanager
def image_stream(
    path: Path,
    grid: Grid,
    trailing: tuple[int, ...],
    dtype: Any,
    name: str,
    attrs: Mapping[str, Any] | None = None,
    accepted: Sequence[str] = (),
) -> Iterator[Any]:
    """A file whose header is written. Its values are to follow, little-endian with i fastest."""
    header = _header(grid, trailing, dtype, name, attrs or {})
    if accepted:
        note = f"dkiscale --accept {','.join(accepted)}"
        header.extensions.append(nib.nifti1.Nifti1Extension("comment", note.encode()))
    header.write_to(start := io.BytesIO())
    with path.open("wb") as file:
        gzipped = path.name.lower().endswith(".gz")
        with igzip.IGzipFile("", "wb", 1, file, mtime=0) if gzipped else file as stream:
            # Unless its first piece is tiny, ISA-L hashes an address in memory, and now and then
            # gives other bytes for the same image.
            stream.write(start.getvalue()[:4])
            stream.flush()
            stream.write(start.getvalue()[4:])
            yield stream


def _place(raw: IO[bytes], block: Array, region: tuple[slice, ...], shape: tuple[int, ...]) -> None:
    """Write a block where it belongs in a raw image, in runs as long as the layout allows."""
    whole = 0
    while whole < 2 and block.shape[whole] == shape[whole]:
        whole += 1
    strides = np.cumprod([block.itemsize, *shape[:-1]], dtype=np.int64)
    corner = int(strides @ [part.start for part in region])
    for place in np.ndindex(block.shape[whole + 1 :]):
        raw.seek(corner + int(strides[whole + 1 :] @ np.array(place, np.int64)))
        raw.write(block[(..., *place)].tobytes(order="F"))


def _nifti_dtype(store: Location, manifest: Manifest, name: str) -> np.dtype[Any]:
    """NIfTI has no Booleans, and many tools read no int64, so that is kept only where needed."""
    array, checksums = manifest.arrays[name], manifest.checksums[name]
    if array.dtype == "int64":
        blocks = (read_chunk(store, array, index, checksums[index]) for index in array.indices())
        if all(np.array_equal(block, block.astype(np.int32)) for block in blocks):
            return np.dtype("int32")
    return np.dtype("uint8" if array.dtype == "bool" else array.dtype)


def _export_image(scan: StoredScan, name: str, path: Path) -> None:
    """Copy one image of a store to a NIfTI file. Outside the mask, no value becomes 0."""
    store, manifest, grid = scan.place, scan.manifest, scan.grid
    array, mask = manifest.arrays[name], manifest.arrays.get("mask")
    dtype = _nifti_dtype(store, manifest, name)
    small = math.prod(array.shape) * dtype.itemsize <= _IN_MEMORY_BYTES
    with tempfile.SpooledTemporaryFile(dir=str(path.parent)) as raw:
        if not small:
            raw.rollover()
        for index in array.indices():
            block = read_chunk(store, array, index, manifest.checksums[name][index])
            if mask is not None and dtype.kind == "f" and set(mask.dims) <= set(array.dims):
                place = tuple(index[array.dims.index(dim)] for dim in mask.dims)
                inside = read_chunk(store, mask, place, manifest.checksums["mask"][place])
                inside = xr.Variable(mask.dims, inside).set_dims(array.dims).values
                block = np.where((inside.T > 0) | (block.T == block.T), block.T, 0).T
            _place(
                raw,
                block.astype(dtype.newbyteorder("<"), copy=False),
                array.region(index),
                array.shape,
            )
        raw.seek(0)
        accepted = accepted_in(scan.attrs)
        with image_stream(path, grid, array.shape[3:], dtype, name, array.attrs, accepted) as out:
            shutil.copyfileobj(raw, out, 1 << 20)


def export_images(scan: StoredScan, paths: Mapping[str, Path]) -> None:
    """Write each variable in `paths`, on this process's threads."""
    with ThreadPoolExecutor(thread_count()) as pool, progress_bar("Writing", len(paths)) as bar:
        for _ in pool.map(partial(_export_image, scan), paths, paths.values()):
            bar.update()
