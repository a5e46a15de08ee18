"""The job behind `dkiscale convert`."""

from dkiscale.base.errors import InputError
from dkiscale.base.types import PathLike
from dkiscale.clusters.connect import use_cluster
from dkiscale.clusters.resources import Resources, allocate
from dkiscale.io.files.location import OnDisk, locate
from dkiscale.ops.open_scan import check_scan, convert_scan
from dkiscale.io.scan.files import ScanFiles
from dkiscale.io.storage import Folder
from dkiscale.pipeline.store_writer import check_store_name, write_dataset
from dkiscale.io.upload import staged_anywhere
from dkiscale.pipeline.fetch import mirror_in
from dkiscale.pipeline.workspace import on_this_machine


def convert_to_store(
    files: ScanFiles, out: PathLike, resources: Resources, overwrite: bool = False
) -> None:
    """The scan, and the store, may be in an object store."""
    store, scratch = locate(out), on_this_machine(resources.scratch)
    if store.local:
        store = OnDisk(store.local.resolve())
    elif store.parent == store:
        raise InputError(f"{store}: that is a whole bucket. Name a store, as in {store}/dwi.zarr.")
    check_store_name(store.name)
    store.check_service()
    allocation = allocate(resources)
    with (
        staged_anywhere(store.parent, [store.name], overwrite, scratch=scratch) as stage,
        mirror_in(scratch or stage) as mirror,
        use_cluster(allocation),
    ):
        checked = check_scan(mirror.fetch(files))
        folder = Folder(stage / store.name)
        folder.path.mkdir()
        scan, written = convert_scan(checked, folder, allocation.chunk_bytes)
        write_dataset(scan.assign_attrs(mirror.with_urls(scan.attrs)), folder, "Writing", written)
