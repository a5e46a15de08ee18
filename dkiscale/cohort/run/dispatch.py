"""Handing jobs to a cluster's workers, and handing them on when a worker is lost or at fault."""

import contextlib
import time
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from dkiscale.cohort.run.job import Job, Limits, Outcome, Outcomes
from dkiscale.cohort.run.process import release_children, supervise
from dkiscale.cohort.run.roster import Roster
from dkiscale.dataset.window import windowed

_LOOK_SECONDS = 1.0
_FETCH_SECONDS = 60
_LEAST_WINDOW = 16
# Each time, Dask itself tries a task on four workers before it gives up.
_MOST_LOSSES = 3
_MOST_OPINIONS = 3


@dataclass(eq=False)
class _Ticket:
    """A job, and what has become of it so far."""

    job: Job
    outcome: Outcome = Outcome()  # noqa: RUF009
    losses: int = 0
    failures: dict[str, str] = field(default_factory=dict)  # by worker, why it failed there


class Dispatcher:
    def __init__(self, jobs: Sequence[Job], limits: Limits, roster: Roster) -> None:
        self.jobs, self.limits, self.roster = jobs, limits, roster
        self.cluster, self.client = roster.cluster, roster.cluster.client
        self._left, self._window, self._looked = len(jobs), _LEAST_WINDOW, 0.0
        # The futures that only certain workers may run, and those workers.
        self._pinned: dict[_Ticket, tuple[Any, list[str]]] = {}

    def _width(self) -> int:
        self.cluster.check()
        self.cluster.expect(self._left)
        if time.monotonic() - self._looked > _LOOK_SECONDS and self.client.status == "running":
            self._looked = time.monotonic()
            with contextlib.suppress(OSError):
                threads = self.client.nthreads()
                self._window = max(_LEAST_WINDOW, 3 * sum(threads.values()))
                for future, workers in self._pinned.values():
                    if threads.keys().isdisjoint(workers):  # It would wait for ever.
                        future.cancel()
        return self._window

    def _submit(self, ticket: _Ticket) -> Any:
        while self.client.status != "running":  # It is reconnecting.
            self.cluster.check()
            time.sleep(_LOOK_SECONDS)
        workers = self.roster.others(ticket.failures) if ticket.failures else []
        arguments, key = (ticket.job, self.limits, self.roster.write), f"scan-{uuid.uuid4().hex}"
        future = self.client.submit(supervise, *arguments, key=key, workers=workers or None)
        if workers:
            self._pinned[ticket] = future, workers
        return future

    def _is_lost(self, ticket: _Ticket, error: Exception) -> bool:
        """Returns whether to give up."""
        self.roster.vet(None, failed=True)
        ticket.losses += 1
        cause = f"its workers were lost ({type(error).__name__}: {error})."
        ticket.outcome = Outcome.failed("workers-lost", cause)
        return ticket.losses >= _MOST_LOSSES

    def _is_final(self, ticket: _Ticket, worker: str, outcome: Outcome) -> bool:
        """A failure may be the machine's, so another worker gets to try."""
        roster = self.roster
        roster.vet(worker, bool(outcome.failure))
        if worker in roster.dropped:
            return False
        ticket.outcome = outcome
        if not outcome.failure:
            roster.credit(worker, ticket.failures)
            return True
        confirmed = bool(ticket.failures) and (worker in roster.proven or worker in ticket.failures)
        ticket.failures[worker] = outcome.reason
        enough = confirmed or len(ticket.failures) == _MOST_OPINIONS
        return enough or not roster.others(ticket.failures)

    def _again(self, ticket: _Ticket, future: Any) -> bool:
        """The outcome is fetched at once, before its worker can leave."""
        self._pinned.pop(ticket, None)
        if not future.done():  # It has left already.
            future.cancel()
            return True
        try:
            worker, outcome = future.result(timeout=_FETCH_SECONDS)
        except Exception as error:
            future.cancel()
            final = self._is_lost(ticket, error)
        else:
            final = self._is_final(ticket, worker, outcome)
        self._left -= final
        return not final

    def outcomes(self, ordered: bool) -> Outcomes:
        tickets = map(_Ticket, self.jobs)
        done = windowed(self._submit, tickets, self._width, ordered=ordered, again=self._again)
        try:
            with contextlib.closing(done):
                for ticket, _ in done:
                    yield ticket.job, ticket.outcome
        finally:
            if self.client.status == "running":
                with contextlib.suppress(Exception):
                    self.client.run(release_children, on_error="ignore")
