"""Handing jobs to workers, a few more at a time than can run, so that memory stays flat."""

import contextlib
import itertools
import queue
import time
import uuid
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any

from dkiscale.clusters.cluster import Cluster
from dkiscale.cohort.run.job import Job, Outcome
from dkiscale.cohort.run.process import Children, release_children, supervise

Outcomes = Generator[tuple[Job, Outcome], None, None]

_LOOK_SECONDS = 1.0
_LEAST_WINDOW = 16
# Dask itself tries a task on four workers before it gives up.
_SUBMISSIONS = 3


def on_this_machine(jobs: Sequence[Job], workers: int) -> Outcomes:
    """With fewer scans than workers, each scan's chunks are spread over the spare cores."""
    threads = max(1, workers // len(jobs))
    waiting = (replace(job, threads=threads) for job in jobs)
    children, pool = Children(), ThreadPoolExecutor(workers)
    running: dict[Future[Outcome], Job] = {}
    try:
        while True:
            for job in itertools.islice(waiting, 2 * workers - len(running)):
                running[pool.submit(children.run, job)] = job
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        children.close()
        pool.shutdown(cancel_futures=True)


def on_cluster(jobs: Sequence[Job], cluster: Cluster) -> Outcomes:
    client = cluster.client
    waiting = deque((job, 1) for job in jobs)
    running: dict[str, tuple[Any, Job, int]] = {}
    finished: queue.SimpleQueue[str] = queue.SimpleQueue()
    window, looked = _LEAST_WINDOW, 0.0
    try:
        while waiting or running:
            cluster.check()
            cluster.expect(len(waiting) + len(running))
            if time.monotonic() - looked > _LOOK_SECONDS and client.status == "running":
                looked = time.monotonic()
                with contextlib.suppress(OSError):
                    window = max(_LEAST_WINDOW, 3 * sum(client.nthreads().values()))
            while waiting and len(running) < window and client.status == "running":
                job, attempt = waiting.popleft()
                future = client.submit(supervise, job, key=f"scan-{uuid.uuid4().hex}")
                running[future.key] = future, job, attempt
                future.add_done_callback(lambda future: finished.put(future.key))
            try:
                future, job, attempt = running.pop(finished.get(timeout=_LOOK_SECONDS))
            except queue.Empty:
                continue
            try:
                outcome = future.result(timeout=_LOOK_SECONDS * 60)
            except Exception as error:
                future.cancel()
                if attempt < _SUBMISSIONS:
                    waiting.append((job, attempt + 1))
                    continue
                reason = f"The cluster could not run it ({type(error).__name__}: {error})."
                outcome = Outcome("its workers were lost", reason)
            yield job, outcome
    finally:
        if client.status == "running":
            with contextlib.suppress(Exception):
                client.cancel([future for future, _, _ in running.values()])
                client.run(release_children, on_error="ignore")
