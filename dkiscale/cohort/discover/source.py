"""From what the user named to a list of scans."""

from collections.abc import Collection
from dataclasses import replace

from dkiscale.base.errors import Finding, InputError
from dkiscale.base.types import PathLike
from dkiscale.cohort.discover.bids import find_in_bids
from dkiscale.cohort.discover.scans import Cohort
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.discover.table import find_in_table
from dkiscale.cohort.names import entities_of
from dkiscale.io.files.location import Memo
from dkiscale.io.files.paths import locate


def discover(
    source: PathLike, selection: Selection, memo: Memo, known: Collection[str] = ()
) -> Cohort:
    """The selected scans of a BIDS dataset or a table, every shard's included.

    The stems in `known` may be selected although they have left the source.
    """
    place = locate(source).remembering(memo)
    place.check_service()
    status = place.stat()
    if status is None:
        raise InputError("no-such-file", place, "no such folder or table.", "Check the path.")
    if status.is_dir:
        cohort = find_in_bids(place, selection, memo)
    else:
        cohort = find_in_table(place, status.size, selection, memo)

    unmet = {"sub": set(selection.subjects), "ses": set(selection.sessions)}
    for scan in cohort.scans if any(unmet.values()) else ():
        for entities in (entities_of(scan.stem), selection.entities(scan.name, scan.stem)):
            for key, labels in unmet.items():
                labels.discard(entities.get(key, ""))
    left = [stem for stem in known if selection.limits and selection.selects(stem)]
    for key, labels in unmet.items():
        labels.difference_update(entities_of(stem).get(key) for stem in left)
    if unmet["sub"] and not (selection.sessions or selection.query):
        missing = ", ".join(sorted(unmet["sub"]))
        raise InputError(
            "no-such-participant",
            place,
            f"has no participant {missing}.",
            "Check --participant-label.",
        )
    # A job that is given one participant should not fail because that one has nothing to fit.
    if not (cohort.scans or left) or not (
        selection.subjects or any(not s.skipped for s in cohort.scans)
    ):
        remedy = "Scans are named sub-*/[ses-*/]dwi/*_dwi.nii.gz, or listed in a table."
        if selection.limits:
            remedy = "Check the participant and session labels, and the filter file."
        raise InputError("no-scans", place, "no diffusion scan was found.", remedy)
    if unused := [f"{key}-{label}" for key, labels in unmet.items() for label in sorted(labels)]:
        cause = f"No scan was selected for {', '.join(unused)}."
        warning = Finding("unused-labels", "", cause, "Check the labels.", "warning")
        return replace(cohort, findings=(*cohort.findings, warning))
    return cohort
