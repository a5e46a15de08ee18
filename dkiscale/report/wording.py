"""Numbers, lists and findings as the verdicts and the pages word them."""

import itertools
from collections.abc import Iterable, Sequence


def figure(value: float | None) -> str:
    if value is None:
        return "n/a"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def gist(text: str) -> str:
    """A sentence up to its details."""
    for mark in ("\n", ". ", ": ", " ("):
        text = text.partition(mark)[0]
    return text.rstrip(".")[:100]


def volume_list(volumes: Iterable[int]) -> str:
    """As --exclude takes it, such as "3,17-20"."""
    parts = []
    for _, places in itertools.groupby(enumerate(sorted(volumes)), lambda at: at[1] - at[0]):
        run = [str(volume) for _, volume in places]
        parts += [f"{run[0]}-{run[-1]}"] if len(run) > 2 else run
    return ",".join(parts)
