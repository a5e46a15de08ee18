"""The job behind `dkiscale check BIDS`: the plan, what would be refused, and the disk needed."""

import itertools
import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from dkiscale.base.errors import InputError, InputWarning
from dkiscale.base.types import PathLike
from dkiscale.base.words import count_of, format_size
from dkiscale.cohort.discover.protocols import protocol_of
from dkiscale.cohort.discover.scans import Scan
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.discover.source import discover
from dkiscale.cohort.fitting.planning import fit_task, plan_cohort
from dkiscale.cohort.fitting.task import FitTask, open_scan
from dkiscale.cohort.ledger.summary import protocol_warning
from dkiscale.cohort.run.cohort import share_of
from dkiscale.cohort.run.departures import Planned
from dkiscale.io.files.location import Memo, each
from dkiscale.io.files.paths import locate
from dkiscale.io.files.scratch import scratch_folder
from dkiscale.options.cohort import cohort_options
from dkiscale.options.estimators import ESTIMATORS
from dkiscale.options.option import Options
from dkiscale.pipeline.jobs.check import signal_findings

# Opening a scan's headers and mask takes tens of milliseconds, so of many only some are opened.
_OPENED, _DOWNLOADED = 100, 5
_LISTED = 200
# In a store, beside the maps: both tensors, the residual, the flags and the counts.
_STORED_VALUES = 23
# Measured on noisy float32 maps: what is left after gzip, or after Blosc.
_NIFTI_SHARE, _ZARR_SHARE = 0.95, 1.0
_FIXED_BYTES = 60_000


def is_cohort_source(path: str) -> bool:
    """Whether this is a BIDS dataset or a table of scans, rather than one scan."""
    place = locate(path)
    if place.name.lower().endswith((".tsv", ".csv", ".txt", ".xlsx", ".xls", ".ods")):
        return True
    names = place.children()
    return "dataset_description.json" in names or any(
        name.startswith("sub-") and status.is_dir for name, status in names.items()
    )


def _sizes(voxels: int, shape: tuple[int, ...], task: FitTask) -> dict[str, float]:
    values = sum(3 if entry.dims else 1 for entry in task.recipe.chosen_maps())
    signal = 4 * math.prod(shape)
    zarr = 4 * voxels * (_STORED_VALUES + values) * _ZARR_SHARE + signal * task.settings.keep_dwi
    nifti = 4 * voxels * values * _NIFTI_SHARE
    return {"nifti": nifti, "zarr": zarr + _FIXED_BYTES, "scratch": signal + 2 * zarr + nifti}


def _open(scan: Scan, task: FitTask, row: dict[str, Any], signal: bool) -> dict[str, float] | None:
    """Note in `row` what opening the scan shows, and return the bytes that it needs."""
    with scratch_folder(None) as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        sizes = None
        try:
            source, _ = open_scan(scan, task.settings, Memo(folder))
            if signal:
                (folder / "scan").mkdir()
                estimator = ESTIMATORS[task.settings.estimator]
                signal_findings(source, estimator, folder / "scan").refuse()
            mask, shape = source.checked.mask, source.grid.shape
            voxels = math.prod(shape) if mask is None else int(np.count_nonzero(mask))
            sizes = _sizes(voxels, (*shape, len(source.scheme.bvals)), task)
        except (InputError, OSError) as error:
            row.update(plan="refuse", reason=str(error))
        row.update(opened=True, warnings=[str(w.message) for w in caught])
    return sizes


def _row(item: Planned) -> dict[str, Any]:
    entry = item.entry
    scan: Scan = item.scan or Scan(
        entry.name, entry.stem, skipped=entry.skipped, problem=entry.problem
    )
    protocols = [protocol_of(series) for series in scan.series]
    return {
        "scan": scan.name,
        "plan": "skip" if scan.skipped else "refuse" if scan.problem else "fit",
        "reason": scan.skipped or str(scan.problem or ""),
        "series": [
            {"dwi": s.dwi, "bval": s.bval, "bvec": s.bvec, "grad": s.grad} for s in scan.series
        ],
        "mask": scan.mask,
        "protocol": " + ".join(protocol.text if protocol else "?" for protocol in protocols),
        "opened": False,
        "warnings": [],
    }


def _sample(kinds: Sequence[Any], count: int) -> list[int]:
    """The numbers of this many scans, from each kind in turn, so that odd ones are all opened."""
    numbers = defaultdict(list)
    for number, kind in enumerate(kinds):
        numbers[kind].append(number)
    spread = [group[:: max(1, len(group) // count)] for group in sorted(numbers.values(), key=len)]
    turns = itertools.chain.from_iterable(itertools.zip_longest(*spread))
    return [number for number in turns if number is not None][:count]


def check_cohort(
    source: PathLike,
    selection: Selection,
    options: Options,
    open_all: bool = False,
    signal: bool = False,
) -> dict[str, Any]:
    """A report that suits JSON."""
    cohort = discover(source, selection, memo := Memo())
    task = fit_task(locate("."), cohort.source, options.only(cohort_options()))
    planned = plan_cohort(cohort, task, memo)
    mine = sorted(share_of(planned, selection), key=lambda item: item.entry.stem)
    home = locate(next((item.scan.series[0].dwi for item in mine if item.scan), cohort.source))
    rows, remote = list(each(_row, mine, home)), home.local is None
    work = [(item, row) for item, row in zip(mine, rows, strict=True) if item.scan]
    kinds = [
        (row["protocol"], bool(row["mask"]), all(i.seen.size > 0 for i in item.inputs.values()))
        for item, row in work
    ]
    count = len(work) if open_all or signal else _DOWNLOADED if remote else _OPENED
    measured = defaultdict(list)
    for number in _sample(kinds, max(1, count)):
        item, row = work[number]
        if sizes := _open(item.scan, task, row, signal):
            measured[kinds[number]].append(sizes)
    every = list(itertools.chain(*measured.values()))
    fitted = Counter(kinds[n] for n, (_, row) in enumerate(work) if row["plan"] == "fit")
    disk = {"nifti_bytes": 0, "zarr_bytes": 0}
    for (kind, scans), use in itertools.product(fitted.items(), ("nifti", "zarr")):
        known = [sizes[use] for sizes in measured[kind] or every]
        disk[f"{use}_bytes"] += round(scans * sum(known) / max(1, len(known)))
    protocols = {row["scan"]: row["protocol"] for row in rows if row["plan"] == "fit"}
    return {
        "ok": all(row["plan"] != "refuse" for row in rows),
        "scans": rows,
        **disk,
        "scratch_bytes": round(max((sizes["scratch"] for sizes in every), default=0)),
        "warnings": [*map(str, (*cohort.findings, *protocol_warning(protocols)))],
    }


def _lines(row: dict[str, Any]) -> list[str]:
    detail = row["reason"] or f"{row['protocol']}, {'with a' if row['mask'] else 'no'} mask"
    joined = [series["dwi"].rpartition("/")[2] for series in row["series"]]
    notes = [*[f"joins {', '.join(joined)}"] * (len(joined) > 1), *row["warnings"]]
    lines = [f"{row['plan']:<7}{row['scan']}: {detail}", *(f"\n{note}" for note in notes)]
    return "".join(lines).replace("\n", "\n" + " " * 7).splitlines()


def describe_plan(report: dict[str, Any]) -> str:
    rows = report["scans"]
    refused = [row for row in rows if row["plan"] == "refuse"]
    shown = rows if len(rows) <= _LISTED else [*rows[:10], *refused[:_LISTED]]
    lines = [line for row in {id(row): row for row in shown}.values() for line in _lines(row)]
    lines += ["...    --json lists every scan"] * (shown is not rows)
    counts = Counter(row["plan"] for row in rows)
    unopened = sum(row["plan"] == "fit" and not row["opened"] for row in rows)
    nifti, zarr, scratch = (report[f"{use}_bytes"] for use in ("nifti", "zarr", "scratch"))
    lines += [
        "",
        f"{count_of(counts['fit'])} to fit, {counts['refuse']:,} refused, "
        f"{counts['skip']:,} skipped. Protocols are shown as b:volumes.",
        f"Disk: about {format_size(nifti + zarr)} of output ({format_size(nifti)} of NIfTI, "
        f"{format_size(zarr)} of Zarr), and {format_size(scratch)} of scratch for each worker.",
    ]
    if unopened:
        lines.append(f"The images of {count_of(unopened)} were not opened; --all opens them.")
    return "\n".join([*lines, *(f"Warning: {message}" for message in report["warnings"])])
