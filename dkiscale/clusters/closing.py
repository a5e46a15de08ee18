"""Shutting Dask down without risk to finished work."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any


@contextmanager
def closing_quietly(service: Any) -> Iterator[Any]:
    """Close a client or cluster at the end.

    On a busy machine a worker may miss Dask's few seconds to stop. It is then killed, and the
    error that reports this must not discard results that are complete.
    """
    service.__enter__()
    try:
        yield service
    finally:
        with suppress(OSError, RuntimeError, AssertionError):
            service.__exit__(None, None, None)


def silenced_below(level: int) -> AbstractContextManager[None]:
    """Enter this before a cluster starts.

    A cluster's own `silence_logs` ends before its event loop does, so a last message to a worker
    that has gone would print a traceback.
    """
    from distributed.utils import silence_logging_cmgr

    return silence_logging_cmgr(level)
