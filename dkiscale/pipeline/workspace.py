"""Spreading one scan's chunks over workers, through storage that they can all see."""

import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import dask
import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.progress import notice
from dkiscale.clusters.checks import cannot_read, cannot_share
from dkiscale.clusters.cluster import Cluster
from dkiscale.dataset.variables import is_image
from dkiscale.io.files.location import Location, OnDisk, locate
from dkiscale.io.files.remote import in_parallel
from dkiscale.io.files.scratch import scratch_folder
from dkiscale.io.storage import Folder, Storage
from dkiscale.io.store.format import Manifest
from dkiscale.io.store.reader import dataset_from
from dkiscale.pipeline.store_writer import write_dataset
from dkiscale.pipeline.source import Source


def _new_storage(place: Location) -> Storage:
    if place.local is None:
        return place
    place.local.mkdir()
    return Folder(place.local)


def _copied(scan: xr.Dataset, place: Location) -> xr.Dataset:
    # A store would round float64 to float32. Such images are in memory, and travel in graphs.
    images = [n for n, v in scan.data_vars.items() if is_image(v) and v.dtype != np.float64]
    storage = _new_storage(place)
    copy = dataset_from(storage, write_dataset(scan[images], storage, "Sharing"))
    return scan.assign({name: scan[name].copy(data=copy[name].data) for name in images})


@dataclass(frozen=True)
class Workspace:
    """`local` is for this process's temporary chunks. `shared` is where it meets workers that
    may be on other machines, and None if there are none such."""

    cluster: Cluster
    local: Path
    shared: Location | None = None

    @contextmanager
    def open(self, source: Source, chunk_bytes: int, whole: bool) -> Iterator[xr.Dataset]:
        """The lazy scan, readable by every worker."""
        with ExitStack() as stack:
            # Opening may compute a mask, from chunks that the workers cannot reach yet.
            with dask.config.set({"scheduler": "threads"} if self.shared else {}):
                scan = stack.enter_context(source.open(self.local, chunk_bytes, whole))
                if self.shared and not self._within_reach(source):
                    scan = _copied(scan, self.shared / "scan")
            yield scan

    def _within_reach(self, source: Source) -> bool:
        if source.home is None:
            return self.shared == OnDisk(self.local)
        return not cannot_read(self.cluster.client, source.home)

    def write(self, result: xr.Dataset, store: Path, label: str) -> Manifest:
        """Compute a result into a new store on this machine."""
        if self.shared is None:
            return write_dataset(result, _new_storage(OnDisk(store)), label)
        written = self.shared / "result"
        manifest = write_dataset(result, _new_storage(written), label)
        self.cluster.expect(0)
        self.cluster.check_versions()  # Workers may have joined since the start.
        if written.local:
            shutil.move(written.local, store)
        else:
            in_parallel(lambda key: OnDisk(store).write(key, written.read(key)), written.walk())
        return manifest


@contextmanager
def _temporary(parent: Location) -> Iterator[Location]:
    if parent.local:
        with scratch_folder(parent.local) as folder:
            yield OnDisk(folder)
        return
    parent.check_service()
    place = parent / f".dkiscale-partial-{os.urandom(8).hex()}"
    try:
        yield place
    finally:
        with suppress(OSError):
            place.delete()


def on_this_machine(scratch: str | None) -> Path | None:
    return locate(scratch).local if scratch else None


@contextmanager
def workspace(
    cluster: Cluster, scratch: str | None, stage: Path, out: Location
) -> Iterator[Workspace]:
    """Meet the workers in the scratch folder if they all see it, and otherwise in the output."""
    local = on_this_machine(scratch) or stage
    if not cluster.elsewhere:
        yield Workspace(cluster, local)
        return
    # By the name that the user knows them.
    candidates = {str(locate(scratch)): locate(scratch)} if scratch else {}
    candidates[str(out)] = OnDisk(stage) if out.local else out
    faults: list[str] = []
    for name, parent in candidates.items():
        with ExitStack() as stack:
            shared = stack.enter_context(_temporary(parent))
            if fault := cannot_share(cluster.client, shared):
                faults.append(f"{name}: {fault}.")
                continue
            if faults:
                notice(f"{faults[0]} The chunks go through {name} instead.")
            yield Workspace(cluster, shared.local or local, shared)
            return
    raise InputError(
        f"{' '.join(faults)} Give --scratch a folder that every node mounts at the same path, or "
        "an s3:// URL."
    )
