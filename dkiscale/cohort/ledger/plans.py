"""What runs have set out to do, kept so that `status` can tell what is pending.

Each selection of a source has one file. Shards write the same one, with the same content, so
jobs that share an output folder lose nothing of each other's.
"""

import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from dkiscale.base.errors import Finding
from dkiscale.cohort.ledger.documents import RECORDS, digest, encode, read_document
from dkiscale.io.files.location import Location, each

PLANS = f"{RECORDS}/plans"


class Entry(NamedTuple):
    """One scan of a plan."""

    name: str
    stem: str
    fingerprint: str = ""
    kinds: Sequence[str] = ()  # of output
    skipped: str = ""
    problem: Finding | None = None
    columns: Mapping[str, str] = {}
    source: str = ""  # filled in when a plan is read


def write_plan(
    out: Location,
    source: str,
    limits: list[Any],
    entries: Sequence[Entry],
    mode: int,
    unselected: Sequence[str] = (),
) -> None:
    """`limits` says how the source was narrowed, if it was. A plan holds a table's columns.

    `unselected` are scans of the source outside this plan, which exclusions.tsv names.
    """
    folder, name = out / PLANS, f"{digest([source, limits])}.json"
    content = digest([entries, mode, *unselected])
    times = {n: status.mtime_ns for n, status in folder.children().items() if n[0] != "."}
    mine = times.pop(name, None)
    newest = mine is not None and mine > max(times.values(), default=-1)
    if not (newest and (read_document(folder / name) or {}).get("digest") == content):
        plan = {"source": source, "whole": not limits, "time": time.time(), "digest": content}
        rows = [entry[:-1] for entry in entries]
        (folder / name).write_bytes(
            encode({**plan, "scans": rows, "unselected": unselected}), mode=mode
        )


def _entry(row: list[Any], source: str) -> Entry:
    entry = Entry(*row[: len(Entry._fields) - 1])._replace(source=source)
    problem: Any = entry.problem
    if problem and isinstance(problem, str):  # as the first release wrote it
        problem = ["ambiguous-files", "", problem]
    return entry._replace(problem=Finding(*problem) if problem else None)


def _documents(out: Location) -> list[dict[str, Any]]:
    files = [out / PLANS / name for name in (out / PLANS).names() if name[0] != "."]
    return sorted(filter(None, each(read_document, files, out)), key=lambda plan: plan["time"])


def unselected_scans(out: Location) -> list[str]:
    return [name for plan in _documents(out) for name in plan.get("unselected", ())]


def read_plans(out: Location) -> dict[str, Entry]:
    """By stem, what the latest run to consider each scan meant to do with it."""
    plans = _documents(out)
    latest_whole = {plan["source"]: plan["time"] for plan in plans if plan["whole"]}
    return {
        row[1]: _entry(row, plan["source"])
        for plan in plans
        if plan["time"] >= latest_whole.get(plan["source"], 0)
        for row in plan["scans"]
    }


def forget_plans(out: Location, sources: set[str]) -> None:
    """Remove those of sources that another has taken the place of."""
    for name in (out / PLANS).names() if sources else ():
        if (read_document(out / PLANS / name) or {}).get("source") in sources:
            (out / PLANS / name).unlink()
