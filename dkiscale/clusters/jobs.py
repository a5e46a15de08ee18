"""Keeping as many jobs in a queue as the work needs.

Dask's adaptive scaling cannot see the scans that a cohort has yet to submit, never notices a job
that ends before its worker connects, and its `--lifetime` cuts a running scan short.
"""

import asyncio
import itertools
import math
import os
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from dkiscale.base.errors import InputError, WorkError
from dkiscale.base.progress import notice
from dkiscale.clusters.job_script import LAST_LINE, STARTED_VARIABLE, time_limit
from dkiscale.clusters.queue_file import QueueFile

_START_SECONDS = 12 * 3600
_RETIRE_SECONDS = 600
# Long enough for a worker that crashed to be started again within its job.
_SILENT_SECONDS = 120
_SURPLUS_SECONDS = 10
_LEAST_SERVICE_SECONDS = 60
_RESUBMIT_SECONDS = 60
_SUBMISSIONS_AT_ONCE = 10
_FALSE_STARTS = 3


class Worker(NamedTuple):
    address: str
    job: str
    has_tasks: bool
    has_results: bool


@dataclass
class QueueJob:
    name: str
    handle: Any  # dask-jobqueue's
    log: Path
    workers: list[Worker] = field(default_factory=list)
    last_seen: float | None = None
    retire_at: float = math.inf
    was_idle: bool = False


async def _survey(scheduler: Any) -> tuple[list[Worker], int]:
    """The workers, and the number of tasks that could be running."""
    states = scheduler.workers.values()
    workers = [
        Worker(
            s.address, "-".join(str(s.name).split("-")[:2]), bool(s.processing), bool(s.has_what)
        )
        for s in states
    ]
    waiting = len(scheduler.queued) + len(scheduler.unrunnable)
    return workers, waiting + sum(len(state.processing) for state in states)


def _job_age() -> float:
    """By the node's own clock, which may differ from ours."""
    return time.time() - float(os.environ[STARTED_VARIABLE])


def _take_no_more(dask_worker: Any) -> bool:
    """Let a worker finish its task and start no other. Returns whether it is idle."""
    from distributed.core import Status

    if dask_worker.status == Status.running:
        dask_worker.status = Status.paused
    return not dask_worker.state.executing and not dask_worker.state.long_running


def _slurm_states() -> dict[str, str] | None:
    """What SLURM says of this user's jobs, by id, or None if it does not answer."""
    command = ["squeue", "--noheader", "--all", f"--user={os.getuid()}", "--format=%i %T, %r"]
    try:
        answer = subprocess.run(command, capture_output=True, text=True, check=True, timeout=30)
    except (OSError, subprocess.SubprocessError):
        return None
    return dict(line.partition(" ")[::2] for line in answer.stdout.splitlines())


def _log_end(log: Path) -> list[str]:
    try:
        return log.read_text(errors="replace").splitlines()[-8:]
    except OSError:
        return []


class Jobs:
    """`tend` must be called often, and always from the same thread."""

    def __init__(
        self, queue: QueueFile, client: Any, most: int, make: Callable[[str], tuple[Any, Path]]
    ) -> None:
        self.queue, self.client, self.most, self.make = queue, client, most, make
        self.expected = 0
        self._jobs: list[QueueJob] = []
        self._names = (f"job-{number}" for number in itertools.count(1))
        self._limit = time_limit(queue)
        self._accepted = False
        self._false_starts = 0
        self._state = ""
        self._staffed = self._all_needed = self._ask_at = self._submit_at = time.monotonic()
        self._changed = self._staffed

    def tend(self) -> None:
        workers, backlog = self.client.sync(_survey, self.client.cluster.scheduler)
        now = time.monotonic()
        by_job: dict[str, list[Worker]] = {}
        for worker in workers:
            by_job.setdefault(worker.job, []).append(worker)
        for job in self._jobs:
            self._observe(job, by_job.get(job.name, []), now)
        if workers:
            self._staffed = now
        self._drop_ended(now, bool(workers))
        self._scale(max(self.expected, backlog), now)
        for job in [job for job in self._jobs if job.workers and job.retire_at <= now]:
            self._retire(job, now)
        if now - self._staffed > self.queue.settings.get("start-timeout", _START_SECONDS):
            raise WorkError(
                "no-worker",
                self.queue.path,
                f"the queue started no worker in {now - self._staffed:.0f} s{self._state}.",
                "Ask for fewer cores, less memory or less time, choose another queue, or raise "
                "start-timeout.",
            )

    def cancel_all(self) -> None:
        self._cancel(list(self._jobs))

    def _cancel(self, jobs: list[QueueJob]) -> None:
        for job in jobs:
            asyncio.run(job.handle.close())
            self._jobs.remove(job)

    def _observe(self, job: QueueJob, workers: list[Worker], now: float) -> None:
        if job.workers and not workers:
            self._changed = self._ask_at = now
        job.workers = workers
        if not workers:
            return
        if job.last_seen is None:
            ages = self.client.run(_job_age, workers=[workers[0].address], on_error="ignore")
            left = self._limit - max(ages.values(), default=0)
            margin = self.queue.settings.get("retire-before", min(_RETIRE_SECONDS, left / 4))
            # A job whose start took most of its time must still get some work done.
            job.retire_at = now + max(left - margin, min(left / 4, _LEAST_SERVICE_SECONDS))
            self._false_starts = 0
        job.last_seen = now

    def _drop_ended(self, now: float, staffed: bool) -> None:
        absent = [job for job in self._jobs if not job.workers]
        if not absent or now < self._ask_at:
            return
        # A queue's controller serves a whole site, so the longer the wait, the rarer the question.
        self._ask_at = now + min(60, max(2, (now - self._changed) / 4))
        states = _slurm_states() if self.queue.kind == "slurm" else None
        for job in absent:
            state = None if states is None else states.get(job.handle.job_id, "COMPLETED")
            ended = LAST_LINE in _log_end(job.log) or (state or "").startswith("COMPLET")
            if ended or now - (job.last_seen or now) > _SILENT_SECONDS:
                self._cancel([job])
                if job.last_seen is None:
                    self._false_start(job, now, staffed)
            elif state and job.last_seen is None:
                self._note(f" (job {job.handle.job_id} is {state})", now - self._staffed)

    def _note(self, state: str, waited: float) -> None:
        first = not self._state or self._state.split()[1] == state.split()[1]
        if first and state != self._state and waited > 1:
            self._state = state
            if "PENDING" in state:
                notice(f"Waiting for the queue{state}.")

    def _false_start(self, job: QueueJob, now: float, staffed: bool) -> None:
        self._false_starts += 1
        self._state = ""
        if self._false_starts < _FALSE_STARTS:
            return
        self._submit_at = now + _RESUBMIT_SECONDS
        if staffed:
            return
        lines = [line for line in _log_end(job.log) if line != LAST_LINE]
        evidence = "\n  ".join(["The last one's log ends:", *lines])
        if not lines:
            evidence = f"They left no log, so perhaps the nodes cannot see {job.log.parent}."
        raise WorkError(
            "no-worker",
            self.queue.path,
            f"{self._false_starts} jobs ended before their workers reached "
            f"{self.client.scheduler.address}.",
            f"Check python, job-script-prologue, interface and shared-temp-directory. {evidence}",
        )

    def _scale(self, tasks: int, now: float) -> None:
        wanted = min(self.most, max(1, math.ceil(tasks / self.queue.settings["cores"])))
        # A retiring job does not count, so its successor is queued while it finishes.
        serving = [job for job in self._jobs if job.retire_at > now]
        if len(serving) <= wanted:
            self._all_needed = now
        for _ in range(min(wanted - len(serving), _SUBMISSIONS_AT_ONCE)):
            if now >= self._submit_at:
                self._submit(now)
        if now - self._all_needed > _SURPLUS_SECONDS:
            idle = [job for job in serving if not any(w.has_tasks for w in job.workers)]
            idle.sort(key=lambda job: (bool(job.workers), job.retire_at))
            for job in idle[: len(serving) - wanted]:
                job.retire_at = now
                if not job.workers:
                    self._cancel([job])

    def _submit(self, now: float) -> None:
        name = next(self._names)
        handle, log = self.make(name)
        try:
            asyncio.run(handle.start())
        except (OSError, RuntimeError, ValueError) as error:
            reason = " ".join(str(error).rpartition("stderr:")[2].split())
            if not self._accepted:
                raise InputError(
                    "job-refused",
                    self.queue.path,
                    f"{handle.submit_command} did not take a job ({reason}).",
                    "Correct the file, and run dkiscale where jobs can be submitted.",
                ) from error
            # A limit on one user's jobs, most likely, or a busy controller.
            self._state = f" (it takes no more jobs: {reason})"
            self._submit_at = now + _RESUBMIT_SECONDS
            return
        self._jobs.append(QueueJob(name, handle, log))
        self._accepted, self._changed, self._ask_at = True, now, now + 2

    def _retire(self, job: QueueJob, now: float) -> None:
        addresses = [worker.address for worker in job.workers]
        idle = self.client.run(_take_no_more, workers=addresses, on_error="ignore")
        heirs = any(other.workers and other.retire_at > now for other in self._jobs)
        # A task that ended since this round's survey has a result that the survey does not show.
        settled, job.was_idle = job.was_idle, all(idle.values())
        free = settled and job.was_idle and (heirs or not any(w.has_results for w in job.workers))
        if free and len(self.client.retire_workers(addresses)) == len(addresses):
            self._cancel([job])
