"""A scheduler in this process, whose workers are jobs in a queue."""

import logging
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from distributed import Client, Scheduler, SpecCluster
from distributed.security import Security
from platformdirs import user_state_dir

from dkiscale.base.errors import InputError
from dkiscale.base.progress import notice
from dkiscale.clusters.closing import closing_quietly, silenced_below
from dkiscale.clusters.job_script import Launch, local_path
from dkiscale.clusters.jobs import Jobs
from dkiscale.clusters.queue_file import QueueFile
from dkiscale.io.files.scratch import scratch_folder

_MOST_JOBS = 10
_TEND_SECONDS = 0.5
_STOP_SECONDS = 5
# The scheduler's HTTP port has no authentication and cannot be closed.
_NO_PAGES: dict[str, Any] = {"distributed.scheduler.http.routes": []}


@contextmanager
def _tended(jobs: Jobs) -> Iterator[Jobs]:
    stop = threading.Event()

    def tend() -> None:
        try:
            while not stop.is_set():
                jobs.tend()
                stop.wait(_TEND_SECONDS)
        except Exception as error:
            jobs.failure = error

    thread = threading.Thread(target=tend, name="job queue", daemon=True)
    thread.start()
    try:
        yield jobs
    finally:
        stop.set()
        thread.join(_STOP_SECONDS)  # It may be waiting for an sbatch that hangs.
        jobs.cancel_all()


def most_jobs(queue: QueueFile, cores: int | None) -> int:
    """`cores` is the user's limit on cores in all."""
    if cores is None:
        return queue.settings.get("maximum-jobs", _MOST_JOBS)
    if cores < (each := queue.settings["cores"]):
        cause = f"--workers {cores} is less than one job, which has {each} cores in {queue.path}."
        raise InputError("bad-option", "", cause, "Allow more workers, or lower cores there.")
    return cores // each


def _make_keys(folder: Path) -> Security:
    """One certificate for one run. Only who can read its key can connect."""
    security = Security.temporary()
    for name, text in (("certificate", security.tls_ca_file), ("key", security.tls_worker_key)):
        (folder / f"{name}.pem").touch(0o600)
        (folder / f"{name}.pem").write_text(text)
    return security


def _start_scheduler(queue: QueueFile, security: Security) -> Any:
    given = dict(queue.get("scheduler-options") or {})
    options = {
        "dashboard": "dashboard_address" in given,
        "dashboard_address": "127.0.0.1:0",
        "port": 0,
        "interface": None if "host" in given else queue.get("interface"),
        **given,
        "protocol": "tls://",
        "security": security,
    }
    try:
        with dask.config.set({} if options["dashboard"] else _NO_PAGES):
            return SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security)
    except RuntimeError as error:
        cause = f"the scheduler cannot listen ({error})."
        remedy = "Check interface and scheduler-options."
        raise InputError("cannot-listen", queue.path, cause, remedy) from error


def start_queue(queue: QueueFile, cores: int | None, tasks: int, stack: ExitStack) -> Jobs:
    most = most_jobs(queue, cores)
    # Not in the cache, which may be deleted at any time: each new job needs the key.
    home = local_path(queue.get("shared-temp-directory") or user_state_dir("dkiscale"))
    logs = keys = stack.enter_context(scratch_folder(home))
    if folder := queue.get("log-directory"):
        logs = local_path(folder)
        logs.mkdir(parents=True, exist_ok=True)
    security = _make_keys(keys)
    stack.enter_context(silenced_below(logging.CRITICAL))
    scheduler = stack.enter_context(closing_quietly(_start_scheduler(queue, security)))
    client = stack.enter_context(closing_quietly(Client(scheduler, security=security)))
    address = scheduler.scheduler.contact_address or scheduler.scheduler.address
    name = f"{queue.settings.get('name', 'dkiscale')}-{os.urandom(3).hex()}"
    notice(f"This run's jobs are named {name}.")
    jobs = Jobs(queue, client, most, Launch(name, address, keys, logs), tasks)
    return stack.enter_context(_tended(jobs))
