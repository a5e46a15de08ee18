"""From what the user named to a list of scans."""

from dataclasses import replace

from dkiscale.base.errors import InputError
from dkiscale.base.types import PathLike
from dkiscale.cohort.discover.bids import find_in_bids
from dkiscale.cohort.files import Files
from dkiscale.cohort.names import entities_of
from dkiscale.cohort.discover.scans import Cohort
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.discover.table import find_in_table
from dkiscale.io.files.location import locate


def discover(source: PathLike, selection: Selection, files: Files) -> Cohort:
    """The selected scans of a BIDS dataset or a table, every shard's included."""
    place = locate(source)
    place.check_service()
    status = place.stat()
    if status is None:
        raise InputError(f"{place}: no such folder or table. Check the path.")
    if status.is_dir:
        cohort = find_in_bids(place, selection, files)
    else:
        cohort = find_in_table(place, status.size, selection, files)

    unmet = {"sub": set(selection.subjects), "ses": set(selection.sessions)}
    for scan in cohort.scans if any(unmet.values()) else ():
        for entities in (entities_of(scan.stem), selection.entities(scan.name, scan.stem)):
            for key, labels in unmet.items():
                labels.discard(entities.get(key, ""))
    if unmet["sub"] and not (selection.sessions or selection.query):
        missing = ", ".join(sorted(unmet["sub"]))
        raise InputError(f"{place}: has no participant {missing}. Check --participant-label.")
    # A job that is given one participant should not fail because that one has nothing to fit.
    if not cohort.scans or not (selection.subjects or any(not s.skipped for s in cohort.scans)):
        remedy = "Scans are named sub-*/[ses-*/]dwi/*_dwi.nii.gz, or listed in a table."
        if selection.limits:
            remedy = "Check the participant and session labels, and the filter file."
        raise InputError(f"{place}: no diffusion scan was found. {remedy}")
    if unused := [f"{key}-{label}" for key, labels in unmet.items() for label in sorted(labels)]:
        warning = f"No scan was selected for {', '.join(unused)}. Check the labels."
        return replace(cohort, warnings=(*cohort.warnings, warning))
    return cohort
