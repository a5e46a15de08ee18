"""Which of a cluster's workers may have scans.

A faulty worker fails each scan at once and asks for the next, so left alone it would take them all.
"""

import contextlib
import socket
import time
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence

from dkiscale.base.errors import Finding, InputError, warn
from dkiscale.clusters import checks
from dkiscale.clusters.cluster import Cluster
from dkiscale.cohort.ledger.usage import Place, this_place
from dkiscale.io.files.location import Location

# As many scans in a row that only one worker fails, or as many bad nodes and no good one, are no
# longer chance.
_TOO_MANY = 3
_TRUSTED_SECONDS = 10.0
_WAIT_SECONDS = 0.2


class Roster:
    """Workers, known by their addresses, must be able to `read` and `write` those places."""

    def __init__(
        self, cluster: Cluster, read: Sequence[Location], write: Sequence[Location]
    ) -> None:
        self.cluster, self.read, self.write = cluster, read, write
        self.dropped: set[str] = set()
        self.proven: set[str] = set()  # each has done a scan
        self._places: dict[str, Place] = {}
        self._passed: dict[str, float] = {}  # when each was last found fit
        self._strikes: Counter[str] = Counter()
        self._lost: list[Place] = []  # those dropped since a scan was last done

    def present(self) -> set[str]:
        """It is empty while the client is reconnecting."""
        with contextlib.suppress(OSError):
            if self.cluster.client.status == "running":
                return self.cluster.client.nthreads().keys() - self.dropped
        return set()

    def admit(self) -> None:
        """Return once work can start, or refuse. A queue gets time to replace a bad job."""
        self._examine(self.present())
        while self.dropped and not self._passed:
            self.cluster.check()
            time.sleep(_WAIT_SECONDS)
            self._examine(self.present())

    def vet(self, worker: str | None, failed: bool) -> None:
        """Before an outcome is believed: examine newcomers, and a worker that has just failed."""
        passed = self._passed.get(worker or "")
        doubted = failed and passed is not None and time.monotonic() - passed > _TRUSTED_SECONDS
        if worker not in self.dropped and (passed is None or doubted):
            with contextlib.suppress(OSError):  # What fails here too is no worker's fault.
                self._examine(self.present() - (self._passed.keys() - {worker}))

    def _examine(self, workers: Collection[str]) -> None:
        if not workers:
            return
        client = self.cluster.client
        # A worker with another version of dkiscale, or none, can answer only the first question.
        for worker, node in checks.answers(client, workers, socket.gethostname).items():
            if isinstance(node, str):
                self._places[worker] = Place(node, "")
        for worker, place in checks.answers(client, workers, this_place).items():
            if isinstance(place, Place):
                self._places[worker] = place
        read = [place for place in self.read if checks.can_read_here(place)]
        faults = checks.access_faults(client, read, self.write, workers)
        faults |= checks.software_faults(client, workers)
        self._passed |= dict.fromkeys({*workers} - faults.keys(), time.monotonic())
        self._drop(faults)

    def _place(self, worker: str) -> Place:
        return self._places.get(worker) or Place(worker, "")

    def _drop(self, faults: Mapping[str, InputError]) -> None:
        if not faults:
            return
        by_place = defaultdict(list)
        for worker in faults:
            by_place[self._place(worker)].append(worker)
            self._passed.pop(worker, None)
        self._lost += [place for place in by_place if not place.job or place not in self._lost]
        sound = {self._place(worker).node for worker in self.present() & self._passed.keys()}
        for place, workers in by_place.items():
            code, file, cause, remedy, _ = faults[workers[0]].findings[0]
            if not sound and self._is_hopeless():
                raise InputError(code, file, f"{cause} It is on {place}.", remedy)
            self.dropped.update(workers)
            self.cluster.drop(workers, None if place.node in sound else place.node)
            who = "a worker" if len(workers) == 1 else f"{len(workers)} workers"
            said = f"Dropped {who} on {place}. {Finding(code, file, cause)}"
            warn("worker-dropped", "", said, "Other workers do its scans.")

    def _is_hopeless(self) -> bool:
        nodes = {place.node for place in self._lost}
        return len(nodes) >= _TOO_MANY or len(self._lost) > self.cluster.replacements

    def others(self, tried: Collection[str]) -> list[str]:
        """Workers for a second opinion: on other nodes if possible, and known to be sound."""
        nodes = {self._place(worker).node for worker in tried}

        def merit(worker: str) -> tuple[bool, bool]:
            return self._place(worker).node not in nodes, worker in self.proven

        untried = self.present() - {*tried}
        best = max(map(merit, untried), default=None)
        return [worker for worker in untried if merit(worker) == best]

    def credit(self, worker: str, failures: Mapping[str, str]) -> None:
        """`worker` has done a scan that others had failed, for these reasons."""
        self.proven.add(worker)
        self._lost.clear()
        self._strikes[worker] = 0
        for other in failures.keys() - self.dropped - {worker}:
            self._strikes[other] += 1
            if self._strikes[other] >= _TOO_MANY:
                cause = f"It failed {_TOO_MANY} scans that others then did: {failures[other]}"
                self._drop({other: InputError("bad-worker", "", cause)})
