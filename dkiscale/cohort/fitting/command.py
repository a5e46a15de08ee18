"""Fitting a cohort: `dkiscale.run_cohort`, and the job behind `dkiscale run`."""

import os
from typing import Any

import pandas as pd

from dkiscale.base.progress import notice
from dkiscale.base.types import PathLike
from dkiscale.cohort.derivative import check_derivative
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.discover.source import discover
from dkiscale.cohort.fitting.excluding import check_names, check_volumes
from dkiscale.cohort.fitting.options import Differences, merged, refuse_partial_join, to_remember
from dkiscale.cohort.fitting.planning import fit_task, plan_cohort
from dkiscale.cohort.fitting.shared_files import found_again, with_shared_files
from dkiscale.cohort.ledger.exclusions import Exclusions
from dkiscale.cohort.ledger.records import Recorded
from dkiscale.cohort.ledger.remembered import (
    Remembered,
    first_record,
    read_remembered,
)
from dkiscale.cohort.ledger.status import COLUMNS, State
from dkiscale.cohort.ledger.summary import warn_of_differences
from dkiscale.cohort.run.cohort import Run, run_scans
from dkiscale.cohort.run.runner import allocate_scans
from dkiscale.dataset.compute import current_client
from dkiscale.io.files.location import Location, Memo
from dkiscale.io.files.paths import locate
from dkiscale.io.files.storage import StorageOptions, with_storage_options
from dkiscale.options.cohort import MISSING, RUNNING, SELECTION, cohort_options
from dkiscale.options.estimators import ESTIMATOR
from dkiscale.options.option import Options, takes

_EARLIER_DEFAULT = "constrained"


def _masked_elsewhere(out: Location, stems: set[str]) -> int:
    """For a selection in which no scan has a mask."""
    record = first_record(out, stems)
    return int(record is not None and "mask" in record.inputs)


def fit_cohort(
    source: PathLike,
    destination: PathLike,
    chosen: Options,
    given: Options,
    running: Options,
    *,
    missing: str | None = None,
    overwrite: bool = False,
    client: Any = None,
) -> list[State]:
    """Bring the `chosen` scans up to date, on `client` if there is one. Returns their states."""
    out, memo = locate(destination), Memo()
    check_derivative(out)
    before, recorded = read_remembered(out), Recorded(out)
    done = recorded.done
    selection = Selection(**{"join": before.options.get("join"), **chosen.given})
    cohort = discover(source, selection, memo, done)
    exclusions = Exclusions(out)
    unselected = check_names(exclusions, out, done, cohort, selection, memo)
    check_volumes(exclusions, cohort)
    if before.inferred:
        before = with_shared_files(before, out, cohort.source, memo)
    if done and not overwrite:
        refuse_partial_join(before, selection, out)
    options = merged(before if done else Remembered({}, []), given, overwrite)
    if done and options.gain == "off" and "gain" not in given.given:
        notice("This cohort keeps --gain off. To correct it, give --gain auto --overwrite.")
    options = found_again(options, given, before, cohort.source)
    task = fit_task(out, cohort.source, options, overwrite)
    others = done - {scan.stem for scan in cohort.scans} if selection.limits else set()
    planned = plan_cohort(cohort, task, memo, _masked_elsewhere(out, others), exclusions)
    differences = Differences(before, task)
    remembered = to_remember(task, selection.options.join)
    run = Run(
        task,
        cohort.source,
        planned,
        selection,
        before,
        differences.steady(remembered, overwrite or not done),
        differences if differences.possible else None,
        missing,
        cohort.findings,
        unselected,
        recorded,
    )
    allocation = allocate_scans(running, task.recipe.extra_chunks())
    states = run_scans(run, allocation, running.timeout, client)
    warn_of_differences(states)
    if done and given.given.get("estimator") is None and options.estimator == _EARLIER_DEFAULT:
        notice(
            f"This cohort keeps its estimator, {_EARLIER_DEFAULT}. To fit every scan again with "
            f"the less biased {ESTIMATOR.default}, add --estimator {ESTIMATOR.default} --overwrite."
        )
    return states


@with_storage_options
@takes(*SELECTION, *RUNNING[1:], MISSING)
def run_cohort(
    source: PathLike,
    out: PathLike,
    *,
    cluster: Any = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit every scan of a cohort that is not done yet, as `dkiscale run` does.

    A scan that fails raises nothing: look at the table that is returned.

    Args:
        source: A BIDS dataset, or a table with the columns `scan` and `dwi`.
        out: The output folder.
        cluster: "local", a scheduler's address, a job queue's YAML file, or a Dask client. By
            default the current client if there is one, and otherwise "local".
        overwrite: Fit finished scans again, with other options if need be.
        options: The command's other options, such as `estimator`, `maps`, `denoise`, `max_b`,
            `mask`, `outputs` and `report`. Those left out are the cohort's own.

    Returns:
        The rows of status.tsv for the selected scans.
    """
    named = isinstance(cluster, str | os.PathLike)
    declared = (*SELECTION, *cohort_options(), *RUNNING, MISSING)
    given = Options(declared, {**options, "cluster": cluster if named else None})
    states = fit_cohort(
        source,
        out,
        *(given.only(part) for part in (SELECTION, cohort_options(), RUNNING)),
        missing=given.missing,
        overwrite=overwrite,
        client=None if named else cluster or current_client(),
    )
    return pd.DataFrame([state.row() for state in states], columns=COLUMNS)
