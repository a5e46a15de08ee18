"""Doing a task for each finished scan. A scan for which it fails stays finished."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from dkiscale.base.errors import InputError, WorkError, warn
from dkiscale.base.words import count_of, some_of
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.ledger.records import MADE_FROM
from dkiscale.cohort.ledger.status import State
from dkiscale.cohort.run.job import DISK_FULL, Job, Task
from dkiscale.cohort.run.runner import allocate_scans, workers_for
from dkiscale.io.files.location import Location
from dkiscale.options.cohort import RUNNING
from dkiscale.options.option import Options

# Other warnings were given when the scan was fitted.
_PASSED_ON = ("edited-output", "maps-left-out")


class Tally(NamedTuple):
    """Of scans. `failures` gives, by code, the first reason and the names of all that failed."""

    written: int
    kept: int
    failures: dict[str, tuple[str, list[str]]]

    def __str__(self) -> str:
        return f"{count_of(self.written)} written, {self.kept:,} up to date already"

    def checked(self, out: Location) -> "Tally":
        if not self.failures:
            return self
        count = sum(len(names) for _, names in self.failures.values())
        lines = [f"  {some_of(names)}: {reason}" for reason, names in self.failures.values()]
        cause = "\n".join([f"{self}, {count:,} failed.", *lines, ""])
        raise WorkError("scans-failed", out, cause, "The same command will retry only those.")


def require_tensors(cohort: Location, states: Sequence[State]) -> None:
    if any(state.record and MADE_FROM in state.record.inputs for state in states):
        cause = "holds resampled maps, and no tensors."
        raise InputError("no-tensors", cohort, cause, "Give the cohort that it was made from.")


def job_for(task: Task, state: State, scan: Any) -> Job:
    return Job(task, state.entry.name, scan, state.entry.stem)


def in_shard(states: list[State], running: Options) -> list[State]:
    return list(Selection(shard=running.shard).take_shard(states))


def do_jobs(
    jobs: Sequence[Job],
    total: int,
    running: Options,
    cohort: Location,
    out: Location,
    client: Any = None,
) -> Tally:
    """`total` counts the scans that needed no job too. A job's result is the bytes it wrote."""
    written, kept = 0, total - len(jobs)
    failures: dict[str, tuple[str, list[str]]] = {}
    if not jobs:
        return Tally(written, kept, failures)
    running = running.only(RUNNING)
    allocation, timeout = allocate_scans(running), running.timeout
    with workers_for(jobs, allocation, timeout, client, read=[cohort], write=[out]) as outcomes:
        for job, outcome in outcomes:
            for finding in outcome.warnings:
                if finding.code in _PASSED_ON:
                    warn(finding.code, job.name, finding.cause, finding.remedy)
            if outcome.failure:
                reason = f"{outcome.reason}\n{outcome.log}".rstrip()
                failures.setdefault(outcome.code, (reason, []))[1].append(job.name)
            else:
                written, kept = written + bool(outcome.result), kept + (not outcome.result)
            if outcome.code == DISK_FULL:
                break
    return Tally(written, kept, failures)
