"""Running jobs, each in a supervised process, on this machine or on a cluster."""

import contextlib
import time
import uuid
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from dkiscale.base.errors import InputError
from dkiscale.base.progress import progress_bar
from dkiscale.clusters.cluster import Cluster
from dkiscale.clusters.connect import use_cluster
from dkiscale.clusters.resources import Allocation, allocate
from dkiscale.cohort.run.job import Job, Limits, Outcome
from dkiscale.cohort.run.process import Children, release_children, supervise
from dkiscale.dataset.window import windowed
from dkiscale.io.files.credentials import rules_in_force
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import locate
from dkiscale.io.files.scratch import make_scratch
from dkiscale.options.option import Options

Outcomes = Generator[tuple[Job, Outcome], None, None]

_LOOK_SECONDS = 1.0
_LEAST_WINDOW = 16
# Dask itself tries a task on four workers before it gives up.
_SUBMISSIONS = 3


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


def _on_cluster(jobs: Sequence[Job], limits: Limits, cluster: Cluster, ordered: bool) -> Outcomes:
    client, left = cluster.client, len(jobs)
    window, looked = _LEAST_WINDOW, 0.0
    attempts: Counter[int] = Counter()
    outcomes: dict[int, Outcome] = {}

    def width() -> int:
        nonlocal window, looked
        cluster.check()
        cluster.expect(left - len(outcomes))
        if time.monotonic() - looked > _LOOK_SECONDS and client.status == "running":
            looked = time.monotonic()
            with contextlib.suppress(OSError):
                window = max(_LEAST_WINDOW, 3 * sum(client.nthreads().values()))
        return window

    def submit(job: Job) -> Any:
        while client.status != "running":  # It is reconnecting.
            cluster.check()
            time.sleep(_LOOK_SECONDS)
        return client.submit(supervise, job, limits, key=f"scan-{uuid.uuid4().hex}")

    def again(job: Job, future: Any) -> bool:
        """The outcome is fetched at once, before its worker can leave."""
        try:
            outcomes[id(job)] = future.result(timeout=_LOOK_SECONDS * 60)
        except Exception as error:
            future.cancel()
            attempts[id(job)] += 1
            if attempts[id(job)] < _SUBMISSIONS:
                return True
            cause = f"its workers were lost ({type(error).__name__}: {error})."
            outcomes[id(job)] = Outcome.failed("workers-lost", cause)
        return False

    try:
        with contextlib.closing(
            windowed(submit, jobs, width, ordered=ordered, again=again)
        ) as done:
            for job, _ in done:
                left -= 1
                yield job, outcomes.pop(id(job))
    finally:
        if client.status == "running":
            with contextlib.suppress(Exception):
                client.run(release_children, on_error="ignore")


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

    They run on `client` if there is one. Workers must be able to `read` and `write` those places.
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
            cluster.require_access(read, write)
            outcomes = _on_cluster(jobs, limits, cluster, ordered)
        stack.callback(outcomes.close)
        yield stack.enter_context(contextlib.closing(_shown(outcomes, jobs)))
