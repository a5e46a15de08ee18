"""What `dkiscale status` says: a cohort's states, where scans ran, and what the rest will need."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from dkiscale.base.words import count_of
from dkiscale.cohort.ledger.status import DONE, EXCLUDED, FAILED, PENDING, RUNNING, SKIPPED, State
from dkiscale.cohort.ledger.summary import all_done, describe_states
from dkiscale.cohort.ledger.usage import Suggestion, suggest

_USAGE = ("job", "node", "started", "cores", "peak_memory")
_MOST_LISTED = 20
# A scan that needed more than it was given leaves no record to learn from.
_MEMORY_CODES = ("out-of-memory", "process-died")


def is_complete(states: Sequence[State]) -> bool:
    return all_done(states) and any(state.status == DONE for state in states)


def _suggestion(states: Sequence[State]) -> Suggestion | None:
    left = sum(state.status in (FAILED, PENDING, RUNNING) for state in states)
    return suggest([state.record for state in states if state.record], left)


def _row(state: State) -> dict[str, Any]:
    known = state.marker or state.record
    return state.row() | {name: getattr(known, name, None) or None for name in _USAGE}


def progress_document(states: Sequence[State]) -> dict[str, Any]:
    counts, suggestion = Counter(state.status for state in states), _suggestion(states)
    return {
        "ok": is_complete(states),
        "counts": {s: counts[s] for s in (DONE, FAILED, SKIPPED, PENDING, EXCLUDED, RUNNING)},
        "suggested": suggestion and suggestion._asdict(),
        "scans": [_row(state) for state in states],
    }


def describe_progress(states: Sequence[State]) -> str:
    lines = describe_states(states).split("\n")
    running = sorted((s.marker.started, s.entry.name, s.reason) for s in states if s.marker)
    if running:
        lines[0] += f", {len(running):,} running"
        lines += ["Running, the longest first:"]
        lines += [f"  {name}: {where}" for _, name, where in running[:_MOST_LISTED]]
        lines += ["  status.tsv has the rest."] * (len(running) > _MOST_LISTED)
    if suggestion := _suggestion(states):
        lines.append(str(suggestion))
        if died := sum(bool(s.failure and s.failure.code in _MEMORY_CODES) for s in states):
            lines.append(f"That leaves out {count_of(died)} that may have run out of memory.")
    return "\n".join(lines)
