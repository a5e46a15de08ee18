"""Tracking to a file: `dkiscale.track`, and the job behind `dkiscale track`."""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from dkiscale.base.errors import warn
from dkiscale.base.progress import progress_bar
from dkiscale.base.types import PathLike
from dkiscale.checks.accepting import Codes, accepting
from dkiscale.checks.axes import require_sound_axes
from dkiscale.clusters.cluster import Cluster
from dkiscale.clusters.connect import use_cluster
from dkiscale.clusters.resources import allocate
from dkiscale.dataset.grid import grid_of
from dkiscale.dataset.provenance import accepted_in, source_of
from dkiscale.dataset.variables import require
from dkiscale.fibres.tracking import Batch
from dkiscale.io.files.paths import as_given, locate
from dkiscale.io.files.storage import StorageOptions, with_storage_options
from dkiscale.io.nifti.regions import read_region
from dkiscale.io.streamlines import Header, choose_writer, scalar_file
from dkiscale.maps.registry import DIFFUSION
from dkiscale.ops.peaks import NEEDS_TENSORS
from dkiscale.ops.prepare import prepare
from dkiscale.ops.track import (
    Regions,
    limits_of,
    most_seeds,
    needed_tensors,
    nothing_kept,
    stream_streamlines,
)
from dkiscale.options.option import Options, takes
from dkiscale.options.tracking import TRACKING, TRACKING_METHOD
from dkiscale.pipeline.jobs.maps import open_fit
from dkiscale.pipeline.save import save

_NEEDS_KURTOSIS = "Import it with --dkt, or use --method tensor and leave rk out of --sample."


@dataclass
class Tally:
    """What a run of tracking wrote, and how many seeds that took."""

    streamlines: int = 0
    points: int = 0
    seeds: int = 0


def _counted(batches: Iterable[Batch], tally: Tally, settings: Options) -> Iterator[Batch]:
    with progress_bar("Tracking", settings.count) as bar:
        for batch in batches:
            bar.update(len(batch.lengths))
            if len(batch.lengths):
                tally.streamlines += len(batch.lengths)
                tally.points += len(batch.points)
                tally.seeds = int(batch.seed_numbers[-1]) + 1
                yield batch
    if tally.streamlines < settings.count:
        tally.seeds = most_seeds(settings)


def _several(regions: Any) -> list[Any]:
    return [] if regions is None else [*regions] if isinstance(regions, list | tuple) else [regions]


@with_storage_options
@takes(*TRACKING)
def track(
    tensors: xr.Dataset,
    path: PathLike,
    method: str = TRACKING_METHOD.default,
    *,
    seeds: Any = None,
    include: Any = None,
    exclude: Any = None,
    overwrite: bool = False,
    accept: Codes = None,
    storage_options: StorageOptions = None,
    **options: Any,
) -> Tally:
    """Track deterministically, on the current Dask client if any, into a file of streamlines.

    The file is the same, to the byte, whatever the workers. A region is a NIfTI file or an
    array on the tensors' grid. Beside a .tck file, sampled maps go in `<stem>_<map>.tsf`.

    Args:
        tensors: A Dataset from `fit`, `open_store`, `open_tensors` or `create_dataset`.
        path: A .tck, .trk or .trx file, which appears only once it is complete.
        method: Follow the peaks of "pk" or of the "odf", or the diffusion "tensor".
        seeds: The region to seed in, at random. By default the whole mask.
        include: A region, or a list of them. Keep only streamlines that enter every one.
        exclude: A region, or a list of them. Discard streamlines that enter any.
        overwrite: Replace a file that dkiscale wrote there.
        accept: The codes of checks to go past, beside any that the Dataset records.

    Returns:
        The numbers of `streamlines` and `points` written, and of `seeds` tried.
    """
    settings = Options((TRACKING_METHOD, *TRACKING), {"method": method, **options})
    target, names = as_given(path), list(dict.fromkeys(settings.sample or ()))
    write = choose_writer(target, names)
    tensors = prepare(tensors, DIFFUSION, "Tracking", NEEDS_TENSORS)
    require(tensors, needed_tensors(settings, names), "Tracking", _NEEDS_KURTOSIS)
    imported = "dt" in tensors.attrs.get("inputs", {})
    grid, scan = grid_of(tensors), source_of(tensors, "dt" if imported else "dwi")
    regions = Regions(
        None if seeds is None else read_region(seeds, grid, "--seeds", scan),
        [read_region(region, grid, "--include", scan) for region in _several(include)],
        [read_region(region, grid, "--exclude", scan) for region in _several(exclude)],
    )
    tensors = require_sound_axes(accepting(tensors, accept))
    batches = stream_streamlines(tensors, settings, regions, names)

    beside = names if target.suffix.lower() == ".tck" else ()
    files = [*(scalar_file(Path(target.name), name).name for name in beside), target.name]
    tally = Tally()
    with save(target.parent, files, overwrite) as saving, closing(batches):
        counted = _counted(batches, tally, settings)
        step, accepted = limits_of(settings, grid).step, accepted_in(tensors.attrs)
        write(saving.stage / target.name, counted, Header(grid, names, step, accepted))
        if not tally.streamlines:
            raise nothing_kept(tensors, settings, regions, path)
    if tally.streamlines < settings.count:
        warn(
            "few-streamlines",
            path,
            f"{tally.seeds} seeds gave only {tally.streamlines} of {settings.count} streamlines.",
            "Check the regions and limits, or raise --max-seeds.",
        )
    return tally


def track_store(
    store: str, out: str, settings: Options, resources: Options, **others: Any
) -> Tally:
    """`others` are arguments of `track`."""
    tensors = open_fit(store, DIFFUSION, "tracking")
    needs = needed_tensors(settings, settings.sample or ())
    require(tensors, needs, f"{store}: tracking", _NEEDS_KURTOSIS)
    with cluster_for(store, tensors, resources):
        return track(tensors, out, **settings.given, **others)


@contextmanager
def cluster_for(store: str, tensors: xr.Dataset, resources: Options) -> Iterator[Cluster]:
    """Workers that can read the store."""
    chunks = tensors["diffusion_tensor"].data
    with use_cluster(allocate(resources, chunks.chunksize), chunks.npartitions) as cluster:
        cluster.require_access(read=[locate(store)])
        yield cluster
