"""What is sent to a worker, and what comes back."""

from dataclasses import dataclass
from typing import NamedTuple

from dkiscale.base.version import VERSION
from dkiscale.cohort.ledger.records import Input
from dkiscale.cohort.discover.scans import Scan
from dkiscale.cohort.fitting.task import Settings

DISK_FULL = "the disk is full"


@dataclass(frozen=True)
class Job:
    scan: Scan
    inputs: dict[str, Input]
    fingerprint: str
    settings: Settings
    out: str
    overwrite: bool
    scratch: str | None
    chunk_bytes: int
    timeout: float  # seconds without progress
    failed_before: bool = False
    threads: int = 1
    version: str = VERSION


class Outcome(NamedTuple):
    """`cause` is empty if the scan is done."""

    cause: str = ""
    reason: str = ""
    log: str = ""
    bytes_written: int = 0
