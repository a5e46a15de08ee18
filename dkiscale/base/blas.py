"""Threads: Dask owns the cores, so BLAS is kept to one."""

import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)

_lock = threading.Lock()
_limits = ExitStack()
_users = 0
_started_with_one = False


def start_with_one_thread() -> None:
    """For a process of our own, before NumPy loads: no thread pool is ever started."""
    global _started_with_one
    _started_with_one = "numpy" not in sys.modules
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


@lru_cache(maxsize=1)
def _controller(modules_loaded: int) -> ThreadpoolController:
    """Searching for libraries takes milliseconds, so it is repeated only after an import."""
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """For a task in a user's process, whose own setting comes back when the last task ends.

    Some libraries keep the limit per thread, and others per process. The latter is set and
    lifted by a thread of its own, since threadpoolctl lets only the thread that set it lift it.
    """
    global _users
    if _started_with_one:
        yield
        return
    controller = _controller(len(sys.modules))
    with _lock:
        if _users == 0:
            owner = _limits.enter_context(ThreadPoolExecutor(1))
            limit = owner.submit(controller.limit, limits=1).result()
            _limits.callback(lambda: owner.submit(limit.restore_original_limits).result())
        _users += 1
    try:
        with controller.limit(limits=1):
            yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limits.close()


def thread_count() -> int:
    """How many threads this process may keep busy."""
    import dask.system

    return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)
