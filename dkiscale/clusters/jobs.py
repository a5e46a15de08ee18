"""Keeping as many jobs in a queue as the work needs.

Dask's adaptive scaling cannot see the scans that a cohort has yet to submit, never notices a job
that ends before its worker connects, and its `--lifetime` cuts a running scan short.
"""

import asyncio
import itertools
import math
import os
import shlex
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from distributed.core import Status

from dkiscale.base.errors import InputError, WorkError
from dkiscale.base.progress import notice
from dkiscale.clusters.cluster import Cluster
from dkiscale.clusters.job_script import LAST_LINE, STARTED_VARIABLE, Launch, directive, make_job
from dkiscale.clusters.queue_file import QueueFile, walltime_seconds

_START_SECONDS = 12 * 3600
_RETIRE_SECONDS = 600
# Long enough for a worker that crashed to be started again within its job.
_SILENT_SECONDS = 120
_SURPLUS_SECONDS = 10
_LEAST_SERVICE_SECONDS = 60
_RESUBMIT_SECONDS = 60
_SUBMISSIONS_AT_ONCE = 10
_FALSE_STARTS = 3
_SUBMIT_SECONDS, _ASK_SECONDS = 120, 30
_SLURM_ENDED = ("COMPLET", "CANCELLED", "FAILED", "TIMEOUT", "NODE_", "BOOT_", "OUT_", "DEADLINE")


class Worker(NamedTuple):
    address: str
    has_tasks: bool
    has_results: bool


@dataclass(eq=False)
class QueueJob:
    name: str
    handle: Any  # dask-jobqueue's
    log: Path
    workers: list[Worker] = field(default_factory=list)
    last_seen: float | None = None
    last_listed: float | None = None
    retire_at: float = math.inf
    was_idle: bool = False


async def _survey(scheduler: Any) -> tuple[dict[str, list[Worker]], int]:
    """The workers by their job's name, and the number of tasks that could be running."""
    workers: dict[str, list[Worker]] = {}
    tasks = len(scheduler.queued) + len(scheduler.unrunnable)
    for state in scheduler.workers.values():
        worker = Worker(state.address, bool(state.processing), bool(state.has_what))
        workers.setdefault("-".join(str(state.name).split("-")[:2]), []).append(worker)
        tasks += len(state.processing)
    return workers, tasks


def _job_age() -> float:
    """By the node's own clock, which may differ from ours."""
    return time.time() - float(os.environ[STARTED_VARIABLE])


def _take_no_more(dask_worker: Any) -> bool:
    """Let a worker finish its task and start no other. Returns whether it is idle."""
    if dask_worker.status == Status.running:
        dask_worker.status = Status.paused
    return not dask_worker.state.executing and not dask_worker.state.long_running


def _ask(queue: QueueFile, program: str, *arguments: str) -> str | None:
    """What one of the queue's programs prints, or None if it fails or hangs."""
    command = shlex.split(program)
    if queue.kind == "slurm":
        clusters = os.environ.get("SBATCH_CLUSTERS") or directive(queue, "-M|--clusters?(?=[= ])")
        command += [f"--clusters={clusters}"] * bool(clusters)
    # These variables are the user's own filters, which would hide our jobs.
    env = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        return subprocess.check_output(
            [*command, *arguments], stderr=subprocess.DEVNULL, env=env, timeout=_ASK_SECONDS
        ).decode(errors="replace")
    except (OSError, subprocess.SubprocessError):
        return None


def _slurm_states(queue: QueueFile, name: str) -> dict[str, str] | None:
    """By id. Jobs that have ended stay listed for some minutes."""
    answer = _ask(queue, "squeue -h --all --states=all", f"--name={name}", "--format=%i %T, %r")
    return None if answer is None else dict(x.partition(" ")[::2] for x in answer.splitlines())


def _log_end(log: Path) -> list[str]:
    try:
        return log.read_text(errors="replace").splitlines()[-8:]
    except OSError:
        return []


class Jobs(Cluster):
    """`tend` must be called often, and always from the same thread."""

    def __init__(self, queue: QueueFile, client: Any, most: int, run: Launch, tasks: int) -> None:
        super().__init__(client)
        self.queue, self.most, self.run, self.expected = queue, most, run, tasks
        self.replacements = most + 1  # Each job that is waiting may land on the bad node.
        self.failure: Exception | None = None  # what has ended the tending
        self._avoided: frozenset[str] = frozenset()
        self._jobs: list[QueueJob] = []
        self._names = (f"job-{number}" for number in itertools.count(1))
        self._limit = walltime_seconds(queue.kind, str(queue.get("walltime")))
        self._accepted = False
        self._false_starts = 0
        self._state = ""
        self._changed = self._all_needed = self._ask_at = self._submit_at = time.monotonic()

    def check(self) -> None:
        if self.failure is not None:
            raise self.failure

    def tend(self) -> None:
        workers, backlog = self.client.sync(_survey, self.client.cluster.scheduler)
        now = time.monotonic()
        for job in self._jobs:
            self._observe(job, workers.get(job.name, []), now)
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
        self._submit_at = math.inf  # A slow sbatch may still be holding `tend` up.
        self._cancel(list(self._jobs))

    def _cancel(self, jobs: list[QueueJob]) -> None:
        self._jobs = [job for job in self._jobs if job not in jobs]
        if jobs:
            _ask(self.queue, jobs[0].handle.cancel_command, *(job.handle.job_id for job in jobs))

    def drop(self, workers: Sequence[str], node: str | None) -> None:
        """A job was bad. Unless its successor can be kept off that node, there is no hurry."""
        if node and self.queue.kind == "slurm":
            self._avoided |= {node}
        elif sum(bool(job.workers) for job in self._jobs) > 1:
            self._submit_at = time.monotonic() + _RESUBMIT_SECONDS
        super().drop(workers, node)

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
        states = _slurm_states(self.queue, self.run.name) if self.queue.kind == "slurm" else None
        for job in absent:
            # A job that is not listed may only be hidden, so it is left to the timeouts.
            state = (states or {}).get(job.handle.job_id, "")
            if state or (job.last_listed and states is None):
                job.last_listed = now
            silent = now - (job.last_seen or job.last_listed or now) > _SILENT_SECONDS
            if silent or state.startswith(_SLURM_ENDED) or LAST_LINE in _log_end(job.log):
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
        handle = make_job(self.queue, self.run, name, self._avoided)
        program = handle.submit_command
        handle.submit_command = f"timeout --signal=KILL {_SUBMIT_SECONDS} {program}"
        try:
            asyncio.run(handle.start())
        except (OSError, RuntimeError, ValueError) as error:
            reason = " ".join(str(error).rpartition("stderr:")[2].split()) or "no answer"
            if self._avoided:  # They may be all the nodes that there are.
                self._avoided = frozenset()
                return
            if not self._accepted:
                raise InputError(
                    "job-refused",
                    self.queue.path,
                    f"{program} did not take a job ({reason}).",
                    "Correct the file, and run dkiscale where jobs can be submitted.",
                ) from error
            # A limit on one user's jobs, most likely, or a busy controller.
            self._state = f" (it takes no more jobs: {reason})"
            self._submit_at = now + _RESUBMIT_SECONDS
            return
        self._jobs.append(QueueJob(name, handle, self.run.log(name)))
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
