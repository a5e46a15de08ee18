"""The program that does jobs for a supervisor, one after another.

Jobs arrive pickled on standard input. On standard output go lines for the log, None as a sign of
life, and an `Outcome` at the end of each job.
"""

import contextlib
import errno
import faulthandler
import gc
import os
import pickle
import queue
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
from dask.callbacks import Callback

from dkiscale.base import progress
from dkiscale.base.errors import Finding, FindingError, InputError, InputWarning
from dkiscale.base.interrupts import interrupt_on
from dkiscale.base.version import VERSION
from dkiscale.cohort.ledger.usage import forget_peak_memory, this_place, utc_now
from dkiscale.cohort.run.job import DISK_FULL, Bench, Job, Limits, Outcome
from dkiscale.io.files.credentials import following
from dkiscale.io.files.location import Memo
from dkiscale.io.files.scratch import scratch_folder

_BEAT_SECONDS = 0.2
_GRACE_SECONDS = 5


class _Supervisor:
    """The other end of the pipes."""

    def __init__(self) -> None:
        self._pipe = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)  # Whatever a library prints must stay out of the messages.
        self._lock = threading.Lock()
        self._last_beat = 0.0
        self.log: list[str] = []

    def send(self, message: Any) -> None:
        with self._lock:
            self._pipe.write(pickle.dumps(message))
            self._pipe.flush()

    def beat(self, *_: Any) -> None:
        if time.monotonic() - self._last_beat > _BEAT_SECONDS:
            self._last_beat = time.monotonic()
            self.send(None)

    def say(self, text: str) -> None:
        self.log.append(f"{utc_now()} {text}\n")
        self.send(self.log[-1])


def _failure(error: Exception) -> Outcome:
    origin = error.__cause__ if isinstance(error, InputError) else error
    if isinstance(origin, OSError) and origin.errno in (errno.ENOSPC, errno.EDQUOT):
        remedy = "Free some space, or choose another output or --scratch, and run again."
        return Outcome.failed(DISK_FULL, f"the disk is full ({origin}).", remedy)
    if isinstance(error, FindingError):
        return Outcome(error.findings)
    if isinstance(error, MemoryError):
        remedy = "Use fewer --workers, or set --memory."
        return Outcome.failed("out-of-memory", "Out of memory.", remedy)
    if isinstance(error, OSError):
        return Outcome.failed("file-error", f"A file could not be read or written: {error}.")
    remedy = "This is a fault in dkiscale; please report it, with the log."
    cause = f"{type(error).__name__}: {error}."
    return Outcome.failed("unexpected-error", cause, remedy, traceback.format_exc())


@contextlib.contextmanager
def _scratch(parent: str | None) -> Iterator[Path]:
    """A folder that the user chose on the client may not exist on this machine."""
    with contextlib.ExitStack() as stack:
        try:
            folder = stack.enter_context(scratch_folder(parent))
        except InputError:
            folder = stack.enter_context(scratch_folder(None))
        yield folder


def _do(job: Job, limits: Limits, supervisor: _Supervisor) -> Outcome:
    supervisor.log.clear()
    forget_peak_memory()
    supervisor.say(f"dkiscale {VERSION} on {this_place()}, scan {job.name}")
    if limits.version != VERSION:
        cause = f"A worker has another version of dkiscale: {VERSION}, not {limits.version}."
        return Outcome.failed("other-version", cause, "Install the same one everywhere.")
    found: list[Finding] = []

    def show(*details: Any, **_: Any) -> None:
        warning = details[0]
        supervisor.say(f"Warning: {warning}")
        found.extend(warning.findings if isinstance(warning, InputWarning) else ())

    scheduler = "synchronous" if limits.threads == 1 else "threads"
    try:
        with (
            following(limits.storage),
            _scratch(limits.scratch) as folder,
            dask.config.set(scheduler=scheduler, num_workers=limits.threads),
            warnings.catch_warnings(action="always", category=UserWarning),
        ):
            warnings.showwarning = show
            memo = Memo(folder / "copies")
            bench = Bench(folder, memo, limits.chunk_bytes, supervisor.say, supervisor.log)
            return Outcome(result=job.task.run(job, bench), warnings=found)
    except Exception as error:
        return _failure(error)


def _listen(jobs: "queue.SimpleQueue[tuple[Job, Limits]]") -> None:
    """Pass jobs on. When the supervisor has gone, even by being killed, go too."""
    try:
        with os.fdopen(os.dup(0), "rb") as pipe:
            while True:
                jobs.put(pickle.load(pipe))
    except (EOFError, OSError):
        pass
    except Exception:
        traceback.print_exc()
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_GRACE_SECONDS)
    os._exit(1)


def serve() -> None:
    faulthandler.enable()
    interrupt_on(signal.SIGTERM)  # Unwinding clears the scratch folder away.
    supervisor = _Supervisor()
    progress.listeners.append(supervisor.beat)
    Callback(posttask=supervisor.beat).register()
    jobs: queue.SimpleQueue[tuple[Job, Limits]] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(jobs,), daemon=True).start()
    try:
        job = jobs.get()
        # Its task is imported now. Those objects live to the end, and need no more searching.
        gc.freeze()
        gc.set_threshold(20_000, 20, 20)
        while True:
            supervisor.send(_do(*job, supervisor))
            gc.collect()  # Figures and graphs are full of cycles, which would pile up.
            job = jobs.get()
    except (KeyboardInterrupt, BrokenPipeError):
        pass
    os._exit(128 + signal.SIGTERM)  # Shutting the interpreter down in order takes 0.3 s.
