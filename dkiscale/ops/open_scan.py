"""A scan on disk: checked first, from its headers and tables, then converted and opened."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import dask.array as da
import xarray as xr

from dkiscale.base.errors import Findings
from dkiscale.base.types import Array, PathLike
from dkiscale.checks.axes import TableAxes
from dkiscale.checks.conditioning import warn_if_poorly_conditioned
from dkiscale.checks.examine import Examination, SeriesFile, examine
from dkiscale.checks.foreground import automatic_mask, without_air
from dkiscale.checks.survey import Survey
from dkiscale.checks.tissue import measured
from dkiscale.dataset.build import build_dataset
from dkiscale.dataset.chunking import plan_chunks
from dkiscale.dataset.provenance import with_findings
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.scratch import TemporaryFolder, require_space, scratch_folder
from dkiscale.io.files.storage import StorageOptions, with_storage_options
from dkiscale.io.scan.convert import (
    ChunkFiles,
    Target,
    convert_signal,
    rewrite_chunks,
    signal_array,
    stored_bytes,
)
from dkiscale.io.scan.files import Paths, ScanFiles
from dkiscale.io.scan.inspection import (
    CheckedScan,
    Inspection,
    checked_scan,
    inspect_scan,
    inspect_tables,
    role_of,
)
from dkiscale.io.scan.masked_chunks import HeldChunks, WrittenChunks, lazy_masked
from dkiscale.io.store.arrays import StoredArray
from dkiscale.io.store.format import Checksums, Manifest, write_manifest
from dkiscale.io.store.reader import lazy_array
from dkiscale.options.option import Options, takes
from dkiscale.options.reading import AUTO_MASK, READING
from dkiscale.options.resources import CHUNK_BYTES, chunk_bytes_of


def _images(scan: CheckedScan, signal: da.Array, found: Examination) -> dict[str, Any]:
    chunks, mask = signal.chunks[:3], scan.mask
    if scan.files.auto_mask:
        mask = automatic_mask(signal, found.sample, str(scan.files.images[0]))
    if mask is not None:
        return {"dwi": signal, "mask": da.from_array(mask, chunks, name=False)}
    return {"dwi": signal, **without_air(signal, found.sample, found.correction.drops_samples)}


def inspect_files(files: ScanFiles, images: bool = True) -> Inspection:
    found = inspect_scan(files) if images else inspect_tables(files)
    if found.scheme is not None:
        warn_if_poorly_conditioned(found.scheme, found.table_name, found.findings)
    return found


def check_scan(files: ScanFiles) -> CheckedScan:
    return checked_scan(files, inspect_files(files))


class _Streamed(NamedTuple):
    """The signal as it was read, and the verdict on it."""

    found: Examination
    attrs: dict[str, Any]


def _stream(scan: CheckedScan, array: StoredArray, target: Target) -> _Streamed:
    attrs, findings = copy.deepcopy(scan.attrs), Findings()
    files = [
        SeriesFile(str(name), image.slope, image.intercept, image.dtype)
        for name, image in zip(scan.files.images, scan.images, strict=True)
    ]
    survey = Survey(scan.shape, scan.scheme, scan.series_of_volume, scan.mask)
    for number, checksum in enumerate(convert_signal(scan, array, target, findings, survey.watch)):
        attrs["inputs"][role_of("dwi", number)]["checksum"] = checksum
    found = examine(survey, scan.scheme, scan.kept, files, scan.files.reading, findings)
    if len(left_out := scan.kept[~found.correction.kept]):
        earlier = attrs["options"].get("excluded_volumes", [])
        attrs["options"]["excluded_volumes"] = sorted([*earlier, *left_out.tolist()])
    if scan.files.auto_mask:
        attrs["options"]["mask"] = AUTO_MASK
    return _Streamed(found, with_findings(attrs, findings))


def _stream_to_files(
    scan: CheckedScan, array: StoredArray, folder: OnDisk, only: Array | None = None
) -> tuple[_Streamed, Checksums]:
    """With a mask, `only` its voxels are written."""
    share = 1.0 if only is None else float(only.mean())
    require_space(folder.local, round(share * stored_bytes(array)), str(scan.files.images[0]))
    files = ChunkFiles(array, folder, only)
    return _stream(scan, array, files), files.finish()


def _stream_masked(
    scan: CheckedScan, array: StoredArray, folder: OnDisk, mask: Array, most_held: int
) -> tuple[_Streamed, HeldChunks | WrittenChunks]:
    if 4 * array.shape[3] * int(mask.sum()) <= most_held:
        held = HeldChunks(array, mask)
        return _stream(scan, array, held), held
    read, checksums = _stream_to_files(scan, array, folder, mask)
    written = WrittenChunks(folder, array, checksums)
    write_manifest(folder, written.manifest(mask))
    return read, written


def _dataset(scan: CheckedScan, images: dict[str, Any], read: _Streamed) -> xr.Dataset:
    dataset = read.found.recorded(build_dataset(scan.grid, images, None, read.attrs))
    table = TableAxes(scan.table_axes, scan.files.reading.flip, scan.files.reading.swap)
    return measured(dataset, read.found, scan.mask, table)


def convert_scan(
    scan: CheckedScan, folder: OnDisk, chunk_bytes: int
) -> tuple[xr.Dataset, dict[str, tuple[StoredArray, Checksums]]]:
    """Write the corrected signal into a store. Returns the lazy scan, and the array written."""
    array = signal_array(scan.shape, plan_chunks(scan.shape, chunk_bytes))
    read, checksums = _stream_to_files(scan, array, folder)
    signal, correction = (array, checksums), read.found.correction
    if correction.changes_signal:
        signal = rewrite_chunks(*signal, folder, correction.of_block, len(read.found.gain))
    images = _images(scan, lazy_array(folder, *signal), read.found)
    return _dataset(scan, images, read), {"dwi": signal}


def open_in_scratch(
    scan: CheckedScan, folder: OnDisk, chunk_bytes: int, whole: bool = True, most_held: int = 0
) -> xr.Dataset:
    """The lazy scan, whose signal is in `folder` as a Zarr store, and is corrected when read.

    Unless `whole`, the signal may be NaN outside the mask. Only the mask's voxels are then kept:
    in memory, if they take no more than `most_held` bytes.
    """
    array = signal_array(scan.shape, plan_chunks(scan.shape, chunk_bytes))
    if whole or scan.mask is None:
        read, checksums = _stream_to_files(scan, array, folder)
        write_manifest(folder, Manifest({"dwi": array}, {"dwi": checksums}, {}))
        signal = read.found.correction.of_signal(lazy_array(folder, array, checksums))
        return _dataset(scan, _images(scan, signal, read.found), read)
    read, chunks = _stream_masked(scan, array, folder, scan.mask, most_held)
    mask = da.from_array(scan.mask, array.chunk_shape[:3], name=False)
    signal = lazy_masked(chunks, array, mask, read.found.correction.of_voxels, len(read.found.gain))
    return _dataset(scan, {"dwi": signal, "mask": mask}, read)


@with_storage_options
@takes(*READING)
def open_dwi(
    dwi: PathLike | Sequence[PathLike],
    bval: Paths = None,
    bvec: Paths = None,
    *,
    grad: Paths = None,
    mask: PathLike | None = None,
    chunk_size: int | str = CHUNK_BYTES,
    scratch: PathLike | None = None,
    storage_options: StorageOptions = None,
    **options: Any,
) -> xr.Dataset:
    """Open a NIfTI scan as a lazy Dataset, with the checks that the command line makes.

    The files are read once, now, into temporary Zarr chunks. Those are removed when no Dataset
    needs them or, once they have been used on a cluster, when Python exits.

    Args:
        dwi: A 4-D .nii or .nii.gz file, or a list of series to join. With a list, `bval`, `bvec`
            and `grad` are lists too, in which None leaves a series to its default.
        bval: FSL's b-values. By default the .bval file beside the image.
        bvec: FSL's vectors. By default the .bvec file beside the image.
        grad: In their place, an MRtrix3, RAS+B, Camino, b-scaled or b-matrix table.
        mask: A NIfTI mask of the same voxels, or "auto" to make one. By default it holds
            every voxel that has more than noise.
        chunk_size: The most bytes in a chunk, as a number or as text such as "20MB".
        scratch: Where the chunks go; every worker must see it. By default the system's
            temporary folder.
    """
    chunk_bytes = chunk_bytes_of(chunk_size)
    files = ScanFiles(dwi, bval, bvec, mask, Options(READING, options), grad)
    for place in files.places():
        place.check_service()
    folder = TemporaryFolder(scratch)
    try:
        with scratch_folder(folder) as files.memo.copies:
            return open_in_scratch(check_scan(files), folder, chunk_bytes)
    except BaseException:
        folder.remove()
        raise
