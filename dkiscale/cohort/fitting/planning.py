"""From a dataset and settings to each scan's inputs and fingerprint."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from dkiscale.base.errors import InputError
from dkiscale.base.types import PathLike
from dkiscale.cohort.discover.source import discover
from dkiscale.cohort.files import Files, each
from dkiscale.cohort.ledger.plans import Entry
from dkiscale.cohort.ledger.records import Input, Seen, fingerprint
from dkiscale.cohort.discover.scans import Cohort, Scan
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.fitting.task import Settings
from dkiscale.io.files.location import is_url
from dkiscale.io.scan.files import AUTO_MASK


class Planned(NamedTuple):
    scan: Scan
    inputs: dict[str, Input]
    entry: Entry


def plan_cohort(
    source: PathLike, selection: Selection, settings: Settings
) -> tuple[Cohort, list[Planned]]:
    files = Files()
    shared = (settings.bval, settings.bvec, settings.grad, settings.mask)
    for path in filter(None, [*shared, *settings.recipe.files().values()]):
        if path != AUTO_MASK and files.status(path) is None:
            raise InputError(f"{path}: no such file. Check the path.")
    cohort = discover(source, selection, files)

    def plan(scan: Scan) -> Planned:
        entry = Entry(scan.name, scan.stem, "", (), scan.skipped, scan.problem, scan.columns)
        if not scan.series:
            return Planned(scan, {}, entry)
        scan = settings.apply(scan)
        paths = settings.inputs(scan)
        inputs = {role: Input(path, Seen.of(files.status(path))) for role, path in paths.items()}
        mark = fingerprint(settings.options(scan), inputs)
        return Planned(scan, inputs, entry._replace(fingerprint=mark, kinds=settings.kinds))

    remote = any(is_url(scan.series[0].dwi) for scan in cohort.scans[:100] if scan.series)
    planned = list(each(plan, cohort.scans, remote))
    return replace(cohort, scans=[item.scan for item in planned]), planned


def share_of(planned: Sequence[Planned], selection: Selection) -> list[Planned]:
    """This shard's scans. Those with nothing to fit are dealt apart, to keep the shards even."""
    work = [item for item in planned if item.scan.series]
    rest = [item for item in planned if not item.scan.series]
    return [*selection.take_shard(work), *selection.take_shard(rest)]
