"""What is sent to a worker, and what comes back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from dkiscale.base.errors import Finding
from dkiscale.base.version import VERSION
from dkiscale.cohort.ledger.records import Input
from dkiscale.io.files.credentials import Rules
from dkiscale.io.files.location import Location, Memo

DISK_FULL = "disk-full"


class Bench(NamedTuple):
    """What a task has to work with, in its own process."""

    scratch: Path
    memo: Memo
    chunk_bytes: int
    say: Callable[[str], None]  # adds a line to `log`
    log: list[str]


class Task(ABC):
    """Work that is done for each scan. It is pickled, with each job."""

    label: str  # for the progress bar

    @abstractmethod
    def run(self, job: "Job", bench: Bench) -> Any:
        """Do one scan. The result, which should be small, goes back to the caller."""

    def marker(self, job: "Job") -> Location | None:
        """The file that shows others that this scan is running, if there is to be one."""
        return None


@dataclass(frozen=True)
class Job:
    task: Task
    name: str
    scan: Any  # as the task knows it
    stem: str = ""
    inputs: Mapping[str, Input] = field(default_factory=dict)
    fingerprint: str = ""
    failed_before: bool = False


class Limits(NamedTuple):
    """What every job of a run is given."""

    scratch: str | None
    chunk_bytes: int
    timeout: float  # seconds without progress
    threads: int = 1
    version: str = VERSION
    storage: Rules = ()


class Outcome(NamedTuple):
    """`failure` is empty if the scan is done."""

    failure: Sequence[Finding] = ()
    log: str = ""
    result: Any = None
    warnings: Sequence[Finding] = ()

    @classmethod
    def failed(cls, code: str, cause: str, remedy: str = "", log: str = "") -> "Outcome":
        return cls([Finding(code, "", cause, remedy, "failure")], log)

    @property
    def code(self) -> str:
        return self.failure[0].code if self.failure else ""

    @property
    def reason(self) -> str:
        return "\n".join(map(str, self.failure))


Outcomes = Generator[tuple[Job, Outcome], None, None]
