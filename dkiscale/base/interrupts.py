"""Turning a signal into KeyboardInterrupt at a moment when the work can be unwound.

Python raises it between any two steps of the main thread. If that is just after a lock was taken,
the lock is never given back, and waiting for the other threads then lasts for ever. If it is inside
a finaliser, the exception is dropped, and the work goes on. In both cases the signal is sent again
a moment later instead.
"""

import _thread
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_PAUSE_SECONDS = 0.001
# These leave a lock held on purpose, before the caller has arranged to give it back.
_TAKING = {"__enter__", "acquire", "_acquire_restore"}
_GIVING = {"__exit__", "release"}
# These share state between threads, and may be interrupted only while they wait.
_DELICATE = {"asyncio", "concurrent", "contextlib", "importlib", "logging", "queue", "threading"}

_last_place: tuple[FrameType, int] | None = None


def _send_again(number: int) -> None:
    def send() -> None:
        time.sleep(_PAUSE_SECONDS)
        signal.pthread_kill(threading.main_thread().ident or 0, number)

    _thread.start_new_thread(send, ())  # Starting a `threading.Thread` would take locks.


def _interrupt(number: int, frame: FrameType | None) -> None:
    global _last_place
    if frame is not None:
        function, module = frame.f_code.co_name, frame.f_globals.get("__name__", "")
        delicate = function in _GIVING or module.partition(".")[0] in _DELICATE
        waiting = _last_place == (frame, frame.f_lasti)  # It has not moved since the last signal.
        if function in _TAKING or module == __name__ or (delicate and not waiting):
            _last_place = frame, frame.f_lasti
            return _send_again(number)
    _last_place = None
    raise KeyboardInterrupt


def interrupt_on(*numbers: int) -> None:
    """From now on, each of these signals stops the work, as Ctrl-C does."""
    report = sys.unraisablehook

    def on_dropped(dropped: Any) -> None:
        if dropped.exc_type is KeyboardInterrupt:
            _send_again(numbers[0])
        else:
            report(dropped)

    sys.unraisablehook = on_dropped
    for number in numbers:
        signal.signal(number, _interrupt)


@contextmanager
def safe_ctrl_c() -> Iterator[None]:
    """For work on threads in a user's process, unless that has its own way with Ctrl-C."""
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    report = sys.unraisablehook
    try:
        interrupt_on(signal.SIGINT)
        yield
    finally:
        sys.unraisablehook = report
        signal.signal(signal.SIGINT, signal.default_int_handler)
