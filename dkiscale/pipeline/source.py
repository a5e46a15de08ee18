"""A job's input: a NIfTI scan, or a store that holds one."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array
from dkiscale.checks.accepting import accepting
from dkiscale.checks.conditioning import warn_if_poorly_conditioned
from dkiscale.checks.foreground import automatic_mask
from dkiscale.checks.sample import sample_of
from dkiscale.checks.sifting import examined
from dkiscale.dataset.chunking import plan_chunks
from dkiscale.dataset.gradients import presumed
from dkiscale.dataset.grid import Grid, grid_of
from dkiscale.dataset.provenance import JUDGED, TISSUE, record
from dkiscale.dataset.selection import kept_volumes, only_volumes
from dkiscale.dataset.variables import VARIABLES, require, scheme_of
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import as_given, locate
from dkiscale.io.nifti.checksum import describe_file, describe_input
from dkiscale.io.nifti.mask import read_mask
from dkiscale.io.nifti.other_formats import refuse_dicom_folder
from dkiscale.io.scan.files import ScanFiles
from dkiscale.io.store.reader import open_store
from dkiscale.math.scheme import Scheme
from dkiscale.ops.open_scan import check_scan, open_in_scratch
from dkiscale.options.option import Options
from dkiscale.options.reading import AUTO_MASK, GAIN, VOLUMES

_FOR_A_STORE = ("exclude", "max_b", "gain", "accept")


class Source(ABC):
    """Making one checks all that can be checked without reading the signal."""

    grid: Grid
    scheme: Scheme  # as presumed before the signal is read
    attrs: dict[str, Any]
    table_name: str  # the file to name if the scheme will not do
    stored_chunk: tuple[int, ...] | None = None
    home: Location | None = None  # where the chunks are, if not in the scratch folder

    def __init__(self, files: ScanFiles) -> None:
        self.files, self.name = files, str(files.images[0]) if files.images else ""

    def locate(self, path: str) -> Location:
        """Another file of the same job."""
        return as_given(path).remembering(self.files.memo)

    def chunk_count(self, chunk_bytes: int) -> int:
        shape = (*self.grid.shape, len(self.scheme.bvals))
        chunk = self.stored_chunk or plan_chunks(shape, chunk_bytes)
        return math.prod(math.ceil(shape[axis] / chunk[axis]) for axis in range(3))

    @abstractmethod
    def open(
        self, scratch: OnDisk, chunk_bytes: int, whole: bool = True, most_held: int = 0
    ) -> xr.Dataset:
        """The lazy scan, valid while `scratch` lasts. Unless `whole`, only the mask's voxels."""


class NiftiSource(Source):
    def __init__(self, files: ScanFiles) -> None:
        super().__init__(files)
        self.checked = check_scan(files)
        self.grid, self.attrs = self.checked.grid, self.checked.attrs
        self.scheme, self.table_name = presumed(self.checked.scheme), self.checked.table_name

    def open(
        self, scratch: OnDisk, chunk_bytes: int, whole: bool = True, most_held: int = 0
    ) -> xr.Dataset:
        return open_in_scratch(self.checked, scratch, chunk_bytes, whole, most_held)


def _with_mask(scan: xr.Dataset, mask: Array) -> xr.Dataset:
    """The record of an earlier mask goes, as do the flags that marked background without one."""
    for key, name in (("inputs", "mask"), ("options", "mask"), (TISSUE, "dark_share")):
        if name in scan.attrs.get(key, ()):
            scan = scan.assign_attrs({key: {n: v for n, v in scan.attrs[key].items() if n != name}})
    return scan.assign(mask=VARIABLES["mask"].wrap(mask)).drop_vars("fit_flags", errors="ignore")


def _refuse_table_options(files: ScanFiles) -> None:
    given = [role for role in ("bval", "bvec", "grad") if any(files.named[role])]
    given += [name for name in files.reading.chosen() if name not in _FOR_A_STORE]
    if given:
        options = " and ".join(f"--{name.replace('_', '-')}" for name in given)
        raise InputError(
            "unused-option",
            files.images[0],
            "a store has its own gradient table.",
            f"Leave out {options}, or start from the NIfTI files.",
        )


def _still_to_examine(scan: xr.Dataset, files: ScanFiles) -> Options | None:
    """With what options, if at all. A store keeps its own --gain, unless another is asked for."""
    made, asked = scan.attrs.get("options", {}).get("gain"), files.reading.given.get("gain")
    if asked == "off" and "gain" in scan.coords and (scan["gain"] != 1).any():
        raise InputError(
            "gain-already-corrected",
            files.images[0],
            "its signal has been corrected for the scanner's gain already.",
            "Leave out --gain off, or start from the NIfTI files.",
        )
    if made and scan.attrs.get(JUDGED) and (made, asked) != ("off", "auto"):
        return None
    return files.reading.replace(gain=asked or made or GAIN.default)


class StoreSource(Source):
    def __init__(self, files: ScanFiles) -> None:
        super().__init__(files)
        self.table_name = self.name
        _refuse_table_options(files)
        scan = open_store(self.name)
        remedy = "Give the NIfTI scan, or a store from `convert` or from `fit --keep-dwi`."
        require(scan, ["dwi"], f"{self.name}: this", remedy)
        self.grid, self.stored_chunk = grid_of(scan), scan["dwi"].data.chunksize
        self.home, self.attrs = locate(self.name), scan.attrs
        self.findings, self._unchecked = Findings(), _still_to_examine(scan, files)
        self._kept = np.arange(scan.sizes["volume"])
        scan = self._selected(accepting(scan, files.reading.accept), files.reading)
        self.scheme, self._auto_mask = presumed(scheme_of(scan)), files.auto_mask
        inputs = {"store": describe_file(self.home)}
        if files.mask:
            scan = _with_mask(scan, read_mask(files.mask, self.grid, self.name, self.findings))
            inputs["mask"] = describe_input(files.mask)
        inputs = {**scan.attrs.get("inputs", {}), **inputs}
        self._scan = record(scan.assign_attrs(inputs=inputs), self.findings)

    def _selected(self, scan: xr.Dataset, reading: Options) -> xr.Dataset:
        if not (reading := reading.only(VOLUMES)).chosen():
            return scan
        exclude = [int(volume) for volume in reading.exclude or ()]
        self._kept = kept_volumes(scheme_of(scan), exclude, reading.max_b, self.name)
        scan = only_volumes(scan, self._kept)
        warn_if_poorly_conditioned(scheme_of(scan), self.name, self.findings)
        return record(scan, store_volumes=reading.chosen())

    def open(
        self, scratch: OnDisk, chunk_bytes: int, whole: bool = True, most_held: int = 0
    ) -> xr.Dataset:
        scan = self._scan
        if self._unchecked:
            scan = examined(scan, self.name, self._kept, self._unchecked)
        if self._auto_mask:
            signal = scan["dwi"].data
            mask = automatic_mask(signal, sample_of(signal, scheme_of(scan)), self.name)
            scan = record(_with_mask(scan, mask), mask=AUTO_MASK)
        return scan


def _holds_store(place: Location) -> bool:
    with suppress(PermissionError):  # Whatever reads the file will say so.
        return place.name.endswith(".zarr.zip") or place.is_dir()
    return False


def names_store(files: ScanFiles) -> bool:
    for place in files.places():
        place.check_service()
    stores = list(filter(_holds_store, files.images))
    for store in stores:
        refuse_dicom_folder(store)
    if stores and len(files.images) > 1:
        cause = "only NIfTI images can be joined."
        raise InputError("cannot-join", stores[0], cause, "Give each series' image.")
    return bool(stores)


def find_source(files: ScanFiles, scratch: Path) -> Source:
    """Files in an object store are downloaded to `scratch` as they are needed."""
    files.memo.copies = scratch / ".copies"
    return StoreSource(files) if names_store(files) else NiftiSource(files)
