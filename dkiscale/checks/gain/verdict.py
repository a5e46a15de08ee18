"""What is corrected, and what is refused, of the differences between a scan's series."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dkiscale.base.errors import Findings
from dkiscale.base.progress import notice
from dkiscale.base.types import Array
from dkiscale.checks.gain.field import Field
from dkiscale.checks.gain.levels import anchors, deviation, log_ratios
from dkiscale.checks.gain.model import ODD_CHANGE, Gain, estimate_gain
from dkiscale.checks.gain.series import (
    contrast_differences,
    field_differences,
    matching_fields,
    shift_differences,
)
from dkiscale.dataset.gradients import name_volumes
from dkiscale.math.scheme import Scheme

# As logarithms: a step between files that is refused if it is not to be corrected; baselines that
# are worth a warning; and the scatter of a ratio of unlike images, or of noise at an SNR of 4.
_UNCORRECTED, _APART, _UNLIKE = 0.03, 0.10, 0.37
_MOST_ODD_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Evidence:
    """A scan's sampled tissue, with no value that is not finite."""

    tissue: Array  # (volume, voxel)
    places: Array  # (3, voxel)
    around: Array  # see `Survey`
    profiles: list[dict[int, Array]]
    scheme: Scheme
    series: Array  # each volume's file
    numbers: Array  # each volume's, as --exclude counts
    names: Sequence[str]  # the files'

    def file_of(self, volume: int) -> str:
        return self.names[self.series[volume]]

    def divided(self, factors: Array) -> "Evidence":
        return replace(self, tissue=self.tissue / factors[:, None])

    def matched(self, fields: list[tuple[Field, Array]]) -> "Evidence":
        tissue = self.tissue.copy()
        for field, volumes in fields:
            tissue[volumes] /= field.at(self.places)
        return replace(self, tissue=tissue)


class Mending(NamedTuple):
    gain: Array
    fields: list[tuple[Field, Array]]  # each with the volumes that are divided by it
    rescale_factors: list[float]  # what each series is typically multiplied by
    spoilt: list[int]


def _parts(series: Array, starts: Sequence[int]) -> Array:
    """Each volume's series, where those that were joined in one file also start at `starts`."""
    return np.cumsum((np.diff(series, prepend=series[0]) > 0) | np.isin(range(len(series)), starts))


def _starts(gain: Gain) -> list[int]:
    sure = gain.steps.keys() - gain.unclear.values()
    return [volume for volume in sure if abs(math.log(gain.steps[volume])) > ODD_CHANGE]


def _fields(scan: Evidence, parts: Array) -> list[tuple[Field, Array]]:
    fields = matching_fields(scan.tissue, scan.places, scan.scheme, parts)
    return [(field, parts == part) for part, field in fields.items()]


def _compared(scan: Evidence, volume: int) -> tuple[str, str]:
    """The file to name, and the baselines on both sides of a joint."""
    file, earlier = scan.file_of(volume), scan.file_of(volume - 1)
    if scan.series[volume] != scan.series[volume - 1]:
        return file, f"its baselines and those of {earlier}"
    return file, f"the baselines before volume {scan.numbers[volume]} (counting from 0) and after"


def _refuse_unlike(scan: Evidence, parts: Array, findings: Findings) -> dict[int, float]:
    """Each fault can pass for those after it, so only the first is named at each joint.

    Returns the joints at which a field differs. Refusing those is left to the caller.
    """
    shifts = dict(shift_differences(scan.profiles, scan.scheme, parts))
    for volume, size in shifts.items():
        file, both = _compared(scan, volume)
        findings.add(
            "series-shifted",
            file,
            f"{both} are {size:.1f} voxels apart, so the shells do not show the same tissue.",
            "Correct all the series for motion together, as with FSL's eddy.",
        )
    fields = dict(field_differences(scan.tissue, scan.places, scan.around, scan.scheme, parts))
    flat = scan.matched(_fields(scan, _parts(0 * parts, [*fields]))) if fields else scan
    contrasts = dict(contrast_differences(flat.tissue, scan.scheme, parts))
    for volume in sorted(contrasts.keys() - shifts):
        file, both = _compared(scan, volume)
        findings.add(
            "series-contrast-differs",
            file,
            f"the ratio of {both} differs by {math.expm1(contrasts[volume]):.0%} between fluid "
            "and tissue, as with another echo or repetition time. No factor can mend that.",
            "Fit only series that share those times; --exclude leaves volumes out.",
        )
    return {v: size for v, size in fields.items() if v not in shifts and v not in contrasts}


def _refuse_field(scan: Evidence, volume: int, size: float, findings: Findings) -> None:
    file, both = _compared(scan, volume)
    findings.add(
        "series-field-differs",
        file,
        f"the ratio of {both} varies smoothly across the image, by {math.expm1(size):.0%}, as "
        "when each series has its own bias correction. Kurtosis would vary with it.",
        "Give --rescale (rescale=True in Python) to remove that field, or correct all the series "
        "with one field.",
    )


def _refuse_unclear(scan: Evidence, gain: Gain, findings: Findings) -> None:
    for odd, start in gain.unclear.items():
        findings.add(
            "lone-baseline",
            scan.file_of(odd),
            f"the baseline in {name_volumes(scan.numbers[[odd]])} differs from the others by "
            f"{abs(gain.steps[start] - 1):.1%}. Either it is spoilt, or a series with its own "
            f"gain starts at volume {scan.numbers[start]}, and nothing tells which.",
            f"If it is spoilt, give --exclude {scan.numbers[odd]}. If series were joined, give "
            "them as separate files, or accept this to have the step corrected.",
        )


def _refuse_uncorrected(scan: Evidence, gain: Gain, findings: Findings) -> None:
    for volume, step in gain.steps.items():
        if scan.series[volume] != scan.series[volume - 1] and abs(math.log(step)) > _UNCORRECTED:
            findings.add(
                "series-gains-differ",
                scan.file_of(volume),
                f"its baselines are {step:.3f} times as bright as those of "
                f"{scan.file_of(volume - 1)}, and 5% shifts MK by about 20%.",
                "Give --gain auto, or --rescale.",
            )


def _check_files(scan: Evidence, rescale: bool, findings: Findings) -> None:
    """That each file has baselines to compare, and that they look like the first's."""
    baselines, numbers = anchors(scan.scheme, scan.series), np.unique(scan.series)
    images = {
        n: scan.tissue[own].mean(axis=0)
        for n in numbers
        if len(own := baselines[scan.series[baselines] == n])
    }
    first = next(iter(images), numbers[0])
    for number in numbers[numbers != first]:
        name, other = scan.names[number], scan.names[first]
        if number not in images:
            cause = f"has no baseline to compare with one of {other}"
            if rescale:
                cause += ", so it cannot be rescaled."
                findings.add("series-without-baseline", name, cause, "Leave out --rescale.")
            else:
                remedy = "If their intensities differ, kurtosis will be wrong."
                findings.warn("series-without-baseline", name, f"{cause}.", remedy)
        elif 2 * deviation(log_ratios(np.array([images[number], images[first]]))[1]) > _UNLIKE:
            findings.warn(
                "unlike-series",
                name,
                f"its baselines do not look like those of {other}, at any scale.",
                "Check that it is a series of the same scan, aligned, and no map or other image.",
            )


def _spoilt(scan: Evidence, gain: Gain, findings: Findings) -> list[int]:
    """The odd baselines, if the others are enough to outvote them."""
    count = len(anchors(scan.scheme, scan.series))
    if count < 3 or len(gain.odd) > max(1, _MOST_ODD_SHARE * count):
        return []
    for volume, level in gain.odd.items():
        findings.warn(
            "odd-baseline",
            scan.file_of(volume),
            f"the baseline in {name_volumes(scan.numbers[[volume]])} is {level:.2f} times as "
            "bright as the others, which agree.",
            "It is an outlier, and is left out.",
        )
    return [*gain.odd]


def _warn_if_apart(scan: Evidence, spoilt: list[int], findings: Findings) -> None:
    baselines = np.setdiff1d(anchors(scan.scheme, scan.series), spoilt)
    if len(baselines) < 2:
        return
    levels, rest = log_ratios(scan.tissue[baselines])
    if np.ptp(levels) > max(_APART, 10 * deviation(rest) / math.sqrt(rest.shape[1])):
        dim, bright = scan.numbers[baselines[[levels.argmin(), levels.argmax()]]]
        findings.warn(
            "baselines-differ",
            " + ".join(scan.names),
            f"the baselines differ by {math.expm1(np.ptp(levels)):.0%}, from volume {dim} up to "
            f"volume {bright} (counting from 0), which biases kurtosis.",
            "Leave out any that is spoilt with --exclude. A step or drift needs --gain auto.",
        )


def _announce(scan: Evidence, gain: Gain) -> None:
    found = [
        f"a step of {step - 1:+.1%} at volume {scan.numbers[volume]}"
        for volume, step in sorted(gain.steps.items())
    ]
    found += [f"a drift of {gain.drift:+.1%}"] * bool(gain.drift)
    if found:
        notice(f"Correcting the scanner's gain for {' and '.join(found)}.")


def judge_series(scan: Evidence, correct: bool, rescale: bool, findings: Findings) -> Mending:
    """Refusals are noted in `findings`. If they are let pass, the mending still applies."""
    ones, fields, factors = np.ones(len(scan.series)), [], []
    if not scan.tissue.size:
        return Mending(ones, [], [], [])
    _check_files(scan, rescale, findings)
    gain = estimate_gain(scan.tissue, scan.around, scan.scheme, scan.series)
    parts = _parts(scan.series, _starts(gain))
    uneven = _refuse_unlike(scan.divided(gain.factors), parts, findings)
    if rescale and (parts := _parts(parts, [*uneven])).any():
        fields = _fields(scan, parts)
        factors = [1.0, *(float(1 / np.median(field.at(scan.places))) for field, _ in fields)]
        notice(f"Multiplying the series by fields near {', '.join(f'{f:.4g}' for f in factors)}.")
        scan = scan.matched(fields)
        gain = estimate_gain(scan.tissue, scan.around, scan.scheme, parts)
    else:
        for volume, size in uneven.items():
            _refuse_field(scan, volume, size, findings)
    if not correct:
        _refuse_uncorrected(scan, gain, findings)
        if not findings.of("refusal"):
            _warn_if_apart(scan, [], findings)
        return Mending(ones, fields, factors, [])
    _refuse_unclear(scan, gain, findings)
    spoilt = _spoilt(scan, gain, findings)
    if not findings.of("refusal"):
        _announce(scan, gain)
        _warn_if_apart(scan.divided(gain.factors), spoilt, findings)
    return Mending(gain.factors, fields, factors, spoilt)
