"""Progress bars and notices on standard error. They are off unless the command line asks."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

_shown = False
_bars: list[Any] = []
# Each is called whenever work advances, shown or not, so that a hang can be told from slowness.
listeners: list[Callable[[], None]] = []


def advance() -> None:
    for listener in listeners:
        listener()


class _Bar(tqdm):
    def update(self, n: float | None = 1) -> Any:
        advance()
        return super().update(n)


@contextmanager
def show_progress(shown: bool = True) -> Iterator[None]:
    global _shown
    before, _shown = _shown, shown
    try:
        yield
    finally:
        _shown = before


@contextmanager
def progress_bar(label: str, total: int, counted: bool = False) -> Iterator[Any]:
    """A bar that appears only once the work has proved long. In a log it updates rarely."""
    terminal = sys.stderr.isatty()
    count = "{n}/{total}{postfix}, " if counted else ""
    with _Bar(
        desc=label,
        total=total,
        disable=not _shown,
        delay=0.5 if terminal else 3.0,
        mininterval=0.1 if terminal else 3.0,
        smoothing=0.02 if counted else 0.3,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| " + count + "{elapsed}, {remaining} left",
    ) as bar:
        _bars.append(bar)
        try:
            yield bar
        finally:
            _bars[:] = [other for other in _bars if other is not bar]


def notice(message: str) -> None:
    if _shown:
        # tqdm.write would draw every bar, even one that is not yet due.
        for bar in _bars:
            if not bar.disable and bar.last_print_t >= bar.start_t + bar.delay:
                bar.clear()
        print(message, file=sys.stderr, flush=True)
