"""Making threads, worker processes, a scheduler or a job queue the place where graphs run."""

import logging
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any

import dask

from dkiscale.base.blas import THREAD_VARIABLES
from dkiscale.base.errors import InputError, WorkError
from dkiscale.base.progress import notice
from dkiscale.clusters.closing import closing_quietly, silenced_below
from dkiscale.clusters.cluster import Cluster
from dkiscale.clusters.resources import MEMORY_STEPS, Allocation, names_queue
from dkiscale.dataset.compute import watchers
from dkiscale.io.files.paths import reached
from dkiscale.io.files.scratch import local_copy, scratch_folder

_CONNECT_SECONDS = 10
_TLS_ADVICE = (
    "Name the files of its authority and of your certificate and key in "
    "DASK_DISTRIBUTED__COMM__TLS__CA_FILE, DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT and "
    "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY."
)


def _local_cluster(allocation: Allocation, stack: ExitStack) -> Any:
    from distributed import LocalCluster

    environment = {f"distributed.nanny.pre-spawn-environ.{name}": 1 for name in THREAD_VARIABLES}
    limits = {f"distributed.worker.memory.{step}": False for step in MEMORY_STEPS}
    # Dask's HTTP ports have no authentication and cannot be closed, so they get no pages.
    pages: dict[str, Any] = {f"distributed.{r}.http.routes": [] for r in ("scheduler", "worker")}
    stack.enter_context(dask.config.set({**environment, **limits, **pages}))
    stack.enter_context(silenced_below(logging.ERROR))
    cluster = LocalCluster(
        n_workers=allocation.workers,
        threads_per_worker=1,
        memory_limit=allocation.worker_memory or "auto",
        host="127.0.0.1",
        protocol="tls://",
        security=True,  # A key for this run alone, since other users can reach loopback too.
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=str(stack.enter_context(scratch_folder(None))),
        silence_logs=logging.ERROR,  # for the workers
    )
    return stack.enter_context(closing_quietly(cluster))


def _join(address: str, stack: ExitStack) -> Cluster:
    from distributed import Client

    if ":" not in address:
        raise InputError(
            "bad-option",
            "",
            f"--cluster {address}: not understood.",
            "Give threads, local, a scheduler's address such as tcp://HOST:8786, or a job "
            "queue's .yaml file.",
        )
    tls = address.startswith("tls:")
    if tls and not dask.config.get("distributed.comm.tls.ca-file", None):
        raise InputError("no-tls", "", f"--cluster {address}: TLS is not set up.", _TLS_ADVICE)
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        advice = _TLS_ADVICE if tls else "If it uses TLS, write tls:// before its address."
        raise InputError(
            "no-scheduler",
            "",
            f"--cluster {address}: no Dask scheduler answers there ({error.__cause__ or error}).",
            f"Check the address, or start one with `dask scheduler`. {advice}",
        ) from error
    cluster = Cluster(stack.enter_context(closing_quietly(client)))
    cluster.check_versions()  # A wait for workers would be wasted on the wrong scheduler.
    return cluster


def _start(allocation: Allocation, tasks: int, stack: ExitStack) -> Cluster:
    if allocation.cluster == "local":
        from distributed import Client

        client = Client(_local_cluster(allocation, stack))
        return Cluster(stack.enter_context(closing_quietly(client)), elsewhere=False)
    if names_queue(allocation.cluster):
        from dkiscale.clusters.job_queue import start_queue
        from dkiscale.clusters.queue_file import read_queue_file

        with local_copy(reached(allocation.cluster)) as path:
            queue = read_queue_file(path)
        return start_queue(queue, allocation.most_cores, tasks, stack)
    return _join(allocation.cluster, stack)


def _wait_for_worker(cluster: Cluster) -> None:
    speak_at = time.monotonic() + 10
    while not cluster.client.nthreads():
        cluster.check()
        if time.monotonic() > speak_at:
            notice(f"Waiting for a worker to join {cluster.client.scheduler.address}.")
            speak_at = float("inf")
        time.sleep(0.1)


@contextmanager
def _losses_explained(cluster: Cluster) -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError

    try:
        yield
    except KilledWorker as error:
        raise WorkError(
            "out-of-memory",
            "",
            "One chunk killed every worker that tried it, most likely for want of memory.",
            "Give the workers more, or lower --chunk-size.",
        ) from error
    except (CancelledError, ClosedClientError, CommClosedError) as error:
        cluster.check()
        raise WorkError(
            "scheduler-lost",
            "",
            "Contact with the Dask scheduler was lost.",
            "Check that it is running, and run the command again.",
        ) from error


@contextmanager
def use_cluster(allocation: Allocation, tasks: int = 1) -> Iterator[Cluster]:
    """Within the block, Dask computes where the allocation says, and there is a worker.

    `tasks` is how many could run at once, so that a queue's jobs can wait side by side.
    """
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(num_workers=allocation.workers))
        if allocation.cluster == "threads":
            stack.enter_context(dask.config.set(scheduler="threads"))
            yield Cluster()
            return
        cluster = _start(allocation, tasks, stack)
        watchers[cluster.client] = cluster.check
        stack.callback(watchers.pop, cluster.client)
        with _losses_explained(cluster):
            _wait_for_worker(cluster)
            cluster.check_versions()
            yield cluster
