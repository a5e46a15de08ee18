"""Running a cohort from Python."""

import os
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import pandas as pd

from dkiscale.base.errors import InputError
from dkiscale.base.sizes import parse_size
from dkiscale.base.types import PathLike
from dkiscale.clusters.resources import Resources
from dkiscale.cohort.limits import TIMEOUT_SECONDS
from dkiscale.cohort.run.cohort import run_participants
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.fitting.task import Settings
from dkiscale.cohort.ledger.status import COLUMNS
from dkiscale.dataset.compute import current_client
from dkiscale.io.scan.files import Reading
from dkiscale.pipeline.recipe import Recipe
from dkiscale.pipeline.steps.denoising import Denoising
from dkiscale.pipeline.steps.fitting import Fitting
from dkiscale.pipeline.steps.mapping import Mapping


def _settings(options: dict[str, Any]) -> Settings:
    """Sort options, named as on the command line, into the objects that hold them."""
    known: list[str] = []

    def take(kind: Any, **parts: Any) -> Any:
        own = [field.name for field in fields(kind) if field.name not in parts]
        known.extend(own)
        return kind(**parts, **{name: options.pop(name) for name in own if name in options})

    for name, value in options.items():
        if isinstance(value, os.PathLike):
            options[name] = os.fspath(value)
        elif isinstance(value, list | tuple):
            options[name] = ",".join(map(str, value))
    recipe = take(Recipe, denoising=take(Denoising), fitting=take(Fitting), mapping=take(Mapping))
    settings: Settings = take(Settings, recipe=recipe, reading=take(Reading))
    if options:
        raise InputError(
            f"run_cohort has no option {', '.join(options)}. Besides its named arguments it "
            f"takes: {', '.join(sorted(known))}."
        )
    return settings


def run_cohort(
    source: PathLike,
    out: PathLike,
    *,
    participant_label: str | Iterable[str] | None = None,
    session_label: str | Iterable[str] | None = None,
    bids_filter_file: PathLike | None = None,
    join: str | Iterable[str] | None = None,
    shard: str | None = None,
    cluster: Any = None,
    workers: int | None = None,
    memory: int | str | None = None,
    chunk_size: int | str | None = None,
    scratch: PathLike | None = None,
    timeout: float = TIMEOUT_SECONDS,
    overwrite: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Fit every scan of a cohort that is not done yet, as `dkiscale run` does.

    A scan that fails raises nothing: look at the table that is returned.

    Args:
        source: A BIDS dataset, or a table with the columns `scan` and `dwi`.
        out: The output folder, or its URL.
        participant_label: Subjects to take, with or without "sub-".
        session_label: Sessions to take, with or without "ses-".
        bids_filter_file: A JSON file of the entities that a scan must have.
        join: Join series that differ only in these entities, such as "acq,run".
        shard: "I/N", to do the Ith of N shares, counting from 1.
        cluster: "local", a scheduler's address, a job queue's YAML file, or a Dask client. By
            default the current client if there is one, and otherwise "local".
        workers: Cores to use. By default all.
        memory: Memory to use in all, such as "8GB".
        chunk_size: The most signal in a chunk.
        scratch: For temporary files. By default each worker's temporary folder.
        timeout: Seconds for which a scan may make no progress before it is stopped.
        overwrite: Fit finished scans again.
        options: The command's other options, such as `estimator`, `maps`, `denoise`, `max_b`,
            `mask`, `outputs` and `report`.

    Returns:
        The rows of status.tsv for the selected scans.
    """
    if not timeout > 0 or (workers is not None and workers < 1):
        raise InputError("`timeout` and `workers` must be positive.")
    named = isinstance(cluster, str | os.PathLike)
    resources = Resources(
        os.fspath(cluster) if named else "local",
        workers,
        None if memory is None else parse_size(memory),
        None if chunk_size is None else parse_size(chunk_size),
        None if scratch is None else os.fspath(scratch),
    )
    filter_file = None if bids_filter_file is None else os.fspath(bids_filter_file)
    states = run_participants(
        source,
        out,
        Selection(participant_label, session_label, filter_file, join, shard),
        _settings(options),
        resources,
        timeout=timeout,
        overwrite=overwrite,
        client=None if named else cluster or current_client(),
    )
    return pd.DataFrame([state.row() for state in states], columns=COLUMNS)
