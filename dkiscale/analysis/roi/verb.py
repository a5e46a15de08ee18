"""Tables of map statistics by region, for a scan or a cohort."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from dkiscale.analysis.members import Member, members_of
from dkiscale.analysis.roi.labels import Labels, checked_labels, read_labels
from dkiscale.analysis.roi.lookup import read_names
from dkiscale.analysis.roi.statistics import COLUMNS, region_rows, scalar_maps
from dkiscale.base.errors import Finding, InputError, warn
from dkiscale.base.types import Array, PathLike
from dkiscale.clusters.connect import use_cluster
from dkiscale.clusters.resources import allocate
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.ledger.plans import Entry
from dkiscale.cohort.ledger.status import State, failed
from dkiscale.cohort.run.job import Bench, Job, Outcome, Task
from dkiscale.cohort.run.runner import allocate_scans, workers_for
from dkiscale.dataset.compute import current_client
from dkiscale.dataset.grid import SPACE, Grid, grid_of, restore_space
from dkiscale.dataset.window import stream_tasks
from dkiscale.io.files.paths import on_disk
from dkiscale.ops.prepare import prepare
from dkiscale.options.cohort import RUNNING
from dkiscale.options.option import Options


@dataclass(frozen=True, eq=False)
class _Regions(Task):
    label = "Measuring"

    labels: Any
    maps: str | list[str] | None
    names: Mapping[str, str]
    resample: bool
    scheduler: str | None = "synchronous"

    def _labels(self, member: Member, grid: Grid) -> Labels:
        if isinstance(self.labels, xr.DataArray):
            image = restore_space(self.labels.to_dataset(name="labels"))["labels"]
            if "scan" in image.dims and member.name in image["scan"]:
                image = image.sel(scan=member.name)
            if set(image.dims) != set(SPACE):
                raise InputError(
                    "bad-argument",
                    "",
                    f"`labels` has the dimensions {image.dims}, and no one image for "
                    f"{member.name}.",
                    "Give it i, j and k, and `scan` if each scan has its own.",
                )
            values = image.transpose(*SPACE).compute(scheduler=self.scheduler).values
            return checked_labels(values, grid_of(image), "`labels`")
        if isinstance(self.labels, np.ndarray):
            if self.labels.shape != grid.shape:
                raise InputError(
                    "grid-mismatch",
                    "",
                    f"`labels` has shape {self.labels.shape}, but the scan has {grid.shape}.",
                    "Give an array of that shape, or a file.",
                )
            return checked_labels(self.labels, grid, "`labels`")
        if not (pattern := self.labels or member.fields.get("labels")):
            raise InputError(
                "no-labels", member.name, "has no label image.", "Name one with --labels."
            )
        return read_labels(member.file(pattern))

    def run(self, job: Job, bench: Bench) -> pd.DataFrame:
        return self.measure(job.scan)

    def measure(self, member: Member) -> pd.DataFrame:
        scan = prepare(member.open(), [], "A table of regions", "Give the result of `derive_maps`.")
        maps, grid = scalar_maps(scan, self.maps, member.name), grid_of(scan)
        labels = self._labels(member, grid)
        image = labels.on(grid, member.name, self.resample)
        wanted = scan[[*maps, "mask", *["fit_flags"] * ("fit_flags" in scan)]].transpose(*SPACE)
        images = {str(n): v.values for n, v in wanted.compute(scheduler=self.scheduler).items()}
        table = region_rows(images, maps, image, labels.present)
        names = [self.names.get(label) or label for label in map(str, table["label"])]
        return table.assign(scan=member.name, name=names)[list(COLUMNS)]


def _names(lut: PathLike | Mapping[int, str] | None) -> dict[str, str]:
    """By the label as text. JSON's keys are text already, and those from an image are floats."""
    if not isinstance(lut, str | os.PathLike | Mapping | None):
        raise InputError(
            "bad-argument",
            "",
            f"`lut` is a {type(lut).__name__}.",
            'Give a look-up table\'s file, or a dict such as {17: "hippocampus"}.',
        )
    given = {} if lut is None else lut if isinstance(lut, Mapping) else read_names(on_disk(lut))
    return {str(label).removesuffix(".0"): name for label, name in given.items()}


def _attempt(task: _Regions, member: Member) -> Outcome:
    try:
        return Outcome(result=task.measure(member))
    except InputError as error:
        return Outcome(error.findings)


def _outcomes(task: _Regions, members: Sequence[Member], running: Options) -> Iterator[Outcome]:
    """A folder's scans each get a process. A Dataset's are graphs, which Dask itself runs."""
    if members[0].state is None:
        yield from stream_tasks(_attempt, dask.delayed(task, traverse=False), members, task.label)
        return
    jobs = [Job(task, member.name, member) for member in members]
    client = None if "cluster" in running.given else current_client()
    read = [state.store for member in members[:1] if (state := member.state) and state.store]
    allocation = allocate_scans(running)
    with workers_for(
        jobs, allocation, running.timeout, client, read=read, ordered=True
    ) as outcomes:
        yield from (outcome for _, outcome in outcomes)


def _measured(
    task: _Regions, members: Sequence[Member], running: Options, left_out: list[State]
) -> Iterator[pd.DataFrame]:
    held: list[tuple[str, Finding]] = []
    worked = False
    for member, outcome in zip(members, _outcomes(task, members, running), strict=True):
        for finding in outcome.warnings:
            warn(*finding[:4])
        if outcome.failure:
            left_out.append(failed(Entry(member.name, ""), outcome.failure))
            held.append((member.name, outcome.failure[0]))
        else:
            worked = True
            yield outcome.result
        # Warnings wait for some scan to work, so that one slip is not reported for every scan.
        while worked and held:
            name, finding = held.pop(0)
            warn(
                finding.code,
                "",
                f"{name} was left out. {finding._replace(remedy='')}",
                finding.remedy,
            )
    for name, finding in held[:1]:
        cause = f"Every scan was refused. {name} was left out. {finding._replace(remedy='')}"
        raise InputError(finding.code, "", cause, finding.remedy)


def region_tables(
    source: xr.Dataset | PathLike,
    labels: PathLike | xr.DataArray | Array | None,
    maps: str | Iterable[str] | None,
    lut: PathLike | Mapping[int, str] | None,
    resample: bool,
    running: Options,
    left_out: list[State],
    shard: str | None = None,
) -> Iterator[pd.DataFrame]:
    """Each scan's rows. A scan that is refused is warned of, and added to `left_out`."""
    if not isinstance(labels, str | os.PathLike | xr.DataArray | np.ndarray | None):
        raise InputError(
            "bad-argument",
            "",
            f"`labels` is a {type(labels).__name__}.",
            "Give a label image's file, a pattern, a DataArray or a NumPy array.",
        )
    names, members = _names(lut), members_of(source, shard)
    maps = maps if maps is None or isinstance(maps, str) else list(maps)
    if isinstance(labels, str | os.PathLike):
        labels = on_disk(labels).absolute()  # Workers have another working folder.
    if len(members) == 1 and not shard:
        with use_cluster(allocate(running)) if running.given else contextlib.nullcontext():
            yield _Regions(labels, maps, names, resample, None).measure(members[0])
    elif members := list(Selection(shard=shard).take_shard(members)):
        yield from _measured(_Regions(labels, maps, names, resample), members, running, left_out)
    else:
        yield pd.DataFrame(columns=list(COLUMNS))


def roi_table(
    source: xr.Dataset | PathLike,
    labels: PathLike | xr.DataArray | Array | None = None,
    *,
    maps: str | Iterable[str] | None = None,
    lut: PathLike | Mapping[int, str] | None = None,
    resample: bool = False,
) -> pd.DataFrame:
    """Statistics of each map in each label, for a scan or, scan by scan, for a cohort.

    A scan of a cohort whose labels are missing or unusable is left out, with a warning.

    Args:
        source: A Dataset with maps, a store, or the output folder of `fit` or `run`.
        labels: A NIfTI or MGZ image of whole numbers, where 0 is background, or such an array.
            For a cohort, a pattern such as "atlas/sub-{sub}/*_dseg.nii.gz"; by default, the
            `labels` column of the table that it was run from.
        maps: The maps to measure. By default the scalar maps that were derived.
        lut: The labels' names: an atlas's look-up table, or a dict.
        resample: Accept labels on another grid in the same space, taking the nearest.

    Returns:
        A row for each `scan`, `label` and `map`. Besides the label's `name` it has `count` (voxels
        with a value), `missing` (the others, whether unfitted or outside the mask), `flagged`
        (voxels of the mask with any flag), `mean`, `sd`, `median`, `q1` and `q3`.
    """
    return pd.concat(
        region_tables(source, labels, maps, lut, resample, Options(RUNNING), []), ignore_index=True
    )
