"""Tables of map statistics by region, for a scan or a cohort."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import pandas as pd
import xarray as xr

from dkiscale.analysis.members import members_of
from dkiscale.analysis.resample.transforms import spelt, split_inverse, transform_files
from dkiscale.analysis.roi.atlases import WEIGHTS, Atlas, forget_atlases
from dkiscale.analysis.roi.lookup import read_names
from dkiscale.analysis.roi.measure import Measuring, Subject
from dkiscale.analysis.roi.scans import scan_table
from dkiscale.analysis.roi.statistics import COLUMNS
from dkiscale.analysis.roi.table_files import Table
from dkiscale.analysis.roi.wide import wide_pieces
from dkiscale.base.errors import Finding, InputError, warn
from dkiscale.base.types import Array, PathLike
from dkiscale.clusters.connect import use_cluster
from dkiscale.clusters.resources import allocate
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.run.job import Job, Outcome
from dkiscale.cohort.run.runner import allocate_scans, workers_for
from dkiscale.dataset.compute import current_client
from dkiscale.dataset.window import stream_tasks
from dkiscale.io.files.credentials import rules_in_force
from dkiscale.io.files.paths import locate, reached
from dkiscale.io.files.storage import StorageOptions, with_storage_options
from dkiscale.options.cohort import RUNNING, SCALAR_MAPS, SHARD
from dkiscale.options.option import Options
from dkiscale.options.regions import REGIONS

Measured = Iterator[tuple[int, pd.DataFrame]]  # each scan's place in the cohort, and its rows

_NO_ROWS = pd.DataFrame(
    {
        **{name: pd.Series(dtype=float) for name in COLUMNS[1:]},
        **{name: pd.Series(dtype=str) for name in ("name", "map")},
        **{name: pd.Series(dtype=int) for name in ("label", "count", "missing", "flagged")},
    }
)


def _names(lut: PathLike | Mapping[int, str] | None) -> dict[str, str]:
    """By the label as text. JSON's keys are text already, and those from an image are floats."""
    if not isinstance(lut, str | os.PathLike | Mapping | None):
        raise InputError(
            "bad-argument",
            "",
            f"`lut` is a {type(lut).__name__}.",
            'Give a look-up table\'s file, or a dict such as {17: "hippocampus"}.',
        )
    given = {} if lut is None else lut if isinstance(lut, Mapping) else read_names(reached(lut))
    return {str(label).removesuffix(".0"): name for label, name in given.items()}


def _named(rows: pd.DataFrame, names: Mapping[str, str], from_one: bool) -> pd.DataFrame:
    """Weights are numbered `from_one`, but their look-up table may count volumes from 0."""
    labels = rows["label"].tolist()
    shift = from_one and "0" in names and str(labels[-1]) not in names
    pairs = zip(labels, rows["name"], strict=True)
    return rows.assign(name=[names.get(str(n - shift)) or own or str(n) for n, own in pairs])


def _attempt(task: Measuring, subject: Subject) -> Outcome:
    try:
        return Outcome(result=task.measure(subject))
    except InputError as error:
        return Outcome(error.findings)


def _outcomes(task: Measuring, subjects: Sequence[Subject], running: Options) -> Iterator[Outcome]:
    """A folder's scans each get a process. A Dataset's are graphs, which Dask itself runs."""
    if not (store := subjects[0].store):
        yield from stream_tasks(_attempt, dask.delayed(task, traverse=False), subjects, task.label)
        return
    jobs = [Job(task, subject.member.name, subject) for subject in subjects]
    client = None if "cluster" in running.given else current_client()
    with workers_for(
        jobs, allocate_scans(running), running.timeout, client, read=[store], ordered=True
    ) as outcomes:
        yield from (outcome for _, outcome in outcomes)


def _measured(
    task: Measuring, subjects: Mapping[int, Subject], running: Options, left_out: list[str]
) -> Measured:
    held: list[tuple[str, Finding]] = []
    worked, warned = False, set()
    outcomes = _outcomes(task, list(subjects.values()), running) if subjects else ()
    for (place, subject), outcome in zip(subjects.items(), outcomes, strict=True):
        for finding in outcome.warnings:
            if finding not in warned:
                warned.add(warn(*finding[:4]))
        if outcome.failure:
            left_out.append(subject.member.name)
            held.append((subject.member.name, outcome.failure[0]))
        else:
            worked = True
            yield place, outcome.result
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


def _alone(task: Measuring, subject: Subject, running: Options) -> Measured:
    with use_cluster(allocate(running)) if running.given else contextlib.nullcontext():
        yield 0, replace(task, scheduler=None).measure(subject)


def _long_pieces(measured: Measured, scans: pd.DataFrame) -> Iterator[pd.DataFrame]:
    def joined(place: int, rows: pd.DataFrame) -> pd.DataFrame:
        own = scans.take([place] * len(rows)).reset_index(drop=True)
        return pd.concat([own.pop("scan"), rows, own], axis=1)

    yield joined(*next(measured, (0, _NO_ROWS)))
    yield from (joined(*found) for found in measured)


def region_table(
    source: xr.Dataset | PathLike,
    atlas: Atlas,
    lut: PathLike | Mapping[int, str] | None,
    options: Options,
    left_out: list[str],
) -> Table:
    """Scans are measured as pieces are asked for. One that is refused is warned of, and added to
    `left_out`.
    """
    if "value" in options.given and not options.wide:
        cause = "--value chooses the statistic of a wide table."
        raise InputError("unused-option", "", cause, "Leave it out, or add --wide.")
    if options.se and options.wide and options.value != "se":
        cause = "A wide table holds one statistic, so it has no place for --se."
        raise InputError("unused-option", "", cause, "Make a second table, with --value se.")
    names, members = _names(lut), members_of(source, options.shard)
    # Workers have another working folder.
    patterns = [
        (str(locate(p)), inverse) for p, inverse in map(split_inverse, options.transform or ())
    ]
    task = Measuring(options.replace(transform=spelt(patterns)), rules_in_force())
    folder = None if isinstance(source, xr.Dataset) else locate(source)
    share = Selection(shard=options.shard).take_shard(members)
    taken = {member.name for member in share}
    subjects = {
        place: Subject(
            member, atlas.share_of(member), member.state.store if member.state else folder
        )
        for place, member in enumerate(members)
        if member.name in taken
    }
    scans, numbers = scan_table(source, members), atlas.numbers(members)
    scans = scans.rename(columns={name: f"{name}_given" for name in COLUMNS[1:]})

    def measured() -> Measured:
        running = options.only(RUNNING)
        try:
            for place, rows in (
                _alone(task, subjects[0], running)
                if len(members) == 1 and not options.shard
                else _measured(task, subjects, running, left_out)
            ):
                if numbers:
                    rows["label"] = rows["name"].map(numbers)
                yield place, _named(rows, names, atlas.kind == WEIGHTS and not numbers)
        finally:
            forget_atlases()

    wide = partial(wide_pieces, value=options.value)
    pieces = (wide if options.wide else _long_pieces)(measured(), scans)
    return Table(pieces, list(scans), [folder / "participants.tsv"] if folder else [])


@with_storage_options
def roi_table(
    source: xr.Dataset | PathLike,
    labels: PathLike | xr.DataArray | Array | None = None,
    *,
    weights: PathLike | xr.DataArray | Array | None = None,
    maps: str | Iterable[str] | None = None,
    lut: PathLike | Mapping[int, str] | None = None,
    transforms: PathLike | Sequence[PathLike] | None = None,
    resample: bool = False,
    erode: int = 0,
    where: str | None = None,
    se: bool = False,
    wide: bool = False,
    value: str | None = None,
    storage_options: StorageOptions = None,
) -> pd.DataFrame:
    """Statistics of each map in each region, for a scan or, scan by scan, for a cohort.

    A scan of a cohort whose atlas or transforms cannot be used is left out, with a warning.

    Args:
        source: A Dataset with maps, a store, or the output folder of `fit` or `run`.
        labels: A NIfTI or MGZ image of whole numbers, where 0 is background, or such an array.
            For a cohort, a pattern such as "atlas/sub-{sub}/*_dseg.nii.gz"; by default, the
            `labels` column of the table that it was run from.
        weights: In place of labels, regions that are probabilistic or overlap: an image with a
            volume for each, a folder with an image for each, or an (i, j, k, region) array.
        maps: The maps to measure. By default the scalar maps that were derived.
        lut: The labels' names: an atlas's look-up table, or a dict.
        transforms: Files or patterns from ANTs or FSL that take the atlas to the scan, in the order
            of antsApplyTransforms' -t: the one nearest the scan first. "[FILE,1]" inverts a matrix.
        resample: Accept an atlas on another grid in the scan's space.
        erode: How many layers of voxels to peel off each region.
        where: A test that voxels must pass to count, such as "fa>0.2 and md<0.0015".
        se: Work out the standard error of each mean, which can take longer than the fit. A map
            whose own standard errors the scan holds gets it anyway.
        wide: Give each scan one row, with a column such as `mk_thalamus` for each map and region.
        value: The statistic in a wide table. By default "mean".

    Returns:
        A row for each `scan`, `label` and `map`. Besides the label's `name` it has `count` (voxels
        with a value), `missing` (the others, whether unfitted or outside the mask), `flagged`
        (voxels of the mask with any flag), `mean`, `sd`, `median`, `q1`, `q3` and `se` (the
        noise in the mean; NaN unless it was asked for). Then come the scan's
        `participant_id`, `session`, `protocol`, `verdict` and covariates.
    """
    given: dict[str, Any] = {"transform": transform_files(transforms), "resample": resample}
    given |= {"erode": erode, "where": where, "se": se, "wide": wide, "value": value}
    options = Options([*REGIONS, SCALAR_MAPS, SHARD, *RUNNING], given)
    # A Dataset's own variables may have any name.
    options = options.replace(maps=maps if maps is None or isinstance(maps, str) else list(maps))
    table = region_table(source, Atlas.of(labels, weights), lut, options, [])
    return pd.concat(table.pieces, ignore_index=True)
