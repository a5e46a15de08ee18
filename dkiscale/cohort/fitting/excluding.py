"""Checking exclusions.tsv against the source, before a run changes anything."""

import contextlib
from collections.abc import Iterable
from warnings import catch_warnings

from dkiscale.base.errors import Findings, InputError, InputWarning
from dkiscale.cohort.discover.scans import Cohort, Scan
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.discover.source import discover
from dkiscale.cohort.ledger.exclusions import Exclusions
from dkiscale.cohort.ledger.plans import Entry, read_plans
from dkiscale.cohort.ledger.remembered import every_record
from dkiscale.io.files.location import Location, Memo, each
from dkiscale.io.files.paths import locate
from dkiscale.io.nifti.header import open_image


def _names(scans: Iterable[Scan | Entry]) -> list[str]:
    return [name for scan in scans for name in (scan.name, scan.stem)]


def _volume_count(scan: Scan) -> int | None:
    """From the headers. One that cannot be read will fail its own scan, and no other."""
    with contextlib.suppress(OSError, InputError):
        return sum(open_image(locate(series.dwi), Findings()).volumes for series in scan.series)
    return None


def check_volumes(exclusions: Exclusions, cohort: Cohort) -> None:
    scans = [s for s in cohort.scans if s.series and exclusions.volumes_of(s.name, s.stem)]
    with catch_warnings(action="ignore", category=InputWarning):
        counts = list(each(_volume_count, scans, locate(cohort.source)))
    for scan, count in zip(scans, counts, strict=True):
        for row in exclusions.rows_of(scan.name, scan.stem) if count else ():
            if count and row.volumes and row.volumes[-1] >= count:
                cause = f"{scan.name} has no volume {row.volumes[-1]}."
                raise exclusions.refusal(row.line, cause, f"Its volumes are 0 to {count - 1}.")


def check_names(
    exclusions: Exclusions,
    out: Location,
    done: set[str],
    cohort: Cohort,
    selection: Selection,
    memo: Memo,
) -> list[str]:
    """Returns the rows' scans that are in the source, but that no run has selected yet."""
    exclusions.refuse_misnamed()
    known = [*_names(cohort.scans), *done]
    if exclusions.unknown(known):
        known += _names(read_plans(out).values())
    if exclusions.unknown(known):
        known += [record.scan for record in every_record(out, done)]
    unselected = exclusions.unknown(known)
    if unselected and selection.limits:
        known += _names(discover(cohort.source, Selection(join=selection.options.join), memo).scans)
    exclusions.require_known(known)
    return unselected
