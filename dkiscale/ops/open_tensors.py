"""Another tool's tensor images, as a lazy Dataset."""

import math
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array, PathLike
from dkiscale.dataset.build import build_dataset
from dkiscale.dataset.chunking import plan_chunks
from dkiscale.dataset.provenance import new_record, record
from dkiscale.dataset.variables import VARIABLES
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.location import Location, Memo
from dkiscale.io.files.paths import reached
from dkiscale.io.files.scratch import TemporaryFolder, scratch_folder
from dkiscale.io.files.storage import StorageOptions, with_storage_options
from dkiscale.io.nifti.checksum import describe_file
from dkiscale.io.nifti.header import NiftiImage
from dkiscale.io.nifti.images import open_companion
from dkiscale.io.nifti.mask import read_mask
from dkiscale.io.nifti.voxels import stream_voxels
from dkiscale.io.tensors.checks import check_export, read_order, read_units
from dkiscale.io.tensors.layout import to_tool
from dkiscale.ops.reorient import converted
from dkiscale.options.resources import CHUNK_BYTES, chunk_bytes_of
from dkiscale.options.tools import TOOLS, Tool

_MOST_SAMPLES = 100_000
# DIPY gives empty background a tiny positive tensor, with eigenvalues of 1e-6 / b.
_DIPY_FLOOR = 2e-9


@dataclass(frozen=True, eq=False)
class _RawImage:
    """An image inflated to float32 in scratch, in NIfTI's order."""

    folder: OnDisk
    name: str
    shape: tuple[int, ...]

    def __call__(self, block_info: Any) -> Array:
        """A chunk, which as `plan_chunks` cuts them is one run of each volume."""
        corner, extent = block_info[None]["array-location"], block_info[None]["chunk-shape"]
        first = np.ravel_multi_index([start for start, _ in corner[:3]], self.shape[:3], order="F")
        block = np.empty(extent[::-1], np.float32)
        with (self.folder.local / self.name).open("rb") as file:
            for number, volume in enumerate(block):
                file.seek(block.itemsize * (int(first) + number * math.prod(self.shape[:3])))
                if file.readinto(volume) != volume.nbytes:
                    raise OSError(f"{file.name}: this temporary file was cut short")
        return block.T

    def __dask_tokenize__(self) -> Any:
        return str(self.folder), self.name

    def lazy(self, chunks: tuple[int, ...]) -> da.Array:
        whole = da.core.normalize_chunks((*chunks, -1), self.shape)
        meta = np.empty((0,) * 4, np.float32)
        return da.map_blocks(self, chunks=whole, meta=meta, token=f"read-{self.name}")


def _inflate(image: NiftiImage, raw: _RawImage, mask: Array | None) -> Array:
    """Copy the image a slice at a time. Returns a (volume, voxel) sample of its finite tensors."""
    width, height, slices, volumes = raw.shape
    places: list[Array] = []
    sample: list[list[Array]] = [[] for _ in range(volumes)]
    with stream_voxels(image) as stream, (raw.folder.local / raw.name).open("wb") as file:
        for volume, k in np.ndindex(volumes, slices):
            values = stream.read(width * height)
            file.write(values.data)
            if volume == 0:
                inside = True if mask is None else mask[:, :, k].ravel(order="F")
                filled = np.flatnonzero((abs(values) > 0) & inside)
                places.append(filled[:: 1 + width * height * slices // _MOST_SAMPLES].copy())
            sample[volume].append(values[places[k]])
    tensors = np.array([np.concatenate(row) for row in sample])
    return tensors[:, np.isfinite(tensors).all(axis=0)]


def _without_floor(sample: Array) -> Array:
    """Leave out DIPY's background, which could otherwise pass for tissue in m^2/s."""
    diagonal = sample[0]
    floored = (diagonal < _DIPY_FLOOR) & np.isclose(diagonal, sample[5], rtol=1e-4, atol=0)
    return sample if floored.all() else sample[:, ~floored]


def _imported(
    files: dict[str, Location], tool: Tool, folder: OnDisk, chunk_bytes: int
) -> xr.Dataset:
    findings, dt, mask = Findings(), files["dt"], files.get("mask")
    d_image = open_companion(dt, findings, "--dt", 6)
    grid, images = d_image.grid, {"diffusion_tensor": d_image}
    if dkt := files.get("dkt"):
        images["kurtosis_tensor"] = open_companion(dkt, findings, "--dkt", 15, (grid, str(dt)))
    inside = None if mask is None else read_mask(mask, grid, str(dt), findings)

    raws = {n: _RawImage(folder, n, (*grid.shape, image.volumes)) for n, image in images.items()}
    sample = _inflate(d_image, raws["diffusion_tensor"], inside)
    if not sample.size:
        where = "" if mask is None else f" inside {mask}"
        raise InputError(
            "empty-tensors", dt, f"every tensor{where} is zero or not finite.", "Check --dt."
        )
    sample = _without_floor(sample)
    order = read_order(sample, tool, d_image.path, findings)
    check_export(d_image, tool, order)
    factor = read_units(sample, d_image.path, findings)
    matrices = {"diffusion_tensor": factor * np.linalg.inv(to_tool(tool, order, grid.affine))}
    if dkt and tool.w_order:
        check_export(images["kurtosis_tensor"], tool, tool.w_order)
        _inflate(images["kurtosis_tensor"], raws["kurtosis_tensor"], inside)
        matrices["kurtosis_tensor"] = np.linalg.inv(to_tool(tool, tool.w_order, grid.affine))

    chunks = plan_chunks(grid.shape, chunk_bytes)
    arrays = {name: raw.lazy(chunks) for name, raw in raws.items()}
    if inside is None:
        arrays["mask"] = (arrays["diffusion_tensor"] != 0).any(axis=3)
    else:
        arrays["mask"] = da.from_array(inside, chunks, name=False)
    inputs = {role: describe_file(file) for role, file in files.items()}
    found = build_dataset(grid, arrays, attrs=new_record(inputs, findings))
    tensors = converted(found, matrices, [VARIABLES[name] for name in matrices])
    return record(tensors, tensor_order=" ".join(order))


@with_storage_options
def open_tensors(
    dt: PathLike,
    dkt: PathLike | None = None,
    *,
    tool: str,
    mask: PathLike | None = None,
    chunk_size: int | str = CHUNK_BYTES,
    scratch: PathLike | None = None,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Open another tool's tensor images as a lazy Dataset, in dkiscale's order, axes and units.

    The files are read once, now, into temporary files that last as long as the Dataset.

    Args:
        dt: The diffusion tensor image.
        dkt: The kurtosis tensor image, if there is one.
        tool: What wrote them: "mrtrix", "dipy", "fsl" or "ants".
        mask: A NIfTI mask on the same grid. By default, the voxels where D is not zero.
        chunk_size: The most bytes in a chunk, as a number or as text such as "20MB".
        scratch: Where the temporary files go; every worker must see it. By default the system's
            temporary folder.
    """
    layout, chunk_bytes = TOOLS[tool], chunk_bytes_of(chunk_size)
    if dkt is not None and layout.w_order is None:
        raise InputError(
            "conflicting-options",
            dkt,
            f"{tool} has no kurtosis tensor.",
            "Leave out --dkt, or check --from.",
        )
    given = {"dt": dt, "dkt": dkt, "mask": mask}
    files = {role: reached(path) for role, path in given.items() if path is not None}
    folder = TemporaryFolder(scratch)
    try:
        with scratch_folder(folder) as copies:
            files = {role: file.remembering(Memo(copies)) for role, file in files.items()}
            return record(_imported(files, layout, folder, chunk_bytes), tensors_from=tool)
    except BaseException:
        folder.remove()
        raise
