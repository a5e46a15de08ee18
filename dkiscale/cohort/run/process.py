"""Running a job in a child process, so that no scan can kill or hang the worker that took it."""

import collections
import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from typing import IO, Any

from dkiscale.cohort.ledger.running import marked
from dkiscale.cohort.run.job import Job, Limits, Outcome
from dkiscale.io.files.location import Location

# Ctrl-C is the supervisor's to handle. Collecting cycles while importing would only waste time,
# but if collection were off then, Dask would turn it off again after each graph.
_PROGRAM = """\
import gc, signal
signal.signal(signal.SIGINT, signal.SIG_IGN)
gc.set_threshold(2_000_000)
from dkiscale.base.blas import start_with_one_thread
start_with_one_thread()
from dkiscale.cohort.run.child import serve
serve()
"""
# Otherwise glibc gives each chunk's memory back, and the system must clear it for the next.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**27)}
# Importing from a busy shared file system can take minutes.
_START_SECONDS = 600.0
_EXIT_SECONDS = 5.0
# A process may be killed through no fault of its scan, but not twice running.
_ATTEMPTS = 2
_GONE = object()

DIED, HUNG = "process-died", "no-progress"


def _why_dead(code: int | None) -> str:
    if code is not None and -code in signal.valid_signals():
        name = signal.Signals(-code).name
        hint = ", as happens when memory runs out" * (name == "SIGKILL")
        return f"was killed by {name}{hint}"
    return f"ended with status {code}"


class _Child:
    def __init__(self) -> None:
        path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env={**_KEEP_MEMORY, **os.environ, "PYTHONPATH": path},
        )
        self._started = False
        self._messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._printed: collections.deque[bytes] = collections.deque(maxlen=200)
        self._copier = threading.Thread(target=self._copy, args=[self.process.stderr], daemon=True)
        self._copier.start()
        threading.Thread(target=self._receive, args=[self.process.stdout], daemon=True).start()

    def _copy(self, pipe: IO[bytes]) -> None:
        with pipe:
            for line in pipe:
                self._printed.append(line)

    def _receive(self, pipe: IO[bytes]) -> None:
        with pipe, contextlib.suppress(EOFError, pickle.UnpicklingError):
            while True:
                self._messages.put(pickle.load(pipe))
        self._messages.put(_GONE)

    def hang_up(self) -> None:
        """The child then clears its scratch folder and leaves."""
        assert self.process.stdin is not None
        with contextlib.suppress(OSError):
            self.process.stdin.close()

    def end(self) -> None:
        self.hang_up()
        try:
            self.process.wait(_EXIT_SECONDS)
        except subprocess.TimeoutExpired:
            self.process.kill()
            # One that is stuck on a dead file server cannot even be killed.
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(_EXIT_SECONDS)

    def run(self, job: Job, limits: Limits) -> Outcome:
        assert self.process.stdin is not None
        self._printed.clear()
        with contextlib.suppress(OSError, ValueError):  # If it is dead, the wait will say so.
            self.process.stdin.write(pickle.dumps((job, limits)))
            self.process.stdin.flush()
        log = []
        while True:
            patience = limits.timeout if self._started else max(limits.timeout, _START_SECONDS)
            try:
                message = self._messages.get(timeout=patience)
            except queue.Empty:
                self.process.kill()
                self.end()
                cause = f"it made no progress for {patience:g} s, and was stopped."
                outcome = Outcome.failed(HUNG, cause, "If it is only slow, raise --timeout.")
                break
            self._started = True
            if isinstance(message, str):
                log.append(message)
            elif isinstance(message, Outcome):
                outcome = message
                break
            elif message is _GONE:
                self.end()
                self._copier.join(_EXIT_SECONDS)
                cause = f"its process died: it {_why_dead(self.process.returncode)}."
                outcome = Outcome.failed(DIED, cause, "See its log.")
                break
        if not outcome.failure:
            return outcome
        printed = b"".join(self._printed.copy()).decode(errors="replace")
        return outcome._replace(log=f"{''.join(log)}{printed}{outcome.log}")


class Children:
    """One child for each thread that has a job. They are kept, as starting one takes seconds."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[_Child] = []
        self._busy: set[_Child] = set()
        self._closed = False

    def _attempt(self, job: Job, limits: Limits) -> Outcome:
        with self._lock:
            if self._closed:
                return Outcome.failed(DIED, "The run was stopped.")
            self._idle = [child for child in self._idle if child.process.poll() is None]
            child = self._idle.pop() if self._idle else _Child()
            self._busy.add(child)
        outcome = child.run(job, limits)
        with self._lock:
            self._busy.remove(child)
            if outcome.code not in (DIED, HUNG):
                self._idle.append(child)
        return outcome

    def run(self, job: Job, limits: Limits) -> Outcome:
        with marked(job.task.marker(job)):
            for _ in range(_ATTEMPTS):
                outcome = self._attempt(job, limits)
                if outcome.code != DIED:
                    break
        return outcome

    def close(self, busy_too: bool = True) -> None:
        with self._lock:
            self._closed = busy_too
            leaving, self._idle = [*self._idle, *(self._busy if busy_too else ())], []
        for child in leaving:
            child.hang_up()
        for child in leaving:
            child.end()


_of_this_worker = Children()


def supervise(job: Job, limits: Limits, shared: Sequence[Location]) -> tuple[str, Outcome]:
    """The task that a Dask worker runs for a scan. Returns the worker's address too."""
    from distributed import get_worker

    address = get_worker().address
    for folder in shared:  # Where its disk is not mounted, saving would make a folder of that name.
        if folder.local and not folder.exists():
            return address, Outcome.failed("no-shared-folder", f"{folder} is not there.")
    return address, _of_this_worker.run(job, limits)


def release_children() -> None:
    """Give a worker's memory back at the end of a run. Another run's jobs go on."""
    _of_this_worker.close(busy_too=False)
