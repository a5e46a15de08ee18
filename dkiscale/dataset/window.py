"""Running many tasks that share one large input, and taking their results in order."""

import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeVar

from dkiscale.dataset.compute import check_cluster, compute, current_client, thread_count

Result = TypeVar("Result")

_LOOK_SECONDS = 2.0


def _result(future: Any) -> Any:
    """Wait for a cluster's future, but not for a cluster that is gone."""
    while True:
        try:
            return future.result(timeout=_LOOK_SECONDS)
        except TimeoutError:
            if future.status == "error":  # The task's own error, not the wait's.
                raise
            check_cluster()


def stream_batches(
    task: Callable[[Any, Any], Result], shared: Any, batches: Iterable[Any], label: str
) -> Generator[Result, None, None]:
    """Yield `task(shared, batch)` for each batch, computed on the current client or on threads.

    `shared` is a Dask Delayed, computed once. Only a few batches run ahead of the reader, so
    memory does not grow with their number. Closing the generator abandons the rest.
    """
    client = current_client()
    running: deque[Any] = deque()
    submit: Callable[..., Any]
    with ExitStack() as stack:
        if client is None:
            (ready,) = compute(shared, label=label)
            submit = stack.enter_context(ThreadPoolExecutor(thread_count())).submit
        else:
            # As a future with a graph behind it, it outlives the loss of any worker.
            ready, submit = client.compute(shared), partial(client.submit, pure=False)
        stack.callback(lambda: [future.cancel() for future in running])
        waiting = iter(batches)
        while True:
            threads = sum(client.nthreads().values()) if client else thread_count()
            for batch in itertools.islice(waiting, max(0, 2 * max(threads, 1) - len(running))):
                running.append(submit(task, ready, batch))
            if not running:
                return
            yield _result(running.popleft()) if client else running.popleft().result()
