"""Tracking to a file: `dkiscale.track`, and the job behind `dkiscale track`."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from dkiscale.base.errors import warn
from dkiscale.base.progress import progress_bar
from dkiscale.base.tracking import Tracking
from dkiscale.base.types import PathLike
from dkiscale.clusters.resources import Resources
from dkiscale.dataset.grid import grid_of
from dkiscale.dataset.provenance import source_of
from dkiscale.dataset.variables import require
from dkiscale.fibres.tracking import Batch
from dkiscale.io.publish import staged_output
from dkiscale.io.nifti.regions import read_region
from dkiscale.io.streamlines import choose_writer, scalar_file, scalar_files
from dkiscale.maps.registry import DIFFUSION
from dkiscale.ops.peaks import NEEDS_TENSORS
from dkiscale.ops.prepare import prepare, words_of
from dkiscale.ops.track import (
    Regions,
    limits_of,
    most_seeds,
    needed_tensors,
    nothing_kept,
    stream_streamlines,
)
from dkiscale.pipeline.jobs.maps import open_fit
from dkiscale.pipeline.jobs.peaks import cluster_for, on_disk

_NEEDS_KURTOSIS = "Import it with --dkt, or use --method tensor and leave rk out of --sample."


@dataclass
class Tally:
    """What a run of tracking wrote, and how many seeds that took."""

    streamlines: int = 0
    points: int = 0
    seeds: int = 0


def _counted(batches: Iterable[Batch], tally: Tally, settings: Tracking) -> Iterator[Batch]:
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


def _map_names(sample: str | Iterable[str] | None) -> list[str]:
    return list(dict.fromkeys(words_of(sample, "map")))


def track(
    tensors: xr.Dataset,
    path: PathLike,
    method: str = Tracking.method,
    *,
    count: int = Tracking.count,
    seeds: Any = None,
    seed_fa: float | None = None,
    max_seeds: int | None = None,
    seed: int = Tracking.seed,
    step: float | None = None,
    max_angle: float = Tracking.max_angle,
    min_fa: float = Tracking.min_fa,
    min_length: float | None = None,
    max_length: float | None = None,
    include: Any = None,
    exclude: Any = None,
    sample: str | Sequence[str] | None = None,
    overwrite: bool = False,
) -> Tally:
    """Track deterministically, on the current Dask client if any, into a file of streamlines.

    The file is the same, to the byte, whatever the workers. A region is a NIfTI file or an
    array on the tensors' grid.

    Args:
        tensors: A Dataset from `fit`, `open_store`, `open_tensors` or `create_dataset`.
        path: A .tck, .trk or .trx file, which appears only once it is complete.
        method: Follow the peaks of "pk" or of the "odf", or the diffusion "tensor".
        count: How many streamlines to keep.
        seeds: The region to seed in, at random. By default the whole mask.
        seed_fa: Seed only where FA is at least this. Without `seeds`, 0.3 by default.
        max_seeds: Stop after this many seeds. By default 1000 times `count`.
        seed: For the random numbers that place the seeds.
        step: In millimetres. By default half the shortest side of a voxel.
        max_angle: Stop at a turn of more degrees than this in one step.
        min_fa: Stop where FA is lower than this.
        min_length: Discard streamlines shorter than this many millimetres. By default 10, or five
            voxels if they are under 1 mm.
        max_length: Stop at this many millimetres. By default 250, or less for a small brain.
        include: A region, or a list of them. Keep only streamlines that enter every one.
        exclude: A region, or a list of them. Discard streamlines that enter any.
        sample: Maps to record at every point. "rk" is taken about the peak being followed.
            Beside a .tck file they go in `<stem>_<map>.tsf`.
        overwrite: Replace a file that dkiscale wrote there.

    Returns:
        The numbers of `streamlines` and `points` written, and of `seeds` tried.
    """
    settings = Tracking(
        method, count, seed_fa, max_seeds, seed, step, max_angle, min_fa, min_length, max_length
    )
    target, names = on_disk(path), _map_names(sample)
    write = choose_writer(Path(path), names)
    tensors = prepare(tensors, DIFFUSION, "Tracking", NEEDS_TENSORS)
    require(tensors, needed_tensors(settings, names), "Tracking", _NEEDS_KURTOSIS)
    imported = "dt" in tensors.attrs.get("inputs", {})
    grid, scan = grid_of(tensors), source_of(tensors, "dt" if imported else "dwi")
    regions = Regions(
        None if seeds is None else read_region(seeds, grid, "--seeds", scan),
        [read_region(region, grid, "--include", scan) for region in _several(include)],
        [read_region(region, grid, "--exclude", scan) for region in _several(exclude)],
    )
    batches = stream_streamlines(tensors, settings, regions, names)

    beside = Path(path).suffix.lower() == ".tck"
    files = [*(scalar_file(target, name).name for name in names if beside), target.name]
    # Values along the streamlines that these replace must not be left beside them.
    outdated = [file.name for file in scalar_files(target)] if beside and target.exists() else []
    tally = Tally()
    with staged_output(target.parent, files, overwrite, outdated) as stage, closing(batches):
        counted = _counted(batches, tally, settings)
        write(stage / target.name, counted, grid, names, limits_of(settings, grid).step)
        if not tally.streamlines:
            raise nothing_kept(tensors, settings, regions, path)
    if tally.streamlines < count:
        warn(
            [],
            "few-streamlines",
            path,
            f"{tally.seeds} seeds gave only {tally.streamlines} of {count} streamlines.",
            "Check the regions and limits, or raise --max-seeds.",
        )
    return tally


def track_store(store: str, out: Path, resources: Resources, **options: Any) -> Tally:
    """`options` are those of `track`."""
    needs = needed_tensors(Tracking(options["method"]), _map_names(options["sample"]))
    tensors = open_fit(store, DIFFUSION, "tracking")
    require(tensors, needs, f"{store}: tracking", _NEEDS_KURTOSIS)
    with cluster_for(store, tensors, resources):
        return track(tensors, out, **options)
