"""What earlier exports left in a folder of their own, where a wildcard would take it all."""

import json
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from dkiscale.base.errors import InputError, warn
from dkiscale.base.words import some_of
from dkiscale.cohort import names
from dkiscale.cohort.ledger.documents import digest
from dkiscale.cohort.ledger.records import Record, images_among, read_record
from dkiscale.cohort.ledger.status import EXCLUDED, SKIPPED, State
from dkiscale.cohort.sidecars import link_to
from dkiscale.io.files.checksum import Seen, is_unchanged
from dkiscale.io.files.location import Location, Status, each
from dkiscale.io.tables import read_table
from dkiscale.pipeline.receipts import hidden_receipt

INDEX = "index.tsv"
_REMOVED, _OUTDATED = "removed", "outdated"


def origin_of(record: Record, cohort: Location, out: Location) -> str:
    """What a refit of this scan shares with it, and another study's scan of that name does not.

    That is its images and its cohort's place. On a disk the place is relative, so that both
    folders may move. The record must be whole, which a `State`'s is not.
    """
    cohort = cohort.resolve()
    place = link_to(cohort, out.resolve()) if out.local else str(cohort)
    return digest([place, sorted(image.seen.checksum for image in images_among(record.inputs))])


class _Leftover(NamedTuple):
    """One command's files for a scan, from a fit that does not count."""

    sidecar: Location
    files: dict[str, Seen]
    present: dict[str, Status]  # in its folder
    ours: bool | None  # None if the cohort has no fit of the scan to tell by


def _leftovers(cohort: Location, out: Location, state: State) -> Iterator[_Leftover]:
    stem = state.entry.stem
    folder = out / names.folder_of(stem)
    present = folder.children()
    for lead in (n for n in present if n.startswith(f"{stem}_model-") and n.endswith(".json")):
        ours = None
        try:
            fields = json.loads((folder / lead).read_bytes())
            if state.record and state.record.has_fit(fields["Fit"]):
                continue
            if record := read_record(cohort, stem):
                origin = origin_of(record, cohort, out)
                ours = record.has_fit(fields["Fit"]) or fields["Origin"] == origin
        except (FileNotFoundError, ValueError, LookupError, TypeError):
            pass  # The user has edited it, and saving guards such a file.
        listed = hidden_receipt(folder, lead).read()
        if files := {name: seen for name, seen in listed.items() if name in present}:
            yield _Leftover(folder / lead, files, present, ours)


def _indexed(out: Location) -> list[str]:
    try:
        rows = read_table((out / INDEX).read_bytes(), INDEX, ["scan", "prefix"])
    except (FileNotFoundError, NotADirectoryError, InputError):  # Saving guards a user's file.
        return []
    return [row.cells["prefix"].rpartition("/")[2].rpartition("_model-")[0] for row in rows]


def survey_exports(
    cohort: Location, out: Location, states: Sequence[State], overwrite: bool
) -> set[str]:
    """The stems of the scans that have leftovers in `out`. Refuses another study's exports.

    Those would drop out of the index, or pass for earlier fits of ours.
    """
    known = {state.entry.stem for state in states}
    if others := [stem for stem in _indexed(out) if stem not in known]:
        cause = f"holds an export of {some_of(others)}, which this cohort does not have."
        raise InputError("foreign-output", out, cause, "Choose another --out.")
    if not out.exists():
        return set()
    found = each(lambda s: [old.ours for old in _leftovers(cohort, out, s)], states, out)
    left = [(state.entry, ours) for state, ours in zip(states, found, strict=True) if ours]
    if not overwrite and (others := [entry.name for entry, ours in left if False in ours]):
        cause = (
            f"holds exports of {some_of(others)} that were made from other images, "
            "or from a cohort in another folder."
        )
        remedy = "Choose another --out, delete those files, or replace them with --overwrite."
        raise InputError("foreign-output", out, cause, remedy)
    return {entry.stem for entry, _ in left}


def _clear(cohort: Location, out: Location, state: State) -> set[str]:
    """Says what was found. A file that has been edited is the user's, and stays."""
    found = set()
    for sidecar, files, present, ours in _leftovers(cohort, out, state):
        folder = sidecar.parent
        # Of a scan that is only unfinished, these may be all that is left.
        unwanted = ours and state.status in (EXCLUDED, SKIPPED)
        if unwanted and all(is_unchanged(folder / n, present[n], s) for n, s in files.items()):
            for name in sorted(files, key=lambda name: name == sidecar.name):
                (folder / name).unlink()
            hidden_receipt(folder, sidecar.name).file.unlink()
            found.add(_REMOVED)
        else:
            found.add(_OUTDATED)
    return found


def clear_leftovers(cohort: Location, out: Location, states: Sequence[State]) -> None:
    """Remove the exports of scans that no longer count, and warn of any others that are stale."""
    found = list(zip(states, each(partial(_clear, cohort, out), states, out), strict=True))
    if removed := [state.entry.name for state, kinds in found if _REMOVED in kinds]:
        cause = f"the earlier exports of {some_of(removed)} were removed, as they no longer count."
        warn("exports-removed", out, cause, "The cohort still has their fits.")
    if outdated := [state.entry.name for state, kinds in found if _OUTDATED in kinds]:
        cause = f"has files of {some_of(outdated)} from a fit that no longer counts."
        warn("stale-exports", out, cause, "Repeat the commands that made them, or delete them.")
