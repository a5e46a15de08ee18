"""The job behind `dkiscale check`: what was understood of a scan, and what would be refused."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import numpy as np

from dkiscale.base.errors import Findings, InputWarning
from dkiscale.base.words import format_size
from dkiscale.checks.conditioning import POOR_CONDITION, condition_number
from dkiscale.checks.protocol import HIGH_B, high_b_advice
from dkiscale.checks.tissue import require_kurtosis
from dkiscale.clusters.resources import allocate, memory_needed
from dkiscale.dataset.chunking import plan_chunks
from dkiscale.dataset.gradients import name_volumes, presumed, presumed_baselines
from dkiscale.dataset.grid import Grid
from dkiscale.dataset.provenance import findings_of
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.location import Location
from dkiscale.io.files.scratch import scratch_folder
from dkiscale.io.nifti.voxels import verify_length
from dkiscale.io.scan.convert import signal_array, stored_bytes
from dkiscale.io.scan.files import ScanFiles
from dkiscale.io.scan.inspection import Inspection
from dkiscale.io.scan.series import Series
from dkiscale.math.scheme import Scheme
from dkiscale.ops.open_scan import inspect_files
from dkiscale.options.estimators import ESTIMATORS
from dkiscale.options.method import Method
from dkiscale.options.option import Options
from dkiscale.options.resources import CHUNK_BYTES
from dkiscale.pipeline.source import Source, StoreSource, find_source, names_store

# For each voxel that is fitted: the tensors, the default maps twice, and the fit's own record.
_OUTPUT_VALUES = 46
_BRAIN_DIFFUSIVITY = 0.8e-3
# Smaller voxels suggest fixed tissue, whose diffusivity only the signal can tell.
_HUMAN_VOXEL_MM = 0.6


def _suits(method: Method, found: Inspection, options: Options) -> Findings:
    """Why the estimator would refuse the scheme, if it would."""
    refusals = Findings()
    with refusals.caught():
        method.setup(
            found.grid or Grid((1, 1, 1), np.eye(4)), found.scheme, options, found.table_name
        )
    return refusals


def _inspect(files: ScanFiles, options: Options) -> Inspection:
    found = Inspection()
    with found.findings.caught():
        if names_store(files):
            store = StoreSource(files)
            found.grid, found.scheme, found.table_name = store.grid, store.scheme, store.name
            found.findings = store.findings
        else:
            found = inspect_files(files)
    findings, table = found.findings, found.table_name
    for image in filter(None, (series.image for series in found.series)):
        with findings.caught():
            verify_length(image)
    if found.scheme is not None:
        if found.kept is not None and len(doubtful := found.kept[presumed_baselines(found.scheme)]):
            cause = f"b is above 0 but there is no direction in {name_volumes(doubtful)}."
            remedy = (
                "Such volumes count as baselines here, and are judged by their signal when it is "
                "read."
            )
            findings.warn("no-direction", table, cause, remedy)
        found.scheme = presumed(found.scheme)
        findings += _suits(ESTIMATORS[options.estimator], found, options)
        b_max = found.scheme.bvals.max()
        if b_max > HIGH_B and found.grid and found.grid.voxel_size.min() >= _HUMAN_VOXEL_MM:
            cause, remedy = high_b_advice(found.scheme, _BRAIN_DIFFUSIVITY)
            findings.warn("b-may-be-too-high", table, f"if this is living brain, {cause}", remedy)
    return found


def signal_findings(source: Source, estimator: Method, scratch: Path) -> Findings:
    """All that `fit` would say of a scan before it fits the first voxel."""
    findings = Findings()
    with findings.caught():
        scan = source.open(OnDisk(scratch), CHUNK_BYTES, whole=False)
        with findings.caught():
            scan = require_kurtosis(scan, estimator)
        findings += findings_of(scan.attrs)
    return findings


def _add_signal_findings(files: ScanFiles, options: Options, found: Inspection) -> None:
    with scratch_folder(None) as folder:
        (folder / "scan").mkdir()
        source, estimator = find_source(files, folder), ESTIMATORS[options.estimator]
        news = signal_findings(source, estimator, folder / "scan")
    guesses = ("b-may-be-too-high", "no-direction")  # The signal has settled these.
    known = [finding for finding in found.findings if finding.code not in guesses]
    found.findings = Findings(dict.fromkeys([*known, *news]))


def _describe_series(name: Location, series: Series) -> dict[str, Any]:
    return {
        "dwi": str(name),
        "volumes": series.image and series.image.volumes,
        "data_type": series.image and series.image.dtype.name,
        "table": series.table_kind,
        "echo_time": series.echo_time,
        **{role: str(path) for role, path in series.paths.items()},
    }


def _describe_shell(scheme: Scheme, shell: int) -> dict[str, Any]:
    chosen = scheme.shells == shell
    bvals = scheme.bvals[chosen]
    return {
        "b": float(np.median(bvals)),
        "b_min": float(bvals.min()),
        "b_max": float(bvals.max()),
        "volumes": len(bvals),
        "directions": Scheme(bvals, scheme.directions[chosen]).distinct_directions,
        "baseline": bool(scheme.baselines[chosen].all()),
    }


def _describe_scheme(found: Inspection, options: Options) -> dict[str, Any]:
    if (scheme := found.scheme) is None:
        return dict(volumes=None, shells=[], directions=None, condition=None, estimators={})  # noqa: C408
    return {
        "volumes": len(scheme.bvals),
        "shells": [_describe_shell(scheme, shell) for shell in range(scheme.shell_count)],
        "directions": scheme.distinct_directions,
        "condition": condition_number(scheme),
        "estimators": {
            entry.name: not _suits(entry, found, options) for entry in ESTIMATORS.values()
        },
    }


def _needs(found: Inspection) -> dict[str, int | None]:
    """For a plain `dkiscale fit` on this machine."""
    if found.grid is None or found.scheme is None:
        return dict.fromkeys(("scratch_bytes", "output_bytes", "memory_bytes", "workers"))
    shape, allocation = (*found.grid.shape, len(found.scheme.bvals)), allocate(Options(()))
    fitted = math.prod(shape[:3]) if found.mask is None else int(np.count_nonzero(found.mask))
    array = signal_array(shape, plan_chunks(shape, allocation.chunk_bytes))
    return {
        "scratch_bytes": stored_bytes(array) if found.series else 0,
        "output_bytes": 4 * _OUTPUT_VALUES * fitted,
        "memory_bytes": memory_needed("threads", allocation.workers, allocation.chunk_bytes),
        "workers": allocation.workers,
    }


def check_files(files: ScanFiles, options: Options, signal: bool = False) -> dict[str, Any]:
    """A report that suits JSON. Bad input is listed in it, and never raised."""
    with catch_warnings(action="ignore", category=InputWarning):
        found = _inspect(files, options)
        if signal := signal and not found.findings.of("refusal"):
            _add_signal_findings(files, options, found)
    grid, refusals = found.grid, found.findings.of("refusal")
    return {
        "ok": not refusals,
        "signal_read": signal,
        "series": [
            _describe_series(*pair) for pair in zip(files.images, found.series, strict=False)
        ],
        "grid": grid and str(grid),
        "shape": grid and list(grid.shape),
        "affine": grid and grid.affine.tolist(),
        "mask_voxels": None if found.mask is None else int(np.count_nonzero(found.mask)),
        **_describe_scheme(found, options),
        **_needs(found),
        "warnings": [*map(str, found.findings.of("warning"))],
        "problems": [*map(str, refusals)],
    }


def _shell_line(shell: dict[str, Any]) -> str:
    span = "-".join(dict.fromkeys(f"{shell[end]:.0f}" for end in ("b_min", "b_max")))
    directions = "baseline" if shell["baseline"] else f"directions: {shell['directions']}"
    return f"b = {span:<10} volumes: {shell['volumes']:<4} {directions}"


def _rows(report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for series in report["series"]:
        if series["volumes"]:
            yield "Series", f"{series['dwi']}: {series['volumes']} volumes of {series['data_type']}"
        if series["table"]:
            tables = (series[role] for role in ("bval", "bvec", "grad") if role in series)
            yield "Table", f"{series['table']}: {', '.join(tables)}"
    if report["grid"]:
        yield "Grid", report["grid"]
    if report["mask_voxels"]:
        yield "Mask", f"{report['mask_voxels']:,} voxels"
    for number, shell in enumerate(report["shells"]):
        yield "" if number else "Shells", _shell_line(shell)
    if report["shells"]:
        yield "Directions", f"{report['directions']} distinct"
        if condition := report["condition"]:
            verdict = "poor" if condition > POOR_CONDITION else "good"
            yield "Conditioning", f"{verdict}: the condition number is {condition:.0f}"
        suited = [name for name, suits in report["estimators"].items() if suits]
        yield "Estimators", ", ".join(suited) or "none suits this scheme"
    if report["workers"]:
        scratch, output = (format_size(report[f"{use}_bytes"]) for use in ("scratch", "output"))
        yield "Disk", f"up to {scratch} of scratch, and about {output} of output"
        memory = format_size(report["memory_bytes"])
        yield "Memory", f"up to {memory} with --workers {report['workers']}"
    yield from (("Warning", message) for message in report["warnings"])
    yield from (("Problem", message) for message in report["problems"])


def describe_check(report: dict[str, Any]) -> str:
    lines = [f"{label:<14}{text}".replace("\n", "\n" + " " * 14) for label, text in _rows(report)]
    count = len(report["problems"])
    verdict = f"{count} problem{'s' * (count > 1)}: `dkiscale fit` would refuse this scan."
    fine = "No problems in the headers and tables. --signal checks the signal too."
    if report["signal_read"]:
        fine = "No problems in the headers, the tables or the signal."
    return "\n".join([*lines, "", verdict if count else fine])
