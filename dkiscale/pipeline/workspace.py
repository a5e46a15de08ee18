"""Spreading one scan's chunks over workers, through storage that they can all see."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.progress import notice
from dkiscale.clusters.checks import cannot_read, cannot_share
from dkiscale.clusters.cluster import Cluster
from dkiscale.clusters.connect import use_cluster
from dkiscale.clusters.resources import Allocation
from dkiscale.dataset.compute import current_client
from dkiscale.dataset.variables import is_image
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.location import Location, each
from dkiscale.io.files.paths import locate
from dkiscale.io.files.scratch import SCRATCH_PREFIX, scratch_folder
from dkiscale.io.store.format import Manifest
from dkiscale.io.store.reader import dataset_from
from dkiscale.options.resources import CHUNK_BYTES
from dkiscale.pipeline.source import Source
from dkiscale.pipeline.store_writer import write_dataset


def _copied(scan: xr.Dataset, place: Location) -> xr.Dataset:
    # A store would round float64 to float32. Such images are in memory, and travel in graphs.
    images = [n for n, v in scan.data_vars.items() if is_image(v) and v.dtype != np.float64]
    copy = dataset_from(place, write_dataset(scan[images], place, "Sharing"))
    return scan.assign({name: scan[name].copy(data=copy[name].data) for name in images})


@dataclass(frozen=True)
class Workspace:
    """By default, whatever Dask computes on now.

    `local` is for this process's temporary chunks. `shared` is where it meets workers that may be
    on other machines, and None if there are none such.
    """

    local: Path | None = None
    chunk_bytes: int = CHUNK_BYTES
    cluster: Cluster = field(default_factory=Cluster)
    shared: Location | None = None
    most_held: int = 0  # bytes of a scan that may stay in memory, and not go to `local`

    @contextmanager
    def open(self, source: Source, whole: bool = True) -> Iterator[xr.Dataset]:
        """The lazy scan, readable by every worker. Unless `whole`, only its mask's voxels are."""
        with scratch_folder(self.local) as folder:
            # Opening may compute a mask, from chunks that the workers cannot reach yet.
            with dask.config.set({"scheduler": "threads"} if self.shared else {}):
                scan = source.open(OnDisk(folder), self.chunk_bytes, whole, self.most_held)
                if self.shared and not self._within_reach(source):
                    scan = _copied(scan, self.shared / "scan")
            yield scan

    def _within_reach(self, source: Source) -> bool:
        if source.home is None:
            return self.shared is not None and self.shared.local == self.local
        return not cannot_read(self.cluster.client, source.home)

    def write(self, result: xr.Dataset, store: OnDisk, label: str) -> Manifest:
        """Compute a result into a new store on this machine."""
        if self.shared is None:
            return write_dataset(result, store, label)
        written = self.shared / f"result-{os.urandom(4).hex()}"
        self.cluster.expect(max(getattr(v.data, "npartitions", 1) for v in result.values()))
        manifest = write_dataset(result, written, label)
        self.cluster.expect(0)
        self.cluster.check_versions()  # Workers may have joined since the start.
        if written.local:
            store.take(written)
        else:
            list(each(lambda key: (store / key).take(written / key), written.walk(), written))
        return manifest


@contextmanager
def temporary(parent: Location) -> Iterator[Location]:
    if parent.local:
        with scratch_folder(parent.local) as folder:
            yield OnDisk(folder)
        return
    parent.check_service()
    place = parent / f"{SCRATCH_PREFIX}-{os.urandom(8).hex()}"
    try:
        yield place
    finally:
        with suppress(OSError):
            place.delete()


@contextmanager
def current_workspace(out: Location) -> Iterator[Workspace]:
    """For whatever Dask computes on now. Its workers may share nothing with us but a bucket."""
    if out.local or (client := current_client()) is None:
        yield Workspace()
        return
    with temporary(out) as shared:
        yield Workspace(cluster=Cluster(client), shared=shared)


def on_this_machine(scratch: str | None) -> Path | None:
    return locate(scratch).local if scratch else None


@contextmanager
def workspace(
    allocation: Allocation, stage: Path, out: Location, tasks: int = 1, client: Any = None
) -> Iterator[Workspace]:
    """Start the workers. Meet them in the scratch folder if all see it, or else in the output.

    With a `client`, its workers are used instead.
    """
    scratch = allocation.scratch
    local = on_this_machine(scratch) or stage
    with nullcontext(Cluster(client)) if client else use_cluster(allocation, tasks) as cluster:
        if not cluster.elsewhere:
            yield Workspace(local, allocation.chunk_bytes, cluster, None, allocation.most_held)
            return
        # By the name that the user knows them.
        candidates = {str(locate(scratch)): locate(scratch)} if scratch else {}
        candidates[str(out)] = OnDisk(stage) if out.local else out
        faults: list[str] = []
        for name, parent in candidates.items():
            with ExitStack() as stack:
                shared = stack.enter_context(temporary(parent))
                if fault := cannot_share(cluster.client, shared):
                    faults.append(f"{name}: {fault}.")
                    continue
                if faults:
                    notice(f"{faults[0]} The chunks go through {name} instead.")
                yield Workspace(shared.local or local, allocation.chunk_bytes, cluster, shared)
                return
    remedy = "Give --scratch a folder that every node mounts at the same path, or an s3:// URL."
    raise InputError("no-shared-folder", "", " ".join(faults), remedy)
