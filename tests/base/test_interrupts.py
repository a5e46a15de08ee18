"""Ctrl-C stops the work whenever it comes. Each program is a process, as it may hang."""

import subprocess
import sys

import pytest

from tests.support import files

START = """
import operator, os, signal, sys, threading, time
from functools import partial
from dkiscale.base.interrupts import interrupt_on

signal.signal(signal.SIGINT, signal.default_int_handler)
ctrl_c = partial(signal.raise_signal, signal.SIGINT)
lock = threading.Lock()

class Unlucky:
    acquire, release, __exit__ = lock.acquire, lock.release, lock.__exit__
    # Ctrl-C comes as the lock is taken. Like a real lock's, this method runs no Python code.
    __enter__ = staticmethod(partial(list, map(operator.call, [lock.acquire, ctrl_c])))

def take_the_lock():
    with threading.Condition(Unlucky()):
        pass

class Litter:
    def __del__(self):
        ctrl_c()

def stops(work):
    try:
        work()
        time.sleep(30)
    except KeyboardInterrupt:
        return True
    return False
"""

AS_A_LOCK_IS_TAKEN = """
interrupt_on(signal.SIGINT)
assert stops(take_the_lock)
assert not lock.locked()
"""

IN_A_FINALISER = """
interrupt_on(signal.SIGINT)
assert stops(Litter)
"""

IN_A_LONG_WAIT = """
def work():
    threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGINT]).start()
    threading.Event().wait()

interrupt_on(signal.SIGINT)
assert stops(work)
"""

IN_A_COMPUTATION = """
import dask, dask.callbacks
from dkiscale.dataset.compute import compute

def work(mishap):
    with dask.callbacks.Callback(pretask=lambda *_: mishap()):  # In the main thread.
        compute(dask.delayed(time.sleep)(1), label="Sleeping")

assert stops(partial(work, take_the_lock))
assert stops(partial(work, lambda: bool(Litter())))
assert sys.unraisablehook is sys.__unraisablehook__
assert not lock.locked()
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
"""


@pytest.mark.parametrize(
    "program",
    [AS_A_LOCK_IS_TAKEN, IN_A_FINALISER, IN_A_LONG_WAIT, IN_A_COMPUTATION],
    ids=["as a lock is taken", "in a finaliser", "in a long wait", "in a user's computation"],
)
def test_ctrl_c_stops_the_work_and_leaves_no_lock_held(program):
    command = [sys.executable, "-c", START + program]
    done = subprocess.run(command, cwd=files.ROOT, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
