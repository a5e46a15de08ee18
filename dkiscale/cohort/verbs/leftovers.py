"""What earlier exports left in a folder of their own, where a wildcard would take it all."""

import json
from collections.abc import Sequence
from functools import partial

from dkiscale.base.errors import InputError, warn
from dkiscale.base.words import some_of
from dkiscale.cohort import names
from dkiscale.cohort.ledger.documents import digest
from dkiscale.cohort.ledger.status import DONE, EXCLUDED, SKIPPED, State
from dkiscale.cohort.sidecars import link_to
from dkiscale.io.files.checksum import is_unchanged
from dkiscale.io.files.location import Location, each
from dkiscale.io.tables import read_table
from dkiscale.pipeline.receipts import hidden_receipt

INDEX = "index.tsv"
_OWNER = ".dkiscale-cohort"
_REMOVED, _OUTDATED = "removed", "outdated"


def refuse_other_scans(out: Location, states: Sequence[State]) -> None:
    """The new index would not list them, and nothing would tell them from this cohort's."""
    try:
        rows = read_table((out / INDEX).read_bytes(), INDEX, ["scan", "prefix"])
    except (FileNotFoundError, NotADirectoryError, InputError):  # Saving guards a user's file.
        return
    known = {state.entry.stem for state in states}
    stems = (row.cells["prefix"].rpartition("/")[2].rpartition("_model-")[0] for row in rows)
    if others := [stem for stem in stems if stem not in known]:
        cause = f"holds an export of {some_of(others)}, which this cohort does not have."
        raise InputError("foreign-output", out, cause, "Choose another --out.")


def claim_for(cohort: Location, out: Location, overwrite: bool) -> None:
    """Two studies may both have a sub-01, and the second's would pass for a refit of the first's.

    A cohort is known by its place, which on a disk is relative, so that both folders may move.
    """
    cohort, file = cohort.resolve(), out / _OWNER
    mark = digest(link_to(cohort, out.resolve()) if out.local else str(cohort)).encode()
    held = file.read_bytes() if file.exists() else None
    if held not in (None, mark) and not overwrite:
        cause = f"holds exports of a cohort that was not at {cohort}."
        remedy = (
            "Choose another --out or, if this is that cohort and it has moved, add --overwrite."
        )
        raise InputError("foreign-output", out, cause, remedy)
    if held != mark:
        file.write_bytes(mark)


def _is_current(sidecar: Location, state: State) -> bool:
    stores = state.record.stores() if state.status == DONE and state.record else []
    try:
        return json.loads(sidecar.read_bytes())["Fit"] in {seen.checksum for seen in stores}
    except (FileNotFoundError, ValueError, LookupError, TypeError):
        return False


def _clear(out: Location, state: State) -> set[str]:
    """Says what was found. A file that has been edited is the user's, and stays."""
    folder, found = out / names.folder_of(state.entry.stem), set()
    present = folder.children()
    own = [n for n in present if n.startswith(f"{state.entry.stem}_model-") and n.endswith(".json")]
    for lead in own:
        receipt = hidden_receipt(folder, lead)
        listed = {name: seen for name, seen in receipt.read().items() if name in present}
        if not listed or _is_current(folder / lead, state):
            continue
        # Of a scan that is only unfinished, these may be all that is left.
        if state.status in (EXCLUDED, SKIPPED) and all(
            is_unchanged(folder / name, present[name], seen) for name, seen in listed.items()
        ):
            for name in sorted(listed, key=lambda name: name == lead):
                (folder / name).unlink()
            receipt.file.unlink()
            found.add(_REMOVED)
        else:
            found.add(_OUTDATED)
    return found


def clear_leftovers(out: Location, states: Sequence[State]) -> None:
    """Remove the exports of scans that no longer count, and warn of any others that are stale."""
    found = list(zip(states, each(partial(_clear, out), states, out), strict=True))
    if removed := [state.entry.name for state, kinds in found if _REMOVED in kinds]:
        cause = f"the earlier exports of {some_of(removed)} were removed, as they no longer count."
        warn("exports-removed", out, cause, "The cohort still has their fits.")
    if outdated := [state.entry.name for state, kinds in found if _OUTDATED in kinds]:
        cause = f"has files of {some_of(outdated)} from a fit that no longer counts."
        warn("stale-exports", out, cause, "Repeat the commands that made them, or delete them.")
