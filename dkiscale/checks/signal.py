"""Comparing a scan's signal with what its table says, and its series with each other."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array
from dkiscale.checks.sample import Sample, finite_mean
from dkiscale.dataset.gradients import name_volumes
from dkiscale.math.scheme import Scheme

# Differences in intensity, as logarithms. 5% between shells shifts MK by about 20%.
_SERIES_REFUSED, _SERIES_WARNED, _BASELINE_STEP = 0.03, 0.015, 0.10
# The interquartile range of that logarithm over voxels. Noise alone gives it at an SNR of 4.
_UNLIKE = 0.5
_BRIGHTER = 1.02
_STANDARD_ERRORS = 4
# With fewer directions, a shell's mean depends on how the fibres lie.
_DIRECTIONS_FOR_A_MEAN = 6
_CLEARLY_WEIGHTED_B = 500.0
_VOXELS_FOR_A_LEVEL = 1000
_MOST_NEGATIVE = 0.3
# The model's series in b fails beyond about this b times diffusivity, which brain reaches at
# b = 4000. Lower b-values are left alone, since they suit the tissue beside any fluid.
_MOST_ATTENUATION = 2.8
HIGH_B = 4500.0


class Ratio(NamedTuple):
    """The logarithm of one image's intensity over another's, and its standard error."""

    log: float
    error: float
    spread: float  # the interquartile range over voxels

    def exceeds(self, limit: float) -> bool:
        return abs(self.log) > max(limit, _STANDARD_ERRORS * self.error)


def ratio_of(image: Array, other: Array) -> Ratio | None:
    """By the median over voxels, which movement at the edges does not disturb."""
    usable = (image > 0) & (other > 0) & np.isfinite(image) & np.isfinite(other)
    if not usable.any():
        return None
    logs = np.log(image[usable], dtype=np.float64) - np.log(other[usable], dtype=np.float64)
    low, middle, high = np.percentile(logs, [25, 50, 75])
    # Of a normal sample's median, the standard error is 0.93 interquartile ranges over sqrt(n).
    spread = float(high - low)
    return Ratio(float(middle), 0.93 * spread / math.sqrt(len(logs)), spread)


def typical_diffusivity(sample: Sample, series: Array) -> float | None:
    """In mm^2/s, from the two lowest shells of the first series that has two."""
    scheme = sample.scheme
    for number in np.unique(series):
        usable = (series == number) & ~sample.blank
        shells = [usable & (scheme.shells == s) for s in np.unique(scheme.shells[usable])[:2]]
        means = [finite_mean(sample.tissue[shell]) for shell in shells]
        if len(shells) == 2 and (fall := ratio_of(*means)):
            low, high = (scheme.bvals[shell].mean() for shell in shells)
            return float(np.clip(fall.log / (high - low), 0, 3e-3))  # No tissue beats free water.
    return None


def _baselines(sample: Sample, series: Array) -> tuple[Array, Array]:
    """The baseline volumes' numbers, and their tissue as it would be at b = 0."""
    volumes = np.flatnonzero(sample.scheme.baselines & ~sample.blank)
    bvals = sample.scheme.bvals[volumes]
    diffusivity = len(set(bvals)) > 1 and typical_diffusivity(sample, series)
    return volumes, sample.tissue[volumes] * np.exp(bvals * (diffusivity or 0))[:, None]


def _refuse_masks(images: dict[int, Array], names: Sequence[str]) -> None:
    """A mask named among the series has no table, and so would be taken for a baseline."""
    levels = {number: np.unique(image[image > 0]) for number, image in images.items()}
    varied = any(len(values) > 1 for values in levels.values())
    for number, values in levels.items():
        if varied and len(values) == 1 and values[0] in (1, 255):
            raise InputError(
                "mask-among-series",
                names[number],
                f"is {values[0]:g} wherever it is not zero, so it is a mask and no baseline.",
                "Give it with --mask.",
            )


def series_factors(
    sample: Sample, series: Array, names: Sequence[str], rescale: bool, findings: Findings
) -> list[float]:
    """What to multiply each series by. `series` numbers each volume's own."""
    factors = [1.0] * len(names)
    if len(set(series)) == 1:
        return factors
    volumes, baselines = _baselines(sample, series)
    images = {n: finite_mean(baselines[series[volumes] == n]) for n in np.unique(series)}
    _refuse_masks(images, names)
    first = series[volumes[0]] if len(volumes) else series[0]
    problems = Findings()
    for number in sorted(set(images) - {first}):
        name, ratio = names[number], ratio_of(images[number], images[first])
        if ratio is None:
            unknown = f"has no baseline to compare with one of {names[first]}"
            if rescale:
                problems.add(
                    "series-without-baseline",
                    name,
                    f"{unknown}, so it cannot be rescaled.",
                    "Leave out --rescale.",
                )
            else:
                findings.warn(
                    "series-without-baseline",
                    name,
                    f"{unknown}.",
                    "If their intensities differ, kurtosis will be wrong.",
                )
            continue
        if ratio.spread > _UNLIKE:
            findings.warn(
                "unlike-series",
                name,
                f"its baselines do not look like those of {names[first]}, at any scale.",
                "Check that it is a series of the same scan, aligned, and no map or other image.",
            )
        found = f"its baselines are {math.exp(ratio.log):.3f} times as bright as those of "
        remedy = "give --rescale (rescale=True in Python) if only the scanner's gain differed."
        if rescale:
            factors[number] = math.exp(-ratio.log)
        elif ratio.exceeds(_SERIES_REFUSED):
            problems.add(
                "series-gains-differ",
                name,
                f"{found}{names[first]}, and 5% shifts MK by about 20%.",
                f"Check that they share an echo time, then {remedy}",
            )
        elif ratio.exceeds(_SERIES_WARNED):
            findings.warn(
                "series-gains-differ",
                name,
                f"{found}{names[first]}, which biases kurtosis.",
                f"You may {remedy}",
            )
    problems.refuse()
    return factors


def _baseline_step(sample: Sample, series: Array, numbers: Array) -> str | None:
    volumes, baselines = _baselines(sample, series)
    if len(volumes) < 2:
        return None
    mean = finite_mean(baselines)
    levels = {n: found.log for n, image in enumerate(baselines) if (found := ratio_of(image, mean))}
    if not levels:
        return None
    dim, bright = min(levels, key=levels.__getitem__), max(levels, key=levels.__getitem__)
    step = ratio_of(baselines[bright], baselines[dim])
    if step is None or not step.exceeds(_BASELINE_STEP):
        return None
    return (
        f"the baselines differ by {math.expm1(step.log):.0%}, from volume "
        f"{numbers[volumes[dim]]} up to volume {numbers[volumes[bright]]} (counting from 0), "
        "which biases kurtosis. If series were joined, give them as separate files with "
        "--rescale; if not, look for drift or a wrong table."
    )


def _too_bright(sample: Sample, numbers: Array) -> str | None:
    scheme = sample.scheme
    if not scheme.baselines[sample.reference].all() or not sample.tissue.size:
        return None
    # The median, so that no wild voxel raises an alarm about the whole scan.
    voxels = sample.tissue[:, :: 1 + sample.tissue.shape[1] // _VOXELS_FOR_A_LEVEL]
    levels = np.median(np.where(np.isfinite(voxels), voxels, 0).astype(np.float64), axis=1)
    brighter = levels > _BRIGHTER * (np.median(levels[sample.reference]) or np.inf)
    wrong = numbers[brighter & (scheme.bvals >= _CLEARLY_WEIGHTED_B)]
    if not len(wrong):
        return None
    return (
        f"the signal is brighter than the baselines in {name_volumes(wrong)}, which the table "
        "says is diffusion-weighted. Check that the table is this scan's own, and in its order."
    )


def _shells_out_of_order(sample: Sample) -> str | None:
    """Signal falls as b rises, unless b-values have gone to the wrong volumes."""
    scheme, means = sample.scheme, []
    for shell in range(scheme.shell_count):
        chosen = (scheme.shells == shell) & ~scheme.baselines & ~sample.blank
        directions = Scheme(scheme.bvals[chosen], scheme.directions[chosen]).distinct_directions
        if chosen.any() and not 0 < directions < _DIRECTIONS_FOR_A_MEAN:
            means.append((scheme.bvals[chosen].mean(), finite_mean(sample.tissue[chosen])))
    for (low, at_low), (high, at_high) in itertools.pairwise(means):
        rise = ratio_of(at_high, at_low)
        if rise and rise.log > 0 and rise.exceeds(math.log(_BRIGHTER)):
            return (
                f"the signal is {math.expm1(rise.log):.0%} brighter at b = {high:.0f} than at "
                f"b = {low:.0f}, but it must fall as b rises. Check that each series has its own "
                "table, in the order of its volumes."
            )
    return None


def _too_many_negative(sample: Sample) -> str | None:
    share = float((sample.tissue < 0).mean()) if sample.tissue.size else 0
    if share <= _MOST_NEGATIVE:
        return None
    return (
        f"{share:.0%} of the samples in its brighter voxels are negative, as in a phase image. "
        "Check that it is the magnitude image."
    )


def high_b_advice(b_max: float, diffusivity: float) -> str:
    return (
        f"b reaches {b_max:.0f}, where b times the diffusivity is {b_max * diffusivity:.1f}. The "
        "kurtosis model fails beyond about 3, so the maps will be biased. Leave out the high "
        f"shells with --max-b, such as --max-b {round(2.4 / diffusivity, -2):.0f}."
    )


def _too_high_b(sample: Sample, series: Array) -> str | None:
    b_max = float(sample.scheme.bvals.max())
    diffusivity = b_max > HIGH_B and typical_diffusivity(sample, series)
    if diffusivity and b_max * diffusivity > _MOST_ATTENUATION:
        return high_b_advice(b_max, diffusivity)
    return None


def check_signal(
    sample: Sample, series: Array, numbers: Array, source: str, findings: Findings
) -> None:
    """`numbers` are the volumes' own, from before any was left out."""
    if sample.blank.all():
        raise InputError(
            "no-signal", source, "every value is zero or NaN.", "Convert or copy the scan again."
        )
    misordered = _too_bright(sample, numbers) or _shells_out_of_order(sample)
    for code, found in (
        ("baselines-differ", _baseline_step(sample, series, numbers)),
        ("signal-contradicts-table", misordered),
        ("negative-signal", _too_many_negative(sample)),
        ("b-too-high", _too_high_b(sample, series)),
    ):
        if found:
            cause, _, remedy = found.rpartition(". ")
            findings.warn(code, source, f"{cause}.", remedy)
