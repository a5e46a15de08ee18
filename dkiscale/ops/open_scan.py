"""A scan on disk: checked first, from its headers and tables, then converted and opened."""

import copy
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dkiscale.base import defaults
from dkiscale.base.progress import notice
from dkiscale.base.sizes import parse_size
from dkiscale.base.types import PathLike
from dkiscale.dataset.build import build_dataset
from dkiscale.dataset.chunking import plan_chunks
from dkiscale.checks.foreground import automatic_mask, background_flags
from dkiscale.dataset.provenance import JUDGED
from dkiscale.checks.sample import Sample
from dkiscale.checks.signal import check_signal, series_factors
from dkiscale.checks.stray_volumes import judge_volumes
from dkiscale.io.scan.convert import convert_signal, rewrite_chunks, signal_array, stored_bytes
from dkiscale.io.scan.inspection import CheckedScan as CheckedScan
from dkiscale.io.scan.inspection import check_scan as check_scan
from dkiscale.io.scan.inspection import role_of
from dkiscale.io.scan.masked_chunks import lazy_masked
from dkiscale.io.scan.files import AUTO_MASK, Paths
from dkiscale.io.scan.files import Reading as Reading
from dkiscale.io.scan.files import ScanFiles as ScanFiles
from dkiscale.io.files.scratch import TemporaryFolder, require_space
from dkiscale.io.storage import Folder
from dkiscale.io.store.arrays import StoredArray
from dkiscale.io.store.format import Checksums
from dkiscale.io.store.reader import lazy_array


def _images(scan: CheckedScan, signal: da.Array, sample: Sample) -> dict[str, Any]:
    chunks, mask = signal.chunks[:3], scan.mask
    if scan.files.auto_mask:
        mask = automatic_mask(signal, sample, scan.files.images[0])
    if mask is not None:
        return {"dwi": signal, "mask": da.from_array(mask, chunks, name=False)}
    everywhere = da.ones(scan.grid.shape, dtype=bool, chunks=chunks)
    return {"dwi": signal, "mask": everywhere, "fit_flags": background_flags(signal, sample)}


def convert_scan(
    scan: CheckedScan, folder: Folder, chunk_bytes: int, whole: bool = True
) -> tuple[xr.Dataset, dict[str, tuple[StoredArray, Checksums]]]:
    """Stream the signal into `folder`. Returns the lazy scan, and the arrays written.

    Unless `whole`, the signal may be NaN outside the mask, and the folder can become no store.
    """
    attrs, names, series = copy.deepcopy(scan.attrs), scan.files.images, scan.series_of_volume
    warnings, rescale = attrs["warnings"], scan.files.reading.rescale
    array = signal_array(scan.shape, plan_chunks(scan.shape, chunk_bytes))
    only = None if whole or rescale else scan.mask
    share = 1.0 if only is None else float(only.mean())
    require_space(folder.path, round(share * stored_bytes(array)), names[0])
    converted = convert_signal(scan, array, folder, warnings, only)
    for number, checksum in enumerate(converted.file_checksums):
        attrs["inputs"][role_of("dwi", number)]["checksum"] = checksum

    source, read = " + ".join(names), converted.sample
    kept, scheme = judge_volumes(read, series, scan.kept, source, warnings)
    sample, series = Sample(read.values[kept], scheme, read.blank[kept]), series[kept]
    attrs[JUDGED] = True
    if len(strays := np.delete(scan.kept, kept)):
        earlier = attrs["options"].get("excluded_volumes", [])
        attrs["options"]["excluded_volumes"] = sorted([*earlier, *strays.tolist()])

    factors = series_factors(sample, series, names, rescale, warnings)
    gains, checksums = np.array(factors, np.float32)[series], converted.checksums
    if rescale and len(names) > 1:
        notice(f"Multiplying the series by {', '.join(f'{factor:.4g}' for factor in factors)}.")
        attrs["options"]["rescale_factors"] = factors
        with np.errstate(over="ignore", invalid="ignore"):
            sample = Sample(sample.values * gains[:, None], scheme, sample.blank)
    check_signal(sample, series, scan.kept[kept], source, warnings)
    if len(strays) or (gains != 1).any():
        array, checksums = rewrite_chunks(checksums, array, folder, only, kept, gains)

    if scan.files.auto_mask:
        attrs["options"]["mask"] = AUTO_MASK
    images = _images(scan, lazy_array(folder, array, checksums), sample)
    written = {"dwi": (array, checksums)}
    if only is not None:
        images["dwi"], written = lazy_masked(folder, *written["dwi"], images["mask"]), {}
    return build_dataset(scan.grid, images, scheme, attrs), written


def open_dwi(
    dwi: PathLike | Sequence[PathLike],
    bval: Paths = None,
    bvec: Paths = None,
    *,
    grad: Paths = None,
    mask: PathLike | None = None,
    b_units: str | None = None,
    vector_length: str | None = None,
    grad_frame: str | None = None,
    flip: str | None = None,
    max_b: float | None = None,
    exclude: str | Sequence[int] | None = None,
    rescale: bool = False,
    chunk_size: int | str = defaults.CHUNK_BYTES,
    scratch: PathLike | None = None,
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
        b_units: The table's units: "s/mm2" (the default), "ms/um2" or "s/m2".
        vector_length: For vectors that are not of unit length: "normalise" keeps b, and "scale"
            multiplies it by the squared length.
        grad_frame: The axes of the table's vectors, "image", "voxel" or "world". By default
            its format's.
        flip: Components of the table to negate, such as "x" or "x,z".
        max_b: Leave out the shells above this, in s/mm^2.
        exclude: Volumes to leave out, counting from 0: numbers, or text such as "3,17-20".
        rescale: Multiply each series so that its baselines match the first's.
        chunk_size: The most bytes in a chunk, as a number or as text such as "20MB".
        scratch: Where the chunks go; every worker must see it. By default the system's
            temporary folder.
    """
    chunk_bytes = parse_size(chunk_size)
    reading = Reading(b_units, vector_length, grad_frame, flip, max_b, exclude, rescale)
    scan = check_scan(ScanFiles(dwi, bval, bvec, mask, reading, grad))
    folder = TemporaryFolder(scratch)
    try:
        return convert_scan(scan, folder, chunk_bytes)[0]
    except BaseException:
        folder.remove()
        raise
