"""A scan on disk: checked first, from its headers and tables, then converted and opened."""

import copy
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dkiscale.base.errors import Findings
from dkiscale.base.progress import notice
from dkiscale.base.types import PathLike
from dkiscale.checks.conditioning import warn_if_poorly_conditioned
from dkiscale.checks.foreground import automatic_mask, background_flags
from dkiscale.checks.sample import Sample
from dkiscale.checks.signal import check_signal, series_factors
from dkiscale.checks.stray_volumes import judge_volumes
from dkiscale.dataset.build import build_dataset
from dkiscale.dataset.chunking import plan_chunks
from dkiscale.dataset.provenance import JUDGED, with_findings
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.paths import on_disk
from dkiscale.io.files.scratch import TemporaryFolder, require_space
from dkiscale.io.scan.convert import convert_signal, rewrite_chunks, signal_array, stored_bytes
from dkiscale.io.scan.files import Paths, ScanFiles
from dkiscale.io.scan.inspection import CheckedScan, Inspection, checked_scan, inspect_scan, role_of
from dkiscale.io.scan.masked_chunks import lazy_masked, masked_arrays
from dkiscale.io.store.arrays import StoredArray
from dkiscale.io.store.format import Checksums, Manifest, write_manifest
from dkiscale.io.store.reader import lazy_array
from dkiscale.options.option import Options, takes
from dkiscale.options.reading import AUTO_MASK, READING
from dkiscale.options.resources import CHUNK_BYTES, chunk_bytes_of


def _images(scan: CheckedScan, signal: da.Array, sample: Sample) -> dict[str, Any]:
    chunks, mask = signal.chunks[:3], scan.mask
    if scan.files.auto_mask:
        mask = automatic_mask(signal, sample, str(scan.files.images[0]))
    if mask is not None:
        return {"dwi": signal, "mask": da.from_array(mask, chunks, name=False)}
    everywhere = da.ones(scan.grid.shape, dtype=bool, chunks=chunks)
    return {"dwi": signal, "mask": everywhere, "fit_flags": background_flags(signal, sample)}


def inspect_files(files: ScanFiles) -> Inspection:
    found = inspect_scan(files)
    if found.scheme is not None:
        warn_if_poorly_conditioned(found.scheme, found.table_name, found.findings)
    return found


def check_scan(files: ScanFiles) -> CheckedScan:
    return checked_scan(files, inspect_files(files))


def convert_scan(
    scan: CheckedScan, folder: OnDisk, chunk_bytes: int, whole: bool = True
) -> tuple[xr.Dataset, dict[str, tuple[StoredArray, Checksums]]]:
    """Stream the signal into `folder`. Returns the lazy scan, and the arrays written.

    Unless `whole`, the signal may be NaN outside the mask, and the arrays hold only its voxels.
    """
    attrs, names, series = (
        copy.deepcopy(scan.attrs),
        [*map(str, scan.files.images)],
        scan.series_of_volume,
    )
    findings, rescale = Findings(), scan.files.reading.rescale
    array = signal_array(scan.shape, plan_chunks(scan.shape, chunk_bytes))
    only = None if whole or rescale else scan.mask
    share = 1.0 if only is None else float(only.mean())
    require_space(folder.local, round(share * stored_bytes(array)), names[0])
    converted = convert_signal(scan, array, folder, findings, only)
    for number, checksum in enumerate(converted.file_checksums):
        attrs["inputs"][role_of("dwi", number)]["checksum"] = checksum

    source, read = " + ".join(names), Sample(converted.sample, scan.scheme, converted.blank)
    kept, scheme = judge_volumes(read, series, scan.kept, source, findings)
    sample, series = Sample(read.values[kept], scheme, read.blank[kept]), series[kept]
    attrs[JUDGED] = True
    if len(strays := np.delete(scan.kept, kept)):
        earlier = attrs["options"].get("excluded_volumes", [])
        attrs["options"]["excluded_volumes"] = sorted([*earlier, *strays.tolist()])

    factors = series_factors(sample, series, names, rescale, findings)
    gains, checksums = np.array(factors, np.float32)[series], converted.checksums
    if rescale and len(names) > 1:
        notice(f"Multiplying the series by {', '.join(f'{factor:.4g}' for factor in factors)}.")
        attrs["options"]["rescale_factors"] = factors
        with np.errstate(over="ignore", invalid="ignore"):
            sample = Sample(sample.values * gains[:, None], scheme, sample.blank)
    check_signal(sample, series, scan.kept[kept], source, findings)
    if len(strays) or (gains != 1).any():
        array, checksums = rewrite_chunks(checksums, array, folder, only, kept, gains)

    if scan.files.auto_mask:
        attrs["options"]["mask"] = AUTO_MASK
    images = _images(scan, lazy_array(folder, array, checksums), sample)
    written = {"dwi": (array, checksums)}
    if only is not None:
        images["dwi"] = lazy_masked(folder, array, checksums, images["mask"])
        written = masked_arrays(array, checksums, only)
    return build_dataset(scan.grid, images, scheme, with_findings(attrs, findings)), written


def open_in_scratch(
    scan: CheckedScan, folder: OnDisk, chunk_bytes: int, whole: bool = True
) -> xr.Dataset:
    """The lazy scan, whose signal is in `folder` as a Zarr store."""
    dataset, written = convert_scan(scan, folder, chunk_bytes, whole)
    arrays, checksums = ({name: pair[n] for name, pair in written.items()} for n in (0, 1))
    write_manifest(folder, Manifest(arrays, checksums, {}))  # type: ignore[arg-type]
    return dataset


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
        mask: A NIfTI mask of the same voxels, or "auto" to make one. By default every voxel is
            processed, and `fit_flags` marks the background.
        chunk_size: The most bytes in a chunk, as a number or as text such as "20MB".
        scratch: Where the chunks go; every worker must see it. By default the system's
            temporary folder.
    """
    chunk_bytes = chunk_bytes_of(chunk_size)
    files = ScanFiles(dwi, bval, bvec, mask, Options(READING, options), grad)
    for place in files.places():
        on_disk(place)
    scan = check_scan(files)
    folder = TemporaryFolder(scratch)
    try:
        return open_in_scratch(scan, folder, chunk_bytes)
    except BaseException:
        folder.remove()
        raise
