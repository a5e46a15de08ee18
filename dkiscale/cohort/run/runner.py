"""Running jobs, each in a supervised process, on this machine or on a cluster."""

import contextlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from dkiscale.base.errors import InputError
from dkiscale.base.progress import progress_bar
from dkiscale.clusters.cluster import Cluster
from dkiscale.clusters.connect import use_cluster
from dkiscale.clusters.resources import Allocation, allocate
from dkiscale.cohort.run.dispatch import Dispatcher
from dkiscale.cohort.run.job import Job, Limits, Outcomes
from dkiscale.cohort.run.process import Children
from dkiscale.cohort.run.roster import Roster
from dkiscale.dataset.window import windowed
from dkiscale.io.files.credentials import rules_in_force
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import locate
from dkiscale.io.files.scratch import make_scratch
from dkiscale.options.option import Options


def _sweep(scratch: str | None) -> None:
    """Making a scratch folder also clears those of processes that were killed."""
    with contextlib.suppress(InputError):
        make_scratch(scratch).rmdir()


def _on_this_machine(jobs: Sequence[Job], limits: Limits, workers: int, ordered: bool) -> Outcomes:
    """With fewer scans than workers, each scan's chunks are spread over the spare cores."""
    limits = limits._replace(threads=max(1, workers // len(jobs)))
    children, pool = Children(), ThreadPoolExecutor(workers)

    def submit(job: Job) -> Any:
        return pool.submit(children.run, job, limits)

    try:
        for job, future in windowed(submit, jobs, lambda: 2 * workers, ordered=ordered):
            yield job, future.result()
    finally:
        children.close()
        pool.shutdown(cancel_futures=True)
        _sweep(limits.scratch)


def _shown(outcomes: Outcomes, jobs: Sequence[Job]) -> Outcomes:
    failures = 0
    with progress_bar(jobs[0].task.label, len(jobs), counted=True) as bar:
        for job, outcome in outcomes:
            if outcome.failure:
                failures += 1
                bar.set_postfix_str(f"{failures} failed", refresh=False)
            yield job, outcome
            bar.update()


def allocate_scans(running: Options, extra_chunks: int = 0) -> Allocation:
    """A scan gets a process of its own, never just a thread."""
    cluster = "local" if running.cluster == "threads" else running.cluster
    return allocate(running.replace(cluster=cluster), None, extra_chunks)


@contextlib.contextmanager
def workers_for(
    jobs: Sequence[Job],
    allocation: Allocation,
    timeout: float,
    client: Any = None,
    *,
    read: Sequence[Location] = (),
    write: Sequence[Location] = (),
    ordered: bool = False,
) -> Iterator[Outcomes]:
    """Get the workers ready, or refuse. The jobs start when the first outcome is asked for.

    They run on `client` if there is one. A worker that cannot `read` and `write` those places
    is dropped.
    """
    scratch = allocation.scratch and str(locate(allocation.scratch))
    limits = Limits(scratch, allocation.chunk_bytes, timeout, storage=rules_in_force())
    with contextlib.ExitStack() as stack:
        if client is None and allocation.cluster == "local":
            make_scratch(scratch).rmdir()
            outcomes = _on_this_machine(jobs, limits, allocation.workers, ordered)
        else:
            cluster = Cluster(client)
            if client is None:
                cluster = stack.enter_context(use_cluster(allocation, tasks=len(jobs)))
            else:
                cluster.check_versions()
            roster = Roster(cluster, read, write)
            roster.admit()
            outcomes = Dispatcher(jobs, limits, roster).outcomes(ordered)
        stack.callback(outcomes.close)
        yield stack.enter_context(contextlib.closing(_shown(outcomes, jobs)))
