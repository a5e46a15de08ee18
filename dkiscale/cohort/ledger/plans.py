"""What runs have set out to do, kept so that `status` can tell what is pending.

Each selection of a source has one file. Shards write the same one, with the same content, so
jobs that share an output folder lose nothing of each other's.
"""

import json
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from dkiscale.cohort.files import each
from dkiscale.cohort.ledger.records import RECORDS, digest
from dkiscale.io.files.location import Location

PLANS = f"{RECORDS}/plans"


class Entry(NamedTuple):
    """One scan of a plan."""

    name: str
    stem: str
    fingerprint: str = ""
    kinds: Sequence[str] = ()  # of output
    skipped: str = ""
    problem: str = ""
    columns: Mapping[str, str] = {}


def _read(file: Location) -> dict[str, Any] | None:
    try:
        plan: dict[str, Any] = json.loads(file.read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    return plan


def write_plan(out: Location, source: str, limits: list[Any], entries: Sequence[Entry]) -> None:
    """`limits` says how the source was narrowed, if it was."""
    folder, name = out / PLANS, f"{digest([source, limits])}.json"
    content = digest(entries)
    times = {n: status.mtime_ns for n, status in folder.children().items() if n[0] != "."}
    mine = times.pop(name, None)
    newest = mine is not None and mine > max(times.values(), default=-1)
    if not (newest and (_read(folder / name) or {}).get("digest") == content):
        plan = {"source": source, "whole": not limits, "time": time.time(), "digest": content}
        (folder / name).write_bytes(json.dumps({**plan, "scans": entries}).encode())


def read_plans(out: Location) -> dict[str, Entry]:
    """By stem, what the latest run to consider each scan meant to do with it."""
    files = [out / PLANS / name for name in (out / PLANS).children() if name[0] != "."]
    plans = sorted(filter(None, each(_read, files, not out.local)), key=lambda plan: plan["time"])
    latest_whole = {plan["source"]: plan["time"] for plan in plans if plan["whole"]}
    return {
        row[1]: Entry(*row)
        for plan in plans
        if plan["time"] >= latest_whole.get(plan["source"], 0)
        for row in plan["scans"]
    }
