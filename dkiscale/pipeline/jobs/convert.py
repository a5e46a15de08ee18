"""The job behind `dkiscale convert`."""

from dkiscale.base.types import PathLike
from dkiscale.clusters.connect import use_cluster
from dkiscale.clusters.resources import allocate
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.paths import locate
from dkiscale.io.scan.files import ScanFiles
from dkiscale.io.store.reader import STORE_NAME
from dkiscale.ops.open_scan import check_scan, convert_scan
from dkiscale.options.option import Options
from dkiscale.pipeline.names import made_from_a_fit
from dkiscale.pipeline.save import save
from dkiscale.pipeline.store_writer import write_dataset
from dkiscale.pipeline.writers import check_store_name


def convert_to_store(files: ScanFiles, out: PathLike, resources: Options, overwrite: bool) -> None:
    """The scan, and the store, may be in an object store."""
    store, allocation = locate(out).resolve(), allocate(resources)
    check_store_name(store)
    for place in files.places():
        place.check_service()
    with save(store.parent, [store.name], overwrite, store=True) as saving, use_cluster(allocation):
        saving.outdated = made_from_a_fit() if store.name == STORE_NAME else ()
        saving.sources, saving.spared = files.images, files.places()
        files.memo.copies, folder = saving.stage / ".copies", OnDisk(saving.stage / store.name)
        checked = check_scan(files)
        folder.local.mkdir()
        scan, written = convert_scan(checked, folder, allocation.chunk_bytes)
        write_dataset(scan, folder, "Writing", written)
