"""Where a scan was worked on and what it took, and from that what a job should ask for."""

import contextlib
import math
import os
import re
import socket
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import dask

from dkiscale.base.words import count_of, format_size
from dkiscale.cohort.ledger.records import Record

# Of SLURM, PBS, LSF, AWS Batch, Google's Batch and Grid Engine.
_JOB_VARIABLES = (
    *("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "AWS_BATCH_JOB_ID", "BATCH_JOB_ID", "JOB_ID"),
)
# A job also holds the processes that supervise its scans.
_SUPERVISOR_BYTES = 500_000_000
_MEMORY_MARGIN, _TIME_MARGIN = 1.25, 1.5
# For importing from a shared disk, planning, and compiling kernels.
_START_SECONDS = 300


class Place(NamedTuple):
    node: str
    job: str  # as its queue shows it, or empty

    def __str__(self) -> str:
        return f"{self.node} (job {self.job})" if self.job else self.node


def this_place() -> Place:
    given = os.environ
    job = next(filter(None, map(given.get, _JOB_VARIABLES)), "")
    if "SLURM_ARRAY_JOB_ID" in given and "SLURM_ARRAY_TASK_ID" in given:
        job = f"{given['SLURM_ARRAY_JOB_ID']}_{given['SLURM_ARRAY_TASK_ID']}"
    return Place(given.get("SLURMD_NODENAME") or socket.gethostname(), job)


def utc_now() -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())


def forget_peak_memory() -> None:
    """A process does many scans, and each should report its own peak."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def _peak_memory() -> int:
    """Not from getrusage, whose figure starts at the size of the parent process."""
    with contextlib.suppress(OSError):
        if found := re.search(rb"VmHWM:\s*(\d+)", Path("/proc/self/status").read_bytes()):
            return 1024 * int(found[1])
    return 0


class Meter:
    """Measures this process from now on."""

    def __init__(self) -> None:
        self._started, self._clock = utc_now(), time.monotonic()

    def read(self) -> dict[str, Any]:
        """Fields of a `Record`."""
        return {
            **this_place()._asdict(),
            "started": self._started,
            "seconds": round(time.monotonic() - self._clock, 2),
            "cores": dask.config.get("num_workers", None) or 1,
            "peak_memory": _peak_memory(),
        }


def _time_limit(seconds: float) -> str:
    minutes = math.ceil((_START_SECONDS + _TIME_MARGIN * seconds) / 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:00"


class Suggestion(NamedTuple):
    """For a job of one core, in the units of sbatch."""

    mem: str
    time: str  # to do all of `scans`
    least_time: str  # to do the slowest
    scans: int
    mean_seconds: float  # of one core
    longest_seconds: float
    peak_memory: int

    def __str__(self) -> str:
        return (
            f"A scan took {self.mean_seconds:,.1f} s of a core on average and "
            f"{self.longest_seconds:,.1f} s at most, and up to {format_size(self.peak_memory)}.\n"
            f"For {count_of(self.scans)} on one core, ask for --mem={self.mem} --time={self.time}. "
            f"On N cores, ask for N times that memory and an Nth of that time, but at least "
            f"{self.least_time}."
        )


def suggest(done: Sequence[Record], left: int) -> Suggestion | None:
    """For the scans that are `left`, or else for doing all again. None if none was measured."""
    if not (measured := [record for record in done if record.peak_memory]):
        return None
    seconds = [record.seconds * record.cores for record in measured]
    mean, longest, scans = sum(seconds) / len(seconds), max(seconds), left or len(done)
    peak = max(record.peak_memory for record in measured)
    mem = 100 * math.ceil((_MEMORY_MARGIN * peak + _SUPERVISOR_BYTES) / 2**20 / 100)
    limits = _time_limit(max(scans * mean, longest)), _time_limit(longest)
    return Suggestion(f"{mem}M", *limits, scans, round(mean, 2), longest, peak)
