"""Refusing an image that is no magnitude image, or whose signal contradicts its table."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array
from dkiscale.checks.sample import Sample, finite_mean
from dkiscale.checks.table.directions import ignoring, patterns_of, unrelated
from dkiscale.checks.table.levels import (
    few,
    in_other_shells,
    levels_of,
    rising_shells,
    unexplained,
    unweighted,
)
from dkiscale.checks.table.magnitude import are_float_bits, is_phase
from dkiscale.io.nifti.voxels import FLOATS_REMEDY
from dkiscale.math.scheme import Scheme

_LEAST_VOXELS, _MOST_VALUES, _LEAST_KNOWN = 16, 2**17, 0.8
_WILD = 20  # times as bright as typical tissue
_MOST_RUNS = 12
_OWN_TABLE = "Check that the table is this scan's own, and in the order of its volumes."


class SeriesFile(NamedTuple):
    """Its values are `slope` times the stored numbers, plus `intercept`."""

    name: str
    slope: float = 1.0
    intercept: float = 0.0
    dtype: np.dtype[Any] = np.dtype(np.float32)


def check_images(
    sample: Sample, series: Array, files: Sequence[SeriesFile], findings: Findings
) -> None:
    """`series` numbers each volume's own file."""
    if sample.blank.all():
        source, remedy = " + ".join(file.name for file in files), "Convert or copy the scan again."
        raise InputError("no-signal", source, "every value is zero or NaN.", remedy)
    values = sample.values[:, :: 1 + sample.values.size // _MOST_VALUES].astype(np.float64)
    for number in () if findings.of("refusal") else np.unique(series):
        (name, slope, intercept, dtype), own = files[number], series == number
        if are_float_bits((values[own] - intercept) / slope, dtype):
            cause = f"the header says {dtype.name}, but the values are the bits of floats."
            findings.add("floats-as-integers", name, cause, FLOATS_REMEDY)
        elif is_phase(values[own], sample.scheme.bvals[own]):
            cause = "its values fill one range whatever b is, as those of a phase image do."
            findings.add("phase-image", name, cause, "Give the magnitude image.")


def tissue_values(sample: Sample) -> Array | None:
    """(volume, voxel), with a shell's mean for any missing value. None if there is too little."""
    tissue, shells = sample.tissue, sample.scheme.shells
    tissue = tissue[:, np.isfinite(tissue).mean(axis=0) > _LEAST_KNOWN]
    if tissue.shape[1] < _LEAST_VOXELS or sample.scheme.shell_count < 2:
        return None
    tissue = tissue[:, :: 1 + tissue.size // _MOST_VALUES].astype(np.float64)
    for shell in () if np.isfinite(tissue).all() else np.unique(shells):
        own = tissue[shells == shell]
        tissue[shells == shell] = np.where(np.isfinite(own), own, finite_mean(own))
    peaks = abs(tissue).max(axis=0)
    return tissue[:, peaks <= _WILD * np.median(peaks)] / np.median(peaks)


def _runs(volumes: Array) -> list[str]:
    """As --exclude takes them."""
    runs = np.split(volumes, np.flatnonzero(np.diff(volumes) != 1) + 1)
    return [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]


def _named(volumes: Array) -> str:
    runs = _runs(volumes)
    more = f", ..., {len(volumes)} in all" * (len(runs) > _MOST_RUNS)
    return f"volume{'s' * (len(volumes) > 1)} {', '.join(runs[:_MOST_RUNS])}{more}"


def _remedy(wrong: Array, count: int) -> str:
    if 4 * len(wrong) > count:
        return _OWN_TABLE
    return f"{_OWN_TABLE} If only those are spoilt, give --exclude {','.join(_runs(wrong))}."


def _against_b_values(tissue: Array, scheme: Scheme, numbers: Array) -> tuple[str, str] | None:
    levels, least = levels_of(tissue)
    if rising := rising_shells(levels, scheme):
        lower, higher, ratio = rising
        low, high = (np.median(scheme.bvals[own]) for own in (lower, higher))
        cause = (
            f"the signal must fall as b rises, but it is {ratio - 1:.0%} brighter at b = "
            f"{high:.0f}, in {_named(numbers[higher])}, than at b = {low:.0f}, in "
            f"{_named(numbers[lower])} (counting from 0)."
        )
        return cause, _OWN_TABLE
    left = unexplained(levels, scheme)
    misplaced = in_other_shells(levels, left, least, scheme)
    baselines = unweighted(tissue, levels, left, scheme)
    if misplaced.sum() <= few(len(levels)) and not baselines.any():
        return None
    wrong = numbers[misplaced | baselines]
    cause = f"the signal in {_named(wrong)} (counting from 0) is that of another b-value than the "
    return f"{cause}table gives.", _remedy(wrong, len(numbers))


def _against_directions(tissue: Array, scheme: Scheme, numbers: Array) -> tuple[str, str] | None:
    if (patterns := patterns_of(tissue, scheme)) is None:
        return None
    if unrelated(patterns):
        cause = "the signal varies from volume to volume as fibres make it, but not with the "
        named = _named(numbers[patterns.volumes])
        return f"{cause}table's directions, in {named} (counting from 0).", _OWN_TABLE
    if not len(wrong := numbers[ignoring(patterns, few(len(numbers)))]):
        return None
    cause = (
        f"the signal in {_named(wrong)} (counting from 0) does not follow the table's directions, "
        "as that of the other volumes does."
    )
    return cause, f"{_OWN_TABLE} If series were joined, check that their vectors share one frame."


def check_table(sample: Sample, numbers: Array, source: str) -> Findings:
    """`numbers` are the volumes' own, from before any was left out."""
    findings = Findings()
    if (tissue := tissue_values(sample)) is None:
        return findings
    if found := _against_b_values(tissue, sample.scheme, numbers):
        findings.add("signal-contradicts-table", source, *found)
    elif found := _against_directions(tissue, sample.scheme, numbers):
        findings.add("signal-ignores-directions", source, *found)
    return findings
