"""Running a graph on the current scheduler, with a progress bar."""

import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import dask
import dask.threaded
from dask.callbacks import Callback

from dkiscale.base.blas import thread_count
from dkiscale.base.interrupts import safe_ctrl_c
from dkiscale.base.progress import progress_bar
from dkiscale.dataset.halos import sweep_once

# By client, a function that raises if waiting longer for its cluster is of no use.
watchers: WeakKeyDictionary[Any, Callable[[], None]] = WeakKeyDictionary()
_POLL_SECONDS = 0.02


def check_cluster(client: Any) -> None:
    if client is not None and client in watchers:
        watchers[client]()


def current_client() -> Any:
    """The distributed client that Dask would compute on, or None."""
    if "distributed" not in sys.modules:  # Importing it takes 0.2 s.
        return None
    scheduler = getattr(dask.base.get_scheduler(), "__self__", None)
    return scheduler if isinstance(scheduler, sys.modules["distributed"].Client) else None


def _on_threads(collections: tuple[Any, ...], label: str) -> tuple[Any, ...]:
    with progress_bar(label, 1) as bar:

        def start(graph: Any, state: Any) -> None:
            bar.total = len(state["ready"]) + len(state["waiting"])
            sweep_once(graph, state["ready"])

        callback = Callback(start_state=start, posttask=lambda *_: bar.update())
        callbacks = [callback._callback, *Callback.active]
        # Leaving the pool waits for running tasks, so none outlives a failure and writes into
        # a folder that is being cleared.
        with safe_ctrl_c(), ThreadPoolExecutor(thread_count()) as pool:
            options = {"scheduler": dask.threaded.get, "pool": pool, "callbacks": callbacks}
            return tuple(dask.compute(*collections, **options))


def _wait(client: Any, futures: list[Any], label: str) -> None:
    """Raises the first error. Polling notices a result that was lost with its worker."""
    with progress_bar(label, len(futures)) as bar:
        while True:
            done = [future for future in futures if future.done()]
            for future in done:
                if future.status in ("error", "cancelled"):
                    future.result()
            bar.update(len(done) - bar.n)
            if len(done) == len(futures):
                return
            check_cluster(client)
            time.sleep(_POLL_SECONDS * (1 + len(futures) / 1000))


def _on_cluster(client: Any, collections: tuple[Any, ...], label: str) -> tuple[Any, ...]:
    from distributed import futures_of

    running = dask.persist(*collections)
    futures = futures_of(running)
    try:
        _wait(client, futures, label)
        results = client.compute(list(running))
        _wait(client, futures_of(results), label)
        return tuple(client.gather(results))
    except BaseException:
        with suppress(Exception):  # The scheduler may be what failed.
            client.cancel(futures)
        raise


def compute(*collections: Any, label: str) -> tuple[Any, ...]:
    """Like `dask.compute`, for collections whose results are small."""
    client = current_client()
    if client is not None:
        return _on_cluster(client, collections, label)
    if dask.config.get("scheduler", None) in (None, "threads", "threading"):
        return _on_threads(collections, label)
    return tuple(dask.compute(*collections))
