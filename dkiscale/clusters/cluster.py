"""A place where graphs run, as a job sees it."""

import time
from collections.abc import Sequence
from typing import Any

from dkiscale.base.errors import WorkError
from dkiscale.clusters import checks
from dkiscale.io.files.location import Location

# Long enough for an autoscaler to bring up a machine and pull an image.
NO_WORKER_SECONDS = 600.0
_LOOK_SECONDS = 2.0


async def _close_workers(workers: Sequence[str], dask_scheduler: Any) -> None:
    """Unlike `retire_workers`, this also lets the last worker go."""
    for worker in workers:
        await dask_scheduler.remove_worker(worker, expected=True, stimulus_id=f"drop-{worker}")


class Cluster:
    """This process's threads if `client` is None, and otherwise a scheduler and its workers.

    `elsewhere` says that the workers may be on other machines, with other software and disks.
    """

    replacements = 0  # how many bad jobs in a row may yet be followed by a good one

    def __init__(self, client: Any = None, elsewhere: bool = True) -> None:
        self.client, self.expected = client, 0
        self.elsewhere = elsewhere and client is not None
        self._looked = self._staffed = time.monotonic()

    def expect(self, tasks: int) -> None:
        """Say how many tasks could run at once from now on. A job queue scales to that."""
        self.expected = tasks

    def check(self) -> None:
        """Raise `WorkError` if waiting longer is of no use. It is cheap to call."""
        if self.client is None:
            return
        if self.client.status == "closed":
            raise WorkError(
                "scheduler-lost",
                "",
                "The Dask scheduler stopped answering.",
                "Start it, and run the command again.",
            )
        now = time.monotonic()
        if now - self._looked < _LOOK_SECONDS or self.client.status != "running":
            return
        # Time in which nobody looked does not count as time without a worker.
        self._staffed += max(0, now - self._looked - 2 * _LOOK_SECONDS)
        self._looked = now
        try:
            if self.client.nthreads():
                self._staffed = now
        except OSError:
            return  # The client tries to reconnect, and closes if it cannot.
        if now - self._staffed > NO_WORKER_SECONDS:
            address = self.client.scheduler.address
            raise WorkError(
                "no-worker",
                "",
                f"The scheduler at {address} has had no worker for {NO_WORKER_SECONDS:.0f} s.",
                f"Start one with `dask worker {address}`, and run the command again.",
            )

    def check_versions(self) -> None:
        if self.elsewhere:
            checks.check_versions(self.client)

    def require_access(self, read: Sequence[Location] = (), write: Sequence[Location] = ()) -> None:
        """Refuse files that some worker cannot read, and folders that it does not share."""
        if self.elsewhere:
            for fault in checks.access_faults(self.client, read, write).values():
                raise fault

    def drop(self, workers: Sequence[str], node: str | None) -> None:
        """Close these workers, and if possible start no more on `node`."""
        self.client.run_on_scheduler(_close_workers, workers)
