"""A job's input: a NIfTI scan, or a store that holds one."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array, PathLike
from dkiscale.checks.foreground import automatic_mask
from dkiscale.dataset.gradients import presumed, warn_if_poorly_conditioned
from dkiscale.dataset.grid import Grid, grid_of
from dkiscale.dataset.provenance import JUDGED, record
from dkiscale.checks.sample import sample_of
from dkiscale.dataset.selection import kept_volumes, only_volumes
from dkiscale.checks.sifting import sifted
from dkiscale.dataset.variables import VARIABLES, require, scheme_of
from dkiscale.io.scan.checksum import describe_input
from dkiscale.io.files.location import Location, locate
from dkiscale.io.nifti.mask import read_mask
from dkiscale.io.nifti.other_formats import refuse_dicom_folder
from dkiscale.ops.open_scan import check_scan, convert_scan
from dkiscale.io.scan.files import AUTO_MASK, Reading, ScanFiles
from dkiscale.io.files.scratch import scratch_folder
from dkiscale.io.storage import Folder
from dkiscale.io.store.reader import open_store
from dkiscale.math.scheme import Scheme
from dkiscale.pipeline.fetch import holds_store


class Source(ABC):
    """Making one checks all that can be checked without reading the signal."""

    name: str
    grid: Grid
    scheme: Scheme  # as presumed before the signal is read
    attrs: dict[str, Any]
    table_name: str  # the file to name if the scheme will not do
    stored_chunk: tuple[int, ...] | None = None
    home: Location | None = None  # where the chunks are, if not in the scratch folder

    @abstractmethod
    def open(
        self, scratch: PathLike, chunk_bytes: int, whole: bool = True
    ) -> AbstractContextManager[xr.Dataset]:
        """The lazy scan, valid within the block. Unless `whole`, only the mask's voxels are."""


class NiftiSource(Source):
    def __init__(self, files: ScanFiles) -> None:
        self.checked = check_scan(files)
        self.name, self.grid = files.images[0], self.checked.grid
        self.scheme, self.table_name = presumed(self.checked.scheme), self.checked.table_name
        self.attrs = self.checked.attrs

    @contextmanager
    def open(self, scratch: PathLike, chunk_bytes: int, whole: bool = True) -> Iterator[xr.Dataset]:
        with scratch_folder(scratch) as folder:
            yield convert_scan(self.checked, Folder(folder), chunk_bytes, whole)[0]


def _with_mask(scan: xr.Dataset, mask: Array) -> xr.Dataset:
    """The record of an earlier mask goes, as do the flags that marked background without one."""
    for key in ("inputs", "options"):
        kept = {name: value for name, value in scan.attrs.get(key, {}).items() if name != "mask"}
        scan = scan.assign_attrs({key: kept})
    return scan.assign(mask=VARIABLES["mask"].wrap(mask)).drop_vars("fit_flags", errors="ignore")


def _refuse_table_options(files: ScanFiles) -> None:
    given = [role for role in ("bval", "bvec", "grad") if getattr(files, role)]
    given += [name for name in files.reading.chosen() if name not in ("exclude", "max_b")]
    if given:
        options = " and ".join(f"--{name.replace('_', '-')}" for name in given)
        raise InputError(
            f"{files.images[0]}: a store has its own gradient table. Leave out {options}, or "
            "start from the NIfTI files."
        )


def _describe(store: Location) -> dict[str, Any]:
    size, mtime_ns, *_ = store.stat() or (0, 0)
    return {"path": str(store), "size": size, "mtime_ns": mtime_ns}


class StoreSource(Source):
    def __init__(self, files: ScanFiles) -> None:
        self.name = self.table_name = files.images[0]
        _refuse_table_options(files)
        scan = open_store(self.name)
        remedy = "Give the NIfTI scan, or a store from `convert` or from `fit --keep-dwi`."
        require(scan, ["dwi"], f"{self.name}: this", remedy)
        self.grid, self.stored_chunk = grid_of(scan), scan["dwi"].data.chunksize
        self.home, self.attrs = locate(self.name), scan.attrs
        self.warnings: list[str] = []
        self._kept = np.arange(scan.sizes["volume"])
        scan = self._selected(scan, files.reading)
        self.scheme, self._auto_mask = presumed(scheme_of(scan)), files.auto_mask
        inputs = {"store": _describe(self.home)}
        if files.mask is not None and not files.auto_mask:
            scan = _with_mask(
                scan, read_mask(Path(files.mask), self.grid, self.name, self.warnings)
            )
            inputs["mask"] = describe_input(Path(files.mask))
        inputs = {**scan.attrs.get("inputs", {}), **inputs}
        self._scan = record(scan.assign_attrs(inputs=inputs), self.warnings)

    def _selected(self, scan: xr.Dataset, reading: Reading) -> xr.Dataset:
        if not reading.chosen():
            return scan
        exclude = [int(volume) for volume in reading.exclude or ()]
        self._kept = kept_volumes(scheme_of(scan), exclude, reading.max_b, self.name)
        scan = only_volumes(scan, self._kept)
        warn_if_poorly_conditioned(scheme_of(scan), self.name, self.warnings)
        return record(scan, store_volumes=reading.chosen())

    @contextmanager
    def open(self, scratch: PathLike, chunk_bytes: int, whole: bool = True) -> Iterator[xr.Dataset]:
        scan = self._scan
        if not scan.attrs.get(JUDGED):
            scan = sifted(scan, self.name, self._kept)
        if self._auto_mask:
            signal = scan["dwi"].data
            mask = automatic_mask(signal, sample_of(signal, scheme_of(scan)), self.name)
            scan = record(_with_mask(scan, mask), mask=AUTO_MASK)
        yield scan


def is_store(files: ScanFiles) -> bool:
    stores = [name for name in files.images if holds_store(locate(name))]
    for name in stores:
        refuse_dicom_folder(Path(name))
    if stores and len(files.images) > 1:
        raise InputError(f"{stores[0]}: only NIfTI images can be joined. Give each series' image.")
    return bool(stores)


def refuse_replacing_input(files: ScanFiles, store: Location) -> None:
    """For a job whose `store` will hold no signal: its input may be the only copy there is."""

    def identity(place: Location) -> str:
        return os.path.realpath(place.local) if place.local else str(place)

    for name in files.images:
        same = identity(locate(name)) in (identity(store), identity(store.parent))
        if same and store.exists():
            raise InputError(
                f"{name}: the results would replace this store, and its signal would be lost. "
                "Choose another --out, or give --keep-dwi."
            )


def find_source(files: ScanFiles) -> Source:
    return StoreSource(files) if is_store(files) else NiftiSource(files)
