"""Counts, lists and sizes as messages give them."""

from collections.abc import Sequence


def some_of(names: Sequence[str], most: int = 3) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def count_of(count: int, noun: str = "scan") -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def format_size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"
