"""A real scheduler and workers, as separate programs on loopback."""

import json
import os
import shlex
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import psutil

from tests.support import files

DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


@contextmanager
def background(command, **options):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([str(word) for word in command], **{**quiet, **options})
    try:
        yield process
    finally:
        process.kill()
        with process:  # Closes its pipes, and waits.
            pass


@contextmanager
def suspended(process):
    """Hold a process and its descendants still."""
    parent = psutil.Process(process.pid)
    parent.suspend()
    family = [parent, *parent.children(recursive=True)]
    for member in family:
        member.suspend()
    try:
        yield
    finally:
        for member in family:
            member.resume()


def on_path(folder, name="dkiscale", command=tuple(files.DKISCALE)):
    """An environment in which `name` runs `command`, by default this source tree's dkiscale."""
    (folder / "bin").mkdir(exist_ok=True)
    (folder / "bin" / name).write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
    (folder / "bin" / name).chmod(0o700)
    path = f"{folder}/bin:{os.environ['PATH']}"
    return {**os.environ, "PATH": path, "PYTHONPATH": str(files.ROOT)}


def wait_for(condition, seconds=240, pause=0.01):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)
    return found


@contextmanager
def scheduler_with_workers(folder, workers=2):
    """Yields the scheduler's address."""
    file = folder / "scheduler.json"
    with ExitStack() as stack:
        scheduler = [*DASK, "scheduler", *LOOPBACK, "--port", "0", "--scheduler-file", file]
        stack.enter_context(background(scheduler))
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        worker = [*DASK, "worker", address, *LOOPBACK, "--nthreads", "1", "--no-nanny"]
        for _ in range(workers):
            stack.enter_context(background([*worker, "--local-directory", folder]))
        yield address
