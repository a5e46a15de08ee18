"""`dkiscale.write_report`, and the job behind `dkiscale report`."""

import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.types import PathLike
from dkiscale.dataset.grid import restore_space
from dkiscale.dataset.netcdf import restored
from dkiscale.dataset.variables import is_image
from dkiscale.io.files.paths import as_given
from dkiscale.io.files.storage import StorageOptions, with_storage_options
from dkiscale.io.store.reader import dataset_from
from dkiscale.io.store.stored import StoredScan, open_stored
from dkiscale.ops.stacks import extra_dimensions
from dkiscale.pipeline.save import Saving, save_file
from dkiscale.report.scan.suspects import with_suspects
from dkiscale.report.scan_page import scan_page


def _store_what_is_shown(dataset: xr.Dataset, saving: Saving) -> StoredScan:
    """Compute a lazy result once, so that its images can then be read one at a time."""
    dataset = restore_space(dataset)
    deep = [name for name in dataset if is_image(dataset[name]) and dataset[name].ndim > 3]
    wanted = ["diffusion_tensor", *["kurtosis_tensor"] * ("dwi" in dataset)]
    shown = dataset.drop_vars(name for name in deep if name not in wanted)
    # A scan of a cohort carries its participant's facts, which may be of any type, or missing.
    shown = shown.drop_vars(n for n, c in shown.coords.items() if not c.dims and n != "grid")
    stored = saving.write(shown, {}, ".results")
    return with_suspects(stored, dataset["dwi"]) if "dwi" in deep else stored


@with_storage_options
def write_report(
    results: xr.Dataset | PathLike,
    path: PathLike,
    *,
    title: str | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> None:
    """Write one self-contained HTML page on a scan's maps, their quality and their methods.

    Args:
        results: A store, an output folder of `dkiscale fit`, or a Dataset from `derive_maps`,
            which is computed on the current Dask client if any.
        path: The page to write, ending in ".html".
        title: Its heading. By default the name of the scan's file.
        overwrite: Replace a page that dkiscale wrote there.
    """
    target = as_given(path).resolve()
    if target.suffix not in (".html", ".htm"):
        raise InputError(
            "bad-output-name", path, "a report is a web page.", "Give a name that ends in .html."
        )
    opened = None if isinstance(results, xr.Dataset | xr.DataArray) else open_stored(results)
    shown = dataset_from(opened.place, opened.manifest) if opened else results
    if not isinstance(shown, xr.Dataset) or "scan" in shown.dims or extra_dimensions(shown):
        raise InputError(
            "bad-argument",
            "",
            "A report is about one scan.",
            "Give its Dataset, or the path of its store.",
        )
    with save_file(target, overwrite) as saving:
        if not (opened or title) and "scan" in shown.coords:
            title = str(shown["scan"].values)
        stored = opened or _store_what_is_shown(restored(shown), saving)
        (saving.stage / target.name).write_text(scan_page(stored, title), encoding="utf-8")
