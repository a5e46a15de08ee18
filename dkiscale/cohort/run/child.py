"""The program that fits scans for a supervisor, one after another.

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
import socket
import sys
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
from dkiscale.base.errors import InputError, WorkError
from dkiscale.base.version import VERSION
from dkiscale.cohort.run.job import DISK_FULL, Job, Outcome
from dkiscale.cohort.names import log_key
from dkiscale.cohort.ledger.records import FAILED, record_file
from dkiscale.cohort.ledger.summary import cause_of
from dkiscale.cohort.run.update import is_done, update_scan
from dkiscale.io.files.location import locate
from dkiscale.io.files.scratch import scratch_folder
from dkiscale.pipeline.fetch import Mirror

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
        self.log.append(f"{time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime())} {text}\n")
        self.send(self.log[-1])


def _failure(error: Exception, job: Job, mirror: Mirror | None) -> Outcome:
    message = mirror.with_urls(str(error)) if mirror else str(error)
    origin = error.__cause__ if isinstance(error, InputError) else error
    if isinstance(origin, OSError) and origin.errno in (errno.ENOSPC, errno.EDQUOT):
        remedy = "Free some space, or choose another output or --scratch, and run again."
        return Outcome(DISK_FULL, f"The disk is full ({origin}). {remedy}")
    if isinstance(error, InputError | WorkError):
        return Outcome(cause_of(message, [path for path, _ in job.inputs.values()]), message)
    if isinstance(error, MemoryError):
        return Outcome("out of memory", "Out of memory. Use fewer --workers, or set --memory.")
    if isinstance(error, OSError):
        return Outcome(error.strerror or "a file could not be read or written", message)
    name = type(error).__name__
    reason = f"{name}: {message}. This is a fault in dkiscale; please report it, with the log."
    return Outcome(f"unexpected {name}", reason, traceback.format_exc())


@contextlib.contextmanager
def _scratch(parent: str | None) -> Iterator[Path]:
    """A folder that the user chose on the client may not exist on this machine."""
    with contextlib.ExitStack() as stack:
        try:
            folder = stack.enter_context(scratch_folder(parent))
        except InputError:
            folder = stack.enter_context(scratch_folder(None))
        yield folder


def _do(job: Job, supervisor: _Supervisor) -> Outcome:
    supervisor.log.clear()
    supervisor.say(f"dkiscale {VERSION} on {socket.gethostname()}, scan {job.scan.name}")
    for role, (path, _) in job.inputs.items():
        supervisor.say(f"{role}: {path}")
    for series in job.scan.series:
        for path in series.sidecars:
            supervisor.say(f"sidecar: {path}")
    supervisor.say(f"options: {job.settings.options(job.scan)}")
    mirror, out = None, locate(job.out)
    scheduler = "synchronous" if job.threads == 1 else "threads"
    try:
        if job.version != VERSION:
            raise WorkError(
                f"A worker has another version of dkiscale: {VERSION}, not {job.version}. "
                "Install the same one everywhere."
            )
        with (
            _scratch(job.scratch) as folder,
            dask.config.set(scheduler=scheduler, num_workers=job.threads),
            warnings.catch_warnings(),
        ):
            mirror = local = Mirror(folder / "copies")
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda text, *_, **__: supervisor.say(
                f"Warning: {local.with_urls(str(text))}"
            )
            try:
                written = update_scan(job, folder, mirror, supervisor.say)
            except FileNotFoundError:
                # A second run that finishes the scan first clears this one's drafts away.
                if not is_done(job, mirror):
                    raise
                written = 0
    except Exception as error:
        return _failure(error, job, mirror)
    if written or job.failed_before:
        supervisor.say("Done." if written else "Its earlier results still hold.")
        with contextlib.suppress(OSError):  # The scan is done, with or without its log.
            (out / log_key(job.scan.stem)).write_bytes(
                "".join(supervisor.log).encode(errors="replace")
            )
            if job.failed_before:
                record_file(out, job.scan.stem, FAILED).unlink()
    return Outcome(bytes_written=written)


def _listen(jobs: "queue.SimpleQueue[Job]") -> None:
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
    # Unwinding clears the scratch folder away.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    supervisor = _Supervisor()
    progress.listeners.append(supervisor.beat)
    Callback(posttask=supervisor.beat).register()
    jobs: queue.SimpleQueue[Job] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(jobs,), daemon=True).start()
    gc.freeze()
    gc.enable()
    try:
        while True:
            supervisor.send(_do(jobs.get(), supervisor))
    except (SystemExit, BrokenPipeError):
        os._exit(128 + signal.SIGTERM)  # Shutting the interpreter down in order takes 0.3 s.
