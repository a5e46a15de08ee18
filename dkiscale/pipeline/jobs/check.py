"""The job behind `dkiscale check`: what was understood of a scan, and what would be refused."""

import math
from collections.abc import Iterator
from typing import Any
from warnings import catch_warnings

import numpy as np

from dkiscale.base import defaults
from dkiscale.base.errors import InputWarning
from dkiscale.base.sizes import format_size
from dkiscale.clusters.resources import Resources, allocate, memory_needed
from dkiscale.dataset.chunking import plan_chunks
from dkiscale.dataset.gradients import (
    POOR_CONDITION,
    condition_number,
    name_volumes,
    presumed,
    presumed_baselines,
)
from dkiscale.checks.signal import HIGH_B, high_b_advice
from dkiscale.estimators.registry import ESTIMATORS, Estimator
from dkiscale.io.scan.convert import signal_array, stored_bytes
from dkiscale.io.scan.inspection import Inspection, inspect_scan
from dkiscale.io.nifti.voxels import verify_length
from dkiscale.io.scan.files import ScanFiles
from dkiscale.io.scan.series import Series
from dkiscale.math.scheme import Scheme
from dkiscale.pipeline.source import StoreSource, is_store

# For each voxel that is fitted: the tensors, the default maps twice, and the fit's own record.
_OUTPUT_VALUES = 46
_BRAIN_DIFFUSIVITY = 0.8e-3
# Smaller voxels suggest fixed tissue, whose diffusivity only the signal can tell.
_HUMAN_VOXEL_MM = 0.6


def _inspect(files: ScanFiles, estimator: Estimator) -> Inspection:
    found = Inspection()
    with found.problems.caught():
        if is_store(files):
            store = StoreSource(files)
            found.grid, found.scheme, found.table_name = store.grid, store.scheme, store.name
            found.warnings = store.warnings
        else:
            found = inspect_scan(files)
    for image in filter(None, (series.image for series in found.series)):
        with found.problems.caught():
            verify_length(image)
    if found.scheme is not None:
        if found.kept is not None and len(doubtful := found.kept[presumed_baselines(found.scheme)]):
            found.warnings.append(
                f"{found.table_name}: b is above 0 but there is no direction in "
                f"{name_volumes(doubtful)}. Such volumes count as baselines here, and are judged "
                "by their signal when it is read."
            )
        found.scheme = presumed(found.scheme)
        for problem in estimator.problems(found.scheme):
            found.problems.add(f"{found.table_name}: {problem}")
        b_max = found.scheme.bvals.max()
        if b_max > HIGH_B and found.grid and found.grid.voxel_size.min() >= _HUMAN_VOXEL_MM:
            advice = high_b_advice(b_max, _BRAIN_DIFFUSIVITY)
            found.warnings.append(f"{found.table_name}: if this is living brain, {advice}")
    return found


def _describe_series(name: str, series: Series) -> dict[str, Any]:
    return {
        "dwi": name,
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


def _describe_scheme(scheme: Scheme | None) -> dict[str, Any]:
    if scheme is None:
        return dict(volumes=None, shells=[], directions=None, condition=None, estimators={})  # noqa: C408
    return {
        "volumes": len(scheme.bvals),
        "shells": [_describe_shell(scheme, shell) for shell in range(scheme.shell_count)],
        "directions": scheme.distinct_directions,
        "condition": condition_number(scheme),
        "estimators": {entry.name: not entry.problems(scheme) for entry in ESTIMATORS.values()},
    }


def _needs(found: Inspection) -> dict[str, int | None]:
    """For a plain `dkiscale fit` on this machine."""
    if found.grid is None or found.scheme is None:
        return dict.fromkeys(("scratch_bytes", "output_bytes", "memory_bytes", "workers"))
    shape, allocation = (*found.grid.shape, len(found.scheme.bvals)), allocate(Resources())
    fitted = math.prod(shape[:3]) if found.mask is None else int(np.count_nonzero(found.mask))
    array = signal_array(shape, plan_chunks(shape, allocation.chunk_bytes))
    return {
        "scratch_bytes": stored_bytes(array) if found.series else 0,
        "output_bytes": 4 * _OUTPUT_VALUES * fitted,
        "memory_bytes": memory_needed("threads", allocation.workers, allocation.chunk_bytes),
        "workers": allocation.workers,
    }


def check_files(files: ScanFiles, estimator: str = defaults.ESTIMATOR) -> dict[str, Any]:
    """A report that suits JSON. Bad input is listed in it, and never raised."""
    with catch_warnings(action="ignore", category=InputWarning):
        found = _inspect(files, ESTIMATORS[estimator])
    grid = found.grid
    return {
        "ok": not found.problems.messages,
        "series": [
            _describe_series(*pair) for pair in zip(files.images, found.series, strict=False)
        ],
        "grid": grid and str(grid),
        "shape": grid and list(grid.shape),
        "affine": grid and grid.affine.tolist(),
        "mask_voxels": None if found.mask is None else int(np.count_nonzero(found.mask)),
        **_describe_scheme(found.scheme),
        **_needs(found),
        "warnings": found.warnings,
        "problems": found.problems.messages,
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


def as_text(report: dict[str, Any]) -> str:
    lines = [f"{label:<14}{text}".replace("\n", "\n" + " " * 14) for label, text in _rows(report)]
    count = len(report["problems"])
    verdict = f"{count} problem{'s' * (count > 1)}: `dkiscale fit` would refuse this scan."
    fine = "No problems in the headers and tables. The signal is checked when it is read."
    return "\n".join([*lines, "", verdict if count else fine])
