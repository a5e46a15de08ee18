"""Running a task whose results make a cohort's folder. Nothing changes until nothing can refuse."""

import contextlib
import itertools
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from dkiscale.base.errors import Finding, InputError, warn
from dkiscale.base.progress import notice
from dkiscale.base.words import count_of, format_size
from dkiscale.clusters.resources import Allocation
from dkiscale.cohort import names
from dkiscale.cohort.derivative import start_derivative
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.ledger import records
from dkiscale.cohort.ledger.exclusions import Exclusions
from dkiscale.cohort.ledger.plans import forget_plans, write_plan
from dkiscale.cohort.ledger.pooling import undecided_scans
from dkiscale.cohort.ledger.records import Record, Recorded, images_among
from dkiscale.cohort.ledger.remembered import Origin, Remembered, every_record
from dkiscale.cohort.ledger.status import DONE, EXCLUDED, FAILED, State, Survey, failed
from dkiscale.cohort.ledger.status_table import refresh_status
from dkiscale.cohort.participants_copy import copy_participants
from dkiscale.cohort.run.departures import FEW_SCANS, Comparison, Planned
from dkiscale.cohort.run.job import DISK_FULL, Job, Outcome
from dkiscale.cohort.run.runner import Outcomes, workers_for
from dkiscale.cohort.run.update import StoredTask
from dkiscale.cohort.sessions import keep_sessions
from dkiscale.io.files.access import allowed_mode
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import locate
from dkiscale.io.files.scratch import unwritable
from dkiscale.pipeline.save import made_if_needed

# Once this many scans in a row have found the disk full, the rest would too.
_FULL_IN_A_ROW = 5


@dataclass(frozen=True)
class Run:
    """A task, and every scan that the source has for it."""

    task: StoredTask
    source: str
    planned: Sequence[Planned]
    selection: Selection
    before: Remembered
    options: dict[str, Any]  # for the cohort to remember
    # Of a finished scan, the options that now differ: each one's flag, and its two values.
    differences: Callable[[Record], Mapping[str, tuple[Any, Any]]] | None = None
    missing: str | None = None
    warnings: Sequence[Finding] = field(default_factory=list)
    unselected: Sequence[str] = ()  # the source's other scans that exclusions.tsv names
    recorded: Recorded | None = None  # if the caller has listed the records already


def share_of(planned: Sequence[Planned], selection: Selection) -> list[Planned]:
    """This shard's scans. Those with nothing to do are dealt apart, to keep the shards even."""
    work = [item for item in planned if item.scan]
    rest = [item for item in planned if not item.scan]
    return [*selection.take_shard(work), *selection.take_shard(rest)]


def _shown(value: Any) -> str:
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return {"None": "not set", "False": "not set", "True": "set"}.get(text, text)


def _outdated(run: Run, recorded: Recorded) -> list[Record]:
    """The finished scans outside the plan that the new options outdate, or make current again."""
    found, planned = [], {item.entry.stem for item in run.planned}
    for record in every_record(run.task.out, recorded.done) if run.differences else ():
        differences = run.differences and run.differences(record)
        if differences and not run.task.overwrite:
            listed = "; ".join(
                f"{flag} is {_shown(old)} there, but {_shown(new)} here"
                for flag, (old, new) in differences.items()
            )
            raise InputError(
                "options-differ",
                run.task.out,
                f"its scans were made with other options: {listed}.",
                "Leave those out to keep the cohort's own, choose another output, or make every "
                "scan again with --overwrite.",
            )
        if bool(differences) != record.outdated and record.stem not in planned:
            found.append(replace(record, outdated=bool(differences)))
    return found


def _prepare(run: Run, comparison: Comparison, outdated: Sequence[Record]) -> None:
    """Write down what the run is about to do."""
    out, source, selection = run.task.out, locate(run.source), run.selection
    departures = comparison.departures(selection, run.missing)
    replaced = comparison.superseded_sources
    mode = 0o777 if source.is_dir() else allowed_mode([source], out)
    try:
        start_derivative(out, source)
        for record in outdated:
            record.write(out)
        comparison.write(departures, mode)
        try:
            stems = {item.entry.stem for item in run.planned if item.scan}
            copy_participants(out, source, stems, not selection.limits, replaced)
            share = [item.entry.stem for item in share_of(run.planned, selection)]
            keep_sessions(out, Origin.at(source), share)
        except InputError as error:  # No scan's result depends on it.
            code, file, cause, remedy, _ = error.findings[0]
            warn(code, file, cause, f"{remedy} Until then it is left out of the results.")
        sources = sorted(
            {*run.before.sources, run.source} - (set() if selection.limits else replaced)
        )
        Remembered(run.options, sources).write(out)
        entries = [item.entry for item in run.planned]
        write_plan(out, run.source, selection.limits, entries, mode, run.unselected)
        forget_plans(out, set() if selection.limits else replaced)
    except OSError as error:
        raise unwritable(out, error) from error


def _note_failure(out: Location, job: Job, outcome: Outcome) -> None:
    notice(f"{job.name} failed: {outcome.reason}")
    with contextlib.suppress(OSError):  # With the disk full, the summary must serve.
        records.Failure(job.fingerprint, outcome.failure).write(out, job.stem)
        log = f"{outcome.log}Failed: {outcome.reason}\n"
        (out / names.log_key(job.stem)).write_bytes(log.encode(errors="replace"))


def _check_room(out: Location, needed: int) -> None:
    if out.local is not None and needed > (free := shutil.disk_usage(out.local).free):
        cause = (
            f"the remaining scans need about {format_size(needed)}, but only {format_size(free)} "
            "is free."
        )
        warn("too-little-disk", out, cause, "Make room, or choose one of --outputs.")


def _work(out: Location, count: int, outcomes: Outcomes) -> dict[str, Sequence[Finding]]:
    """Returns the failures, by stem."""
    failures, full, sized = {}, 0, False
    try:
        for number, (job, outcome) in enumerate(outcomes, 1):
            if outcome.failure:
                _note_failure(out, job, outcome)
                failures[job.stem] = outcome.failure
            elif outcome.result and not sized:
                sized = True
                _check_room(out, outcome.result * (count - number))
            for finding in outcome.warnings:
                if finding.code in ("edited-output", "saved-map-lost"):
                    warn(*finding[:4])
            full = full + 1 if outcome.code == DISK_FULL else 0
            if full == _FULL_IN_A_ROW:
                notice("Stopping, as the disk is full. Finished scans are kept.")
                break
    except KeyboardInterrupt:
        notice("Stopped. Finished scans are kept; run the same command again to go on.")
        raise
    return failures


def _finish(run: Run, states: list[State], partial: bool) -> None:
    """Refresh status.tsv, unless a thousand other jobs would each be reading every record too."""
    out = run.task.out
    if partial and len((recorded := Recorded(out)).done) > FEW_SCANS:
        ended, exclusions = recorded.done | recorded.failed, Exclusions(out)
        unended = (item.entry for item in run.planned if item.scan and item.entry.stem not in ended)
        rows = (exclusions.of(entry.name, entry.stem) for entry in unended)
        waiting = any(not (row and row.whole) for row in rows)
        if waiting or len(states) == len(run.planned):
            return
    everything = refresh_status(out, [state for state in states if state.status in (DONE, FAILED)])
    if refusal := undecided_scans(out, everything):
        warn(*refusal.args)


def run_scans(run: Run, allocation: Allocation, timeout: float, client: Any = None) -> list[State]:
    """Bring this shard's scans up to date, on `client` if there is one. Returns their states."""
    task, out, mine = run.task, run.task.out, share_of(run.planned, run.selection)
    survey = Survey(out, run.recorded)
    comparison = Comparison(out, run.source, run.planned, run.before.sources, survey.recorded)
    if not task.overwrite:
        comparison.refuse_another_study()
    outdated = _outdated(run, comparison.recorded)
    states = {s.entry.stem: s for s in survey.states([item.entry for item in mine], fresh=True)}
    jobs = [
        Job(
            task,
            entry.name,
            scan,
            entry.stem,
            inputs,
            entry.fingerprint,
            entry.stem in survey.recorded.failed,
        )
        for entry, scan, inputs in mine
        if scan
        and states[entry.stem].status != EXCLUDED
        and (task.overwrite or states[entry.stem].status != DONE or states[entry.stem].touched)
    ]
    partial = bool(run.selection.limits or run.selection.shard)
    with contextlib.ExitStack() as stack:
        with made_if_needed(out):
            if jobs:
                images = (found for job in jobs for found in images_among(job.inputs))
                read = [
                    locate(i.path)
                    for i in itertools.islice((i for i in images if i.seen.size >= 0), 1)
                ]
                workers = workers_for(jobs, allocation, timeout, client, read=read, write=[out])
                outcomes = stack.enter_context(workers)
            _prepare(run, comparison, outdated)
        for finding in run.warnings:
            warn(*finding[:4])
        count = sum(bool(scan) and states[entry.stem].status != EXCLUDED for entry, scan, _ in mine)
        again = 0 if task.overwrite else sum(job.stem in survey.recorded.done for job in jobs)
        checked = f", {again:,} to check and to do again only if need be" * bool(again)
        notice(
            f"{count_of(count)}: {count - len(jobs):,} done already, {len(jobs) - again:,} to "
            f"do{checked}."
        )
        if jobs and not partial:
            refresh_status(out, list(states.values()))
        failures = _work(out, len(jobs), outcomes) if jobs else {}
    for state in (
        Survey(out).states([states[job.stem].entry for job in jobs], fresh=True) if jobs else ()
    ):
        stem = state.entry.stem
        states[stem] = failed(state.entry, failures[stem]) if stem in failures else state
    ordered = [states[stem] for stem in sorted(states)]
    _finish(run, ordered, partial)
    return ordered
