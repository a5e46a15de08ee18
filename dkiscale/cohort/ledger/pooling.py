"""Which of a cohort's scans count in an analysis. Every command that pools asks here."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dkiscale.base.errors import InputError, warn
from dkiscale.base.words import count_of, some_of
from dkiscale.cohort.ledger.records import UNDECIDED
from dkiscale.cohort.ledger.status import DONE, SKIPPED, State, Survey
from dkiscale.io.files.location import Location


def undecided_scans(out: Location, states: Sequence[State]) -> InputError | None:
    """The refusal, if finished scans have left the source and nobody has said what that means."""
    if not (names := [state.entry.name for state in states if state.fate == UNDECIDED]):
        return None
    return InputError(
        "scans-left-source",
        out,
        f"the source no longer has {count_of(len(names), 'finished scan')}: {some_of(names)}.",
        "If they were withdrawn, repeat `dkiscale run` with --missing retire; if they were only "
        "archived, with --missing keep. Either way their files stay.",
    )


def pooled(out: Location, states: Sequence[State]) -> list[State]:
    """The scans that are done, with a warning of any that should be."""
    if refusal := undecided_scans(out, states):
        raise refusal
    done = [state for state in states if state.status == DONE]
    unfinished = [state.entry.name for state in states if state.status not in (DONE, SKIPPED)]
    if done and unfinished:
        warn(
            "scans-left-out",
            out,
            f"{count_of(len(unfinished))} not done, left out: {some_of(unfinished)}.",
            "`dkiscale status` says why. To finish them, run the command that made this folder "
            "again.",
        )
    return done


def finished_scans(out: Location, scans: str | Iterable[str] | None) -> list[State]:
    """The named scans, or all that count. Each has a store."""
    states = Survey(out).everything()
    if scans is None:
        if not (done := pooled(out, states)):
            cause = f"no scan is done, of {count_of(len(states))}."
            remedy = "See `dkiscale status`, and run the command that made this folder again."
            raise InputError("no-scan-done", out, cause, remedy)
    else:
        known = {key: s for s in states if s.status == DONE for key in (s.entry.stem, s.entry.name)}
        given: Any = scans if isinstance(scans, str) or hasattr(scans, "ndim") else list(scans)
        chosen = list(dict.fromkeys(map(str, np.ravel(given))))
        if not chosen:
            remedy = "Name some, or leave it out for all."
            raise InputError("bad-argument", out, "`scans` names no scan.", remedy)
        if unknown := [name for name in chosen if name not in known]:
            cause = f"has no finished scan {some_of(unknown)}."
            raise InputError("no-such-scan", out, cause, "See status.tsv.")
        done = [known[name] for name in chosen]
    if bare := [state.entry.name for state in done if state.store is None]:
        cause = f"there is no store for {some_of(bare)}."
        raise InputError("no-store", out, cause, "Run the cohort again with --outputs both.")
    return done
