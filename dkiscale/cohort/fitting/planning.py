"""From a dataset and options to each scan's inputs and fingerprint."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from dkiscale.base.errors import Finding, InputError
from dkiscale.base.words import count_of
from dkiscale.cohort.discover.scans import Cohort, Scan, SeriesPaths
from dkiscale.cohort.fitting.task import FitTask
from dkiscale.cohort.ledger.exclusions import Exclusions
from dkiscale.cohort.ledger.plans import Entry
from dkiscale.cohort.ledger.records import Input, fingerprint
from dkiscale.cohort.run.departures import Planned
from dkiscale.io.files.checksum import Seen
from dkiscale.io.files.location import Location, Memo, each
from dkiscale.io.files.paths import locate, recall
from dkiscale.io.scan.files import SeriesFiles
from dkiscale.options.cohort import REPORT, ZARR
from dkiscale.options.option import Options
from dkiscale.options.reading import AUTO_MASK
from dkiscale.pipeline.recipe import Recipe


def _with_shared_files(scan: Scan, options: Options) -> Scan:
    if options.bval or options.bvec or options.grad:
        series = [
            one._replace(
                bval=options.bval or (None if options.grad else one.bval),
                bvec=options.bvec or (None if options.grad else one.bvec),
                grad=options.grad,
                inherited=False,
            )
            for one in scan.series
        ]
        scan = replace(scan, series=tuple(series))
    # A scan's own mask is better than one made from its signal.
    if "mask" in options.files() or (options.mask == AUTO_MASK and not scan.mask):
        scan = replace(scan, mask=options.mask)
    return scan


def _witnesses(series: SeriesPaths, joined: bool, options: Options) -> Iterator[tuple[str, str]]:
    """With its role, each file that tells how to read the series."""
    if not series.grad and not options.grad_frame:
        yield from (
            ("b" if path.endswith(".b") else "description", path) for path in series.witnesses
        )
    if joined or ("gibbs" in (options.denoise or ()) and not options.slice_axis):
        yield from (("sidecar", path) for path in reversed(series.sidecars))


def _inputs(scan: Scan, options: Options) -> dict[str, str]:
    """By role, each file whose content decides the scan's results."""
    paths: dict[str, str | None] = {}
    for number, series in enumerate(scan.series, 1):
        ending = f"_{number}" * (number > 1)
        paths |= {role + ending: getattr(series, role) for role in SeriesFiles._fields}
        beside = ((re.split(r"[/._]", path)[-1], path) for path in series.beside)
        witnesses = _witnesses(series, len(scan.series) > 1, options)
        for kind, path in dict.fromkeys([*beside, *witnesses]):
            role = kind + ending
            while paths.get(role):
                role += "+"
            paths[role] = path
    paths["mask"] = None if scan.mask == AUTO_MASK else scan.mask
    paths |= {"sigma": options.files().get("sigma"), "grad_dev": scan.grad_dev or options.grad_dev}
    return {role: path for role, path in paths.items() if path}


def _without_mask(scan: Scan, others: int) -> Scan:
    """Fitted whole, it would differ from the rest in everything that is measured over the mask."""
    cause = f"has no mask, though the cohort has {count_of(others, 'other scan')} with one."
    remedy = "Give it its mask, or add --mask auto to make one, or --mask whole to fit every voxel."
    problem = Finding("no-mask", scan.series[0].dwi, cause, remedy)
    return Scan(scan.name, scan.stem, columns=scan.columns, problem=problem)


def _seen(path: str, memo: Memo) -> Seen:
    with suppress(PermissionError):  # Reading it will say so.
        return Seen.of(recall(path, memo).stat())
    return Seen.of(None)


def plan_cohort(
    cohort: Cohort,
    task: FitTask,
    memo: Memo,
    masked_elsewhere: int = 0,
    exclusions: Exclusions | None = None,
) -> list[Planned]:
    """`masked_elsewhere` counts the cohort's scans outside this selection that have a mask."""
    options = task.settings
    for path in options.files().values():
        if _seen(path, memo).size < 0:
            raise InputError("no-such-file", path, "no such file.", "Check the path.")
    masked = 0 if options.mask else masked_elsewhere + sum(bool(scan.mask) for scan in cohort.scans)

    def plan(scan: Scan) -> Planned:
        if scan.series and masked and not scan.mask:
            scan = _without_mask(scan, masked)
        entry = Entry(scan.name, scan.stem, "", (), scan.skipped, scan.problem, scan.columns)
        if not scan.series:
            return Planned(entry)
        scan = _with_shared_files(scan, options)
        inputs = {
            role: Input(path, _seen(path, memo)) for role, path in _inputs(scan, options).items()
        }
        deciding = task.options(scan)
        if volumes := exclusions and exclusions.volumes_of(scan.name, scan.stem):
            scan, deciding = replace(scan, excluded=(*volumes,)), {**deciding, "excluded": volumes}
        mark = fingerprint(task.RESULT_VERSION, deciding, inputs)
        return Planned(entry._replace(fingerprint=mark, kinds=task.kinds), scan, inputs)

    first = next((scan.series[0].dwi for scan in cohort.scans if scan.series), cohort.source)
    return list(each(plan, cohort.scans, locate(first)))


def fit_task(out: Location, source: str, options: Options, overwrite: bool = False) -> FitTask:
    if options.keep_dwi and ZARR not in options.outputs:
        cause = "--keep-dwi keeps the signal in the store."
        raise InputError("bad-option", "", cause, "Add zarr to --outputs.")
    # Workers have another working folder.
    options = options.replace(**{name: str(locate(path)) for name, path in options.files().items()})
    kinds = (*options.outputs, *[REPORT] * options.report)
    root = locate(source)
    folder = str(root if root.is_dir() else root.parent)
    return FitTask(out, folder, kinds, overwrite, options, Recipe(options).methods())
