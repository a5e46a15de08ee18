"""Which of a cohort's scans count in an analysis. Every command that pools asks here."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dkiscale.base.errors import InputError, warn
from dkiscale.base.words import count_of, some_of
from dkiscale.cohort.ledger.exclusions import EXCLUSIONS
from dkiscale.cohort.ledger.records import UNDECIDED
from dkiscale.cohort.ledger.status import DONE, EXCLUDED, SKIPPED, State, Survey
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


def _refuse_stale(out: Location, states: Sequence[State]) -> None:
    if names := [state.entry.name for state in states if state.stale]:
        raise InputError(
            "stale-results",
            out,
            f"{count_of(len(names))} changed in the cohort that this was made from: "
            f"{some_of(names)}.",
            "Finish that cohort with `dkiscale run`, and repeat the `dkiscale resample` that made "
            "this one. It redoes only those scans.",
        )


def _warn_of_unchecked(out: Location, done: Sequence[State]) -> None:
    if count := sum(state.unchecked for state in done):
        warn(
            "source-out-of-reach",
            out,
            f"the cohort that it was made from cannot be reached, so any exclusion or new fit "
            f"since the last `dkiscale resample` is not seen, for {count_of(count)}.",
            "If that cohort has moved, repeat that command from its new place.",
        )


def pooled(out: Location, states: Sequence[State]) -> list[State]:
    """The scans that are done, with a warning of those excluded and any that should be done."""
    if refusal := undecided_scans(out, states):
        raise refusal
    _refuse_stale(out, states)
    done = [state for state in states if state.status == DONE]
    _warn_of_unchecked(out, done)
    if excluded := [state.entry.name for state in states if state.status == EXCLUDED]:
        cause = (
            f"{count_of(len(excluded))} excluded by {EXCLUSIONS}, left out: {some_of(excluded)}."
        )
        warn("scans-excluded", out, cause)
    unfinished = [s.entry.name for s in states if s.status not in (DONE, SKIPPED, EXCLUDED)]
    if done and unfinished:
        warn(
            "scans-left-out",
            out,
            f"{count_of(len(unfinished))} not done, left out: {some_of(unfinished)}.",
            "`dkiscale status` says why. To finish them, run the command that made this folder "
            "again.",
        )
    return done


def finished_among(
    out: Location,
    states: Sequence[State],
    scans: str | Iterable[str] | None = None,
) -> list[State]:
    """Of all of a cohort's `states`, the named scans, or all that count."""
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
            excluded = (s.entry.name for s in states if s.status == EXCLUDED)
            if barred := [name for name in excluded if name in unknown]:
                cause += f" {EXCLUSIONS} leaves out {some_of(barred)}."
            raise InputError("no-such-scan", out, cause, "See status.tsv.")
        done = [known[name] for name in chosen]
        _warn_of_unchecked(out, done)
    if bare := [state.entry.name for state in done if state.store is None]:
        cause = f"there is no store for {some_of(bare)}."
        raise InputError("no-store", out, cause, "Run the cohort again with --outputs both.")
    return done


def finished_scans(
    out: Location, scans: str | Iterable[str] | None = None
) -> tuple[list[State], list[State]]:
    """The named scans, or all that count; and those that are excluded."""
    states = Survey(out).everything()
    excluded = [state for state in states if state.status == EXCLUDED]
    return finished_among(out, states, scans), excluded
