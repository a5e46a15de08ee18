"""The job behind `dkiscale run BIDS OUT participant`."""

import contextlib
import itertools
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from dkiscale.base.errors import InputError, warn
from dkiscale.base.progress import notice, progress_bar
from dkiscale.base.sizes import format_size
from dkiscale.base.types import PathLike
from dkiscale.clusters.cluster import Cluster
from dkiscale.clusters.connect import use_cluster
from dkiscale.clusters.resources import Allocation, Resources, allocate
from dkiscale.cohort import dispatch, records
from dkiscale.cohort.derivative import start_derivative
from dkiscale.cohort.run.job import DISK_FULL, Job, Outcome
from dkiscale.cohort.names import entities_of, log_key
from dkiscale.cohort.participants import copy_participants
from dkiscale.cohort.fitting.planning import Planned, plan_cohort, share_of
from dkiscale.cohort.ledger.plans import write_plan
from dkiscale.cohort.discover.scans import Cohort
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.fitting.task import Settings
from dkiscale.cohort.ledger.status import DONE, FAILED, State, Survey, recorded_names, refresh_status
from dkiscale.cohort.ledger.summary import cohort_warnings, count_of, left_over_warning
from dkiscale.io.files.location import Location, locate
from dkiscale.io.files.scratch import make_scratch

# Once this many scans in a row have found the disk full, the rest would too.
_FULL_IN_A_ROW = 5
# A job with a small part of a cohort larger than this leaves status.tsv to the last to finish.
_ALWAYS_REFRESH = 2000


def _prepare(out: Location, cohort: Cohort, planned: list[Planned], selection: Selection) -> None:
    out.check_service()
    try:
        start_derivative(out, cohort.source, (s.dwi for scan in cohort.scans for s in scan.series))
        write_plan(out, cohort.source, selection.limits, [item.entry for item in planned])
        subjects = {f"sub-{entities_of(s.stem)['sub']}" for s in cohort.scans if s.series}
        try:
            copy_participants(out, locate(cohort.source), subjects)
        except InputError as error:  # No fit depends on it.
            warn([], f"{error} Until then it is left out of the results.")
    except OSError as error:
        raise InputError(
            f"{out}: cannot write there ({error.strerror or error}). Choose a folder that you can "
            "write to, on a disk with room."
        ) from error


def _sweep(scratch: str | None) -> None:
    """Making a scratch folder also clears those of processes that were killed."""
    with contextlib.suppress(InputError):
        make_scratch(scratch).rmdir()


@contextlib.contextmanager
def _outcomes(
    jobs: Sequence[Job], allocation: Allocation, client: Any
) -> Iterator[dispatch.Outcomes]:
    with contextlib.ExitStack() as stack:
        if client is None and allocation.cluster == "local":
            make_scratch(jobs[0].scratch).rmdir()
            stack.callback(_sweep, jobs[0].scratch)
            outcomes = dispatch.on_this_machine(jobs, allocation.workers)
        else:
            if client is None:
                cluster = stack.enter_context(use_cluster(allocation, tasks=len(jobs)))
            else:
                cluster = Cluster(client)
                cluster.check_versions()
            reachable = (i.path for job in jobs for i in job.inputs.values() if i.seen.size >= 0)
            sample = [locate(path) for path in itertools.islice(reachable, 1)]
            cluster.require_access(read=sample, write=[locate(jobs[0].out)])
            outcomes = dispatch.on_cluster(jobs, cluster)
        yield stack.enter_context(contextlib.closing(outcomes))


def _note_failure(out: Location, job: Job, outcome: Outcome) -> None:
    notice(f"{job.scan.name} failed: {outcome.reason}")
    with contextlib.suppress(OSError):  # With the disk full, the summary must serve.
        records.Failure(job.fingerprint, outcome.cause, outcome.reason).write(out, job.scan.stem)
        log = f"{outcome.log}Failed: {outcome.reason}\n"
        (out / log_key(job.scan.stem)).write_bytes(log.encode(errors="replace"))


def _check_room(out: Location, needed: int) -> None:
    if out.local is not None and needed > (free := shutil.disk_usage(out.local).free):
        warn(
            [],
            f"{out}: the remaining scans need about {format_size(needed)}, but only "
            f"{format_size(free)} is free. Make room, or choose one of --outputs.",
        )


def _work(out: Location, jobs: list[Job], outcomes: dispatch.Outcomes) -> dict[str, Outcome]:
    """Returns the failures, by stem."""
    failures, full, sized = {}, 0, False
    with progress_bar("Scans", len(jobs), counted=True) as bar:
        for number, (job, outcome) in enumerate(outcomes, 1):
            if outcome.cause:
                _note_failure(out, job, outcome)
                failures[job.scan.stem] = outcome._replace(log="")
                bar.set_postfix_str(f"{len(failures)} failed", refresh=False)
            elif outcome.bytes_written and not sized:
                sized = True
                _check_room(out, outcome.bytes_written * (len(jobs) - number))
            bar.update()
            full = full + 1 if outcome.cause == DISK_FULL else 0
            if full == _FULL_IN_A_ROW:
                notice("Stopping, as the disk is full. Finished scans are kept.")
                break
    return failures


def _finish(out: Location, planned: list[Planned], states: list[State], partial: bool) -> None:
    """Refresh status.tsv, unless a thousand other jobs would each be reading every record too."""
    if partial and len(recorded := recorded_names(out)) > _ALWAYS_REFRESH:
        stems = {name.removesuffix(records.FAILED).removesuffix(records.DONE) for name in recorded}
        if len(states) == len(planned) or any(
            item.scan.series and item.scan.stem not in stems for item in planned
        ):
            return
    everything = refresh_status(out, [state for state in states if state.status in (DONE, FAILED)])
    for message in left_over_warning(everything):
        warn([], message)


def run_participants(
    source: PathLike,
    destination: PathLike,
    selection: Selection,
    settings: Settings,
    resources: Resources,
    *,
    timeout: float,
    overwrite: bool = False,
    client: Any = None,
) -> list[State]:
    """Bring the selected scans up to date, on `client` if there is one. Returns their states."""
    if resources.cluster == "threads":
        resources = replace(resources, cluster="local")
    allocation = allocate(resources, None, settings.recipe.denoising.extra_chunks)
    out = locate(destination)
    cohort, planned = plan_cohort(source, selection, settings)
    _prepare(out, cohort, planned, selection)
    for message in cohort.warnings:
        warn([], message)

    mine = share_of(planned, selection)
    survey = Survey(out)
    states = {state.entry.stem: state for state in survey.states([item.entry for item in mine])}
    scratch = resources.scratch and str(locate(resources.scratch))
    common = (settings, str(out), overwrite, scratch, allocation.chunk_bytes, timeout)
    jobs = [
        Job(scan, inputs, entry.fingerprint, *common, scan.stem + records.FAILED in survey.recorded)
        for scan, inputs, entry in mine
        if scan.series
        and (overwrite or states[scan.stem].status != DONE or states[scan.stem].touched)
    ]
    fitted = sum(bool(item.scan.series) for item in mine)
    notice(f"{count_of(fitted)}: {fitted - len(jobs):,} done already, {len(jobs):,} to do.")
    partial = bool(selection.limits or selection.shard)
    if jobs:
        if not partial:
            refresh_status(out, list(states.values()))
        try:
            with _outcomes(jobs, allocation, client) as outcomes:
                failures = _work(out, jobs, outcomes)
        except KeyboardInterrupt:
            notice("Stopped. Finished scans are kept; run the same command again to go on.")
            raise
        for state in Survey(out).states([states[job.scan.stem].entry for job in jobs]):
            failure = failures.get(state.entry.stem)
            states[state.entry.stem] = (
                State(state.entry, FAILED, failure.reason, failure.cause) if failure else state
            )
    ordered = [states[stem] for stem in sorted(states)]
    _finish(out, planned, ordered, partial)
    for message in cohort_warnings(ordered):
        warn([], message)
    return ordered
