"""The job behind `dkiscale fit`."""

import math
from pathlib import Path

import dask

from dkiscale.base.types import PathLike
from dkiscale.clusters.connect import use_cluster
from dkiscale.clusters.resources import Resources, allocate
from dkiscale.dataset.chunking import plan_chunks
from dkiscale.dataset.grid import Grid, grid_of
from dkiscale.dataset.known_maps import MAPS
from dkiscale.checks.fitted import require_fitted
from dkiscale.io.files.location import Location, locate
from dkiscale.io.nifti.output import export_images, file_name
from dkiscale.io.scan.files import ScanFiles
from dkiscale.io.storage import Folder
from dkiscale.io.store.format import Manifest
from dkiscale.io.upload import staged_anywhere
from dkiscale.pipeline.fetch import Mirror, mirror_in
from dkiscale.pipeline.recipe import Recipe
from dkiscale.pipeline.source import Source, find_source
from dkiscale.pipeline.workspace import on_this_machine, workspace

STORE_NAME = "scan.zarr"
REPORT_NAME = "report.html"


def maps_of_earlier_fit(folder: Location | Path) -> list[str]:
    """The files that must not be left beside a store that replaces the one in `folder`."""
    names = [REPORT_NAME, *(file_name(entry.variable) for entry in MAPS.values())]
    return names if (folder / STORE_NAME).exists() else []


def _chunk_count(source: Source, chunk_bytes: int) -> int:
    shape = (*source.grid.shape, len(source.scheme.bvals))
    chunk = source.stored_chunk or plan_chunks(shape, chunk_bytes)
    return math.prod(math.ceil(shape[axis] / chunk[axis]) for axis in range(3))


def _fit(
    source: Source, recipe: Recipe, mirror: Mirror, resources: Resources, store: Path, out: Location
) -> tuple[Manifest, Grid]:
    """Fit into `store`. The cluster is let go as soon as that is done."""
    recipe.check(source)
    allocation = allocate(resources, source.stored_chunk, recipe.denoising.extra_chunks)
    with (
        use_cluster(allocation, _chunk_count(source, allocation.chunk_bytes)) as cluster,
        workspace(cluster, resources.scratch, store.parent, out) as space,
        space.open(source, allocation.chunk_bytes, recipe.needs_whole_signal) as scan,
    ):
        result = recipe.apply(scan)
        result = result.assign_attrs(mirror.with_urls(result.attrs))
        return space.write(result, store, "Fitting"), grid_of(result)


def _write_report(stage: Path) -> None:
    from dkiscale.report.scan_page import scan_page

    (stage / REPORT_NAME).write_text(scan_page(stage / STORE_NAME), encoding="utf-8")


def fit_scan(
    files: ScanFiles,
    recipe: Recipe,
    out: PathLike,
    resources: Resources,
    overwrite: bool = False,
    report: bool = False,
) -> None:
    """Any input, and the output, may be in an object store."""
    folder, scratch = locate(out), on_this_machine(resources.scratch)
    folder.check_service()
    variables = [*recipe.image_variables(), *["mask"] * files.auto_mask]
    names = [*map(file_name, variables), *[REPORT_NAME] * report, STORE_NAME]
    with (
        staged_anywhere(folder, names, overwrite, maps_of_earlier_fit(folder), scratch) as stage,
        mirror_in(scratch or stage) as mirror,
    ):
        source, store = find_source(mirror.fetch(files)), stage / STORE_NAME
        manifest, grid = _fit(source, mirror.fetch(recipe), mirror, resources, store, folder)
        require_fitted(Folder(store), manifest, source.name)
        with dask.config.set(num_workers=allocate(resources, source.stored_chunk).workers):
            paths = {variable: stage / file_name(variable) for variable in variables}
            export_images(Folder(store), manifest, grid, paths)
            if report:
                _write_report(stage)
