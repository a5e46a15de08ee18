"""Running many tasks, a few more at a time than there are workers, so that memory stays flat."""

import itertools
import queue
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from functools import partial
from typing import Any, TypeVar

from dkiscale.base.blas import thread_count
from dkiscale.dataset.compute import check_cluster, compute, current_client

Item = TypeVar("Item")
Result = TypeVar("Result")

_LOOK_SECONDS = 1.0


def windowed(
    submit: Callable[[Item], Any],
    items: Iterable[Item],
    width: Callable[[], int],
    *,
    ordered: bool,
    again: Callable[[Item, Any], bool] = lambda item, future: False,
) -> Generator[tuple[Item, Any], None, None]:
    """Yield each item with its finished future, which may be Dask's or the standard library's.

    `width` says how many may be in hand. It is asked every second, and may raise to give up.
    `again` says whether to submit an item once more. Closing the generator abandons the rest.
    """
    waiting, running, done = enumerate(items), {}, set()
    finished: queue.SimpleQueue[int] = queue.SimpleQueue()

    def start(number: int, item: Item) -> None:
        running[number] = item, submit(item)
        running[number][1].add_done_callback(lambda _: finished.put(number))

    try:
        while True:
            for number, item in itertools.islice(waiting, max(0, width() - len(running))):
                start(number, item)
            if not running:
                return
            with suppress(queue.Empty):
                number = finished.get(timeout=_LOOK_SECONDS)
                if again(*running[number]):
                    start(number, running[number][0])
                else:
                    done.add(number)
            while done and (number := min(running if ordered else done)) in done:
                done.remove(number)
                yield running.pop(number)
    finally:
        for _, future in running.values():
            with suppress(Exception):  # The scheduler may be what failed.
                future.cancel()


def stream_tasks(
    task: Callable[[Any, Item], Result], shared: Any, items: Iterable[Item], label: str
) -> Generator[Result, None, None]:
    """Yield `task(shared, item)` for each item in order, from the current client or from threads.

    `shared` is a Dask Delayed, computed once.
    """
    client = current_client()
    submit: Callable[..., Any]

    def width() -> int:
        check_cluster(client)
        return 2 * max(1, sum(client.nthreads().values()) if client else thread_count())

    with ExitStack() as stack:
        if client is None:
            (ready,) = compute(shared, label=label)
            pool: Any = stack.enter_context(ThreadPoolExecutor(thread_count()))
            submit = pool.submit
        else:
            # As a future with a graph behind it, it outlives the loss of any worker.
            ready, submit = client.compute(shared), partial(client.submit, pure=False)
        finished = windowed(partial(submit, task, ready), items, width, ordered=True)
        for _, future in stack.enter_context(closing(finished)):
            yield future.result()
