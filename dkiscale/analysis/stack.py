"""A cohort's maps as 4-D images, with a mask and a table in the same order, for other tools."""

import contextlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from dask.system import CPU_COUNT

from dkiscale.analysis.roi.statistics import scalar_maps
from dkiscale.analysis.roi.table_files import Table, write_text
from dkiscale.base.errors import InputError, warn
from dkiscale.base.progress import progress_bar
from dkiscale.base.types import Array
from dkiscale.base.words import count_of, some_of
from dkiscale.cohort.covariates import counted_scans
from dkiscale.cohort.ledger.status import State, is_cohort
from dkiscale.cohort.open import check_alike
from dkiscale.dataset.grid import Grid, grid_of
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import as_given, reached
from dkiscale.io.nifti.output import image_stream
from dkiscale.io.store.reader import STORE_NAME, open_store
from dkiscale.io.store.stored import StoredScan, open_stored
from dkiscale.pipeline.names import file_name
from dkiscale.pipeline.save import save
from dkiscale.report.verdict import UNUSABLE

MASK_NAME, TABLE_NAME = "mask.nii.gz", "scans.tsv"


class Stack(NamedTuple):
    files: list[Location]
    scans: int
    voxels: int  # in the mask


def _chosen_maps(states: Sequence[State], first: xr.Dataset, asked: list[str] | None) -> list[str]:
    maps = scalar_maps(first, asked, states[0].entry.name)
    held = {state.entry.name: state.record.images for state in states if state.record}
    for name in maps:
        if lacking := [scan for scan, images in held.items() if name not in images]:
            raise InputError(
                "missing-map",
                "",
                f"There is no map {name} for {some_of(lacking)}.",
                "Choose others with --maps, or exclude those scans.",
            )
    return maps


def _append(scan: StoredScan, name: str, stream: IO[bytes]) -> Array:
    """Write a volume, and return where it has values. Other tools take no NaN, so that is 0."""
    values = scan.read(name)
    known = scan.mask & np.isfinite(values)
    stream.write(np.ascontiguousarray(np.where(known, values, 0).T, "<f4").data.cast("B"))
    return known


def _write_images(
    states: Sequence[State], maps: list[str], grid: Grid, stage: Path, threads: int
) -> int:
    """Each store is opened once. Returns the size of the mask."""
    shared = np.ones(grid.shape, bool, "F")
    with contextlib.ExitStack() as stack:
        streams = [
            stack.enter_context(image_stream(stage / file_name(n), grid, (len(states),), "f4", n))
            for n in maps
        ]
        pool = stack.enter_context(ThreadPoolExecutor(threads))
        bar = stack.enter_context(progress_bar("Stacking", len(states), counted=True))
        for state in states:
            assert state.store is not None
            for known in pool.map(partial(_append, open_stored(state.store)), maps, streams):
                shared &= known
            if not shared.any():
                raise InputError(
                    "no-overlap",
                    state.entry.name,
                    "has a value in no voxel where all the scans before it have one.",
                    "Check its registration, or exclude it.",
                )
            bar.update()
    with image_stream(stage / MASK_NAME, grid, (), "u1", "mask") as stream:
        stream.write(shared.tobytes(order="F"))
    return int(np.count_nonzero(shared))


def _warn_of_verdicts(table: pd.DataFrame, source: Location) -> None:
    if names := table["scan"][table["verdict"] == UNUSABLE].tolist():
        cause = f'the verdict is "{UNUSABLE}" for {count_of(len(names))}: {some_of(names)}.'
        warn("unusable-scans", source, cause, "To leave them out, list them in exclusions.tsv.")


def export_stack(
    source: str, asked: list[str] | None, destination: str, threads: int | None, overwrite: bool
) -> Stack:
    """Only one scan's maps are in memory at a time."""
    cohort, out = reached(source).absolute(), as_given(destination)
    if not is_cohort(cohort):
        cause = "is not a cohort's folder, and only a cohort can be stacked."
        remedy = "Give the output of `dkiscale resample` or `dkiscale run`."
        raise InputError("not-a-cohort", source, cause, remedy)
    if (out / STORE_NAME).exists():
        cause = "holds one scan's maps, whose files have the same names."
        raise InputError("foreign-output", out, cause, "Give the stack a folder of its own.")
    states, table, _ = counted_scans(cohort)
    check_alike(cohort, [state.record for state in states if state.record])
    _warn_of_verdicts(table, cohort)
    assert states[0].store is not None
    first = open_store(states[0].store)
    maps = _chosen_maps(states, first, asked)
    # It goes by the table's name, so that no image of an earlier stack stays beside a new table.
    names = [*map(file_name, maps), MASK_NAME, TABLE_NAME]
    with save(out, names, overwrite) as saving:
        saving.sources = [cohort / "participants.tsv"]
        voxels = _write_images(states, maps, grid_of(first), saving.stage, threads or CPU_COUNT)
        write_text(Table([table], list(table)), saving.stage / TABLE_NAME)
    return Stack([out / name for name in names], len(states), voxels)
