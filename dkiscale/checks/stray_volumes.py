"""Volumes that are not what their rows of the table say: baselines, trace images and noise."""

import math
from typing import NamedTuple

import numpy as np

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array
from dkiscale.checks.sample import Sample, bright_level, finite_mean
from dkiscale.dataset.gradients import name_volumes, presumed_baselines, undirected
from dkiscale.math.scheme import Scheme

_LEAST_VOXELS, _MOST_VOXELS = 16, 1000
_BRIGHTEST_VOLUMES, _TISSUE_SHARE = 3, 0.25
# Noise is under this share of the signal expected, and under the second in nine voxels of ten.
_DARK, _NOWHERE_BRIGHT = 0.5, 0.85
# Interquartile ranges of the logarithm of one image over another. Rayleigh noise gives 0.79.
_DIMMED_COPY, _UNLIKE = 0.25, 0.5
_FEW, _NEAR_COSINE = 5, math.cos(math.radians(35))
_CORRELATED, _STANDARD_ERRORS = 0.5, 3.5
# As logarithms: drift and noise move a volume by less than the first, and kurtosis lifts a
# baseline above the line through two shells by less than the second.
_SAME_LEVEL, _MOST_CURVATURE = 0.15, 0.6


class Verdict(NamedTuple):
    kept: Array  # places among the volumes judged
    scheme: Scheme  # of those that are kept


class Ratio(NamedTuple):
    """The logarithm of one image's intensity over another's."""

    log: float
    spread: float  # the interquartile range over voxels


def _ratio(image: Array, other: Array) -> Ratio | None:
    """By the median over voxels, which movement at the edges does not disturb."""
    usable = (image > 0) & (other > 0) & np.isfinite(image) & np.isfinite(other)
    if not usable.any():
        return None
    logs = np.log(image[usable], dtype=np.float64) - np.log(other[usable], dtype=np.float64)
    low, middle, high = np.percentile(logs, [25, 50, 75])
    return Ratio(float(middle), float(high - low))


def _tissue(sample: Sample) -> Array:
    """(volume, voxel), found without the table, whose baselines may all be noise."""
    values = np.where(np.isfinite(sample.values), sample.values, 0)
    some = values[:, :: 1 + values.shape[1] // _MOST_VOXELS]
    brightest = np.argsort(np.percentile(some, 98, axis=1, method="lower"))[-_BRIGHTEST_VOLUMES:]
    image = finite_mean(values[brightest])
    voxels = np.flatnonzero(image > _TISSUE_SHARE * bright_level(image))
    return values[:, voxels[:: 1 + len(voxels) // _MOST_VOXELS]].astype(np.float64)


def _ranks(images: Array) -> Array:
    """Scaled so that the product of two is their rank correlation."""
    ranks = images.argsort(axis=-1).argsort(axis=-1) - (images.shape[-1] - 1) / 2
    return np.asarray(ranks / np.linalg.norm(ranks, axis=-1, keepdims=True))


def _shows_nothing(image: Array, expected: Array, others: Array) -> bool:
    """Whether a dark image is no dimmed, partly lost or mislabelled picture of the tissue."""
    if np.mean(image > _NOWHERE_BRIGHT * expected) > 0.1:
        return False
    if np.mean(image > 0) < 0.75:  # Zeros, or the noise of real-valued data.
        return True
    ratio = _ratio(image, expected)
    if ratio is None or ratio.spread < _DIMMED_COPY or np.ptp(image[image > 0]) == 0:
        return False
    by_chance = _STANDARD_ERRORS / math.sqrt(len(image))
    return bool((_ranks(others) @ _ranks(image)).max() < max(_CORRELATED, by_chance))


def _predicted_levels(levels: Array, scheme: Scheme, known: Array) -> Array:
    """Along the fibres of a cord or a phantom, a sound volume can be as dark as noise."""
    outer = np.einsum("vi,vj->vij", scheme.directions, scheme.directions)
    outer[~scheme.directions.any(axis=1)] = np.eye(3) / 3
    b = scheme.bvals[:, None] / scheme.bvals.max()
    design = np.hstack([np.ones_like(b), *(b**power * outer.reshape(-1, 9) for power in (1, 2))])
    return np.asarray(np.exp(design @ np.linalg.lstsq(design[known], np.log(levels[known]))[0]))


def _least_levels(levels: Array, scheme: Scheme, trusted: Array) -> Array:
    """How bright the shell of each volume must be, given that signal falls ever more slowly."""
    typical, bvals = np.zeros((2, scheme.shell_count))
    for shell in np.unique(scheme.shells[trusted]):
        members = trusted & (scheme.shells == shell)
        # Noise volumes can outnumber the baselines.
        typical[shell] = (np.max if scheme.baselines[members][0] else np.median)(levels[members])
        bvals[shell] = scheme.bvals[members].mean()
    least = np.maximum.accumulate(typical[::-1])[::-1][scheme.shells]
    top = scheme.shells == scheme.shell_count - 1
    below = np.flatnonzero(typical[:-1] > 0)[-2:]
    if len(below) == 2 and top.sum() <= _FEW < np.sum(scheme.shells == below[1]):
        low, high = below  # The highest shell may be nothing but noise volumes.
        step = (scheme.bvals[top] - bvals[high]) / (bvals[high] - bvals[low])
        least[top] = typical[high] * min(typical[high] / typical[low], 1) ** step
    return np.asarray(least)


def _noise(tissue: Array, levels: Array, scheme: Scheme, trusted: Array, among: Array) -> Array:
    """Which volumes `among` these hold no signal, though the `trusted` say that they should."""
    shells, noise = scheme.shells, np.zeros(len(levels), bool)
    least = _least_levels(levels, scheme, trusted)
    dark = among & (levels < _DARK * least)
    sound = trusted & ~dark & (levels > 0)
    if not dark.any() or not sound.any():
        return noise
    dark &= scheme.baselines | (levels < _DARK * _predicted_levels(levels, scheme, sound))
    for volume in np.flatnonzero(dark):
        later = sound & (shells >= min(shells[volume], shells[sound].max()))
        direction, bright = scheme.directions[volume], later & (_DARK * levels > levels[volume])
        near = abs(scheme.directions[bright] @ direction) > _NEAR_COSINE
        if direction.any() and not scheme.baselines[volume] and not near.any():
            continue  # Nothing shows that there is signal along its direction.
        image = tissue[later & (shells == shells[later].min())].mean(axis=0)
        image *= least[volume] / np.median(image)
        noise[volume] = _shows_nothing(tissue[volume], image, tissue[sound])
    return noise


def _distance(image: Array, *references: Array) -> float:
    """From the nearest that it looks like, as a logarithm."""
    ratios = filter(None, (_ratio(image, reference) for reference in references))
    return min((abs(ratio.log) for ratio in ratios if ratio.spread < _UNLIKE), default=math.inf)


def _kind(volume: int, tissue: Array, scheme: Scheme, sound: Array) -> str:
    """Of a volume with no direction: "baseline", "trace" or "unclear"."""
    image, shells = tissue[volume], np.unique(scheme.shells[sound])
    members = [sound & (scheme.shells == shell) for shell in shells]
    bvals = np.array([scheme.bvals[chosen].mean() for chosen in members])
    means = np.array([tissue[chosen].mean(axis=0) for chosen in members])

    def on_line(b: float) -> Array:
        """The image at b, by the logarithms of the two shells nearest to it."""
        near, far = np.argsort(abs(bvals - b))[:2]
        step = (b - bvals[near]) / (bvals[far] - bvals[near])
        return np.asarray(means[near] * (means[far] / means[near]) ** step)

    baseline = trace = math.inf
    if (sound & scheme.baselines).any():
        baseline = _distance(image, means[0])
    elif len(shells) > 1 and (ratio := _ratio(image, on_line(0))):
        baseline = max(-ratio.log, ratio.log - _MOST_CURVATURE, 0)
    if (own := sound & (scheme.shells == scheme.shells[volume])).any():
        # Scanners take the geometric mean, and some programs the arithmetic one.
        geometric = np.exp(finite_mean(np.log(tissue[own])))
        trace = _distance(image, geometric, tissue[own].mean(axis=0))
    elif len(shells) > 1:
        trace = _distance(image, on_line(scheme.bvals[volume]))
    if min(baseline, trace) > _SAME_LEVEL or max(baseline, trace) < 2 * min(baseline, trace):
        return "unclear"
    return "baseline" if baseline < trace else "trace"


def _kinds(sample: Sample, series: Array) -> Array:
    """A word for each volume that is not what the table says, and "" for the others."""
    scheme, tissue = sample.scheme, _tissue(sample)
    kinds, doubtful = np.full(len(series), "", "U8"), undirected(scheme)
    if sample.values.shape[1] >= _LEAST_VOXELS:  # In fewer, it may be only a bad sample.
        kinds[sample.blank] = "blank"
    if tissue.shape[1] >= _LEAST_VOXELS:
        levels, left = np.median(tissue, axis=1), kinds == ""
        kinds[_noise(tissue, levels, scheme, left & ~doubtful, left & scheme.baselines)] = "noise"
        # Series may differ in gain, which their remaining baselines show.
        baselines = (kinds == "") & scheme.baselines & (levels > 0)
        for number in np.unique(series[baselines])[1:]:
            gain = np.median(levels[baselines & (series == number)])
            gain /= np.median(levels[baselines & (series == series[baselines].min())])
            tissue[series == number] /= gain
            levels[series == number] /= gain
        left = kinds == ""
        kinds[_noise(tissue, levels, scheme, left & ~doubtful, left & ~scheme.baselines)] = "noise"
    sound, spare = (kinds == "") & ~doubtful, presumed_baselines(scheme)
    for volume in np.flatnonzero(doubtful & (kinds == "")).tolist():
        kind = _kind(volume, tissue, scheme, sound) if sound.any() and tissue.size else "unclear"
        # Trace images that make up a shell which the scan needs are there for `mean-signal`.
        kinds[volume] = kind if spare[volume] or kind == "baseline" else ""
    return kinds


_UNDIRECTED = "the table gives b above 0 but no direction for {}, where the signal is"
_LEFT_OUT = "Such volumes are left out."
_WARNINGS = {
    "blank": ("blank-volume", "there is nothing but zero or NaN in {}.", _LEFT_OUT),
    "noise": ("noise-volume", "there is only noise in {}.", _LEFT_OUT),
    "trace": ("trace-volume", f"{_UNDIRECTED} a shell's mean, as in a trace image.", _LEFT_OUT),
    "baseline": (
        "baseline-without-direction",
        f"{_UNDIRECTED} that of a baseline.",
        "Such volumes are used with b = 0.",
    ),
}


def judge_volumes(
    sample: Sample, series: Array, numbers: Array, source: str, findings: Findings
) -> Verdict:
    """`series` numbers each volume's own, and `numbers` are the volumes' as --exclude counts."""
    if sample.blank.all():
        return Verdict(np.arange(len(numbers)), sample.scheme)
    with np.errstate(all="ignore"):
        kinds = _kinds(sample, series)
    if len(unclear := numbers[kinds == "unclear"]):
        raise InputError(
            "unclear-volume",
            source,
            f"{_UNDIRECTED.format(name_volumes(unclear))} neither clearly a baseline's nor a "
            "trace image's.",
            f"Correct the table, or give --exclude {','.join(map(str, unclear))}.",
        )
    for kind, (code, cause, remedy) in _WARNINGS.items():
        if len(found := numbers[kinds == kind]):
            findings.warn(code, source, cause.format(name_volumes(found, len(found))), remedy)
    kept = np.flatnonzero((kinds == "") | (kinds == "baseline"))
    bvals = np.where(kinds == "baseline", 0.0, sample.scheme.bvals)
    return Verdict(kept, Scheme(bvals[kept], sample.scheme.directions[kept]))
