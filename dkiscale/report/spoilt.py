"""Which volumes of a fitted scan are spoilt, and which of those the fit can do without."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array
from dkiscale.checks.sample import finite_mean
from dkiscale.dataset.provenance import TISSUE
from dkiscale.io.store.stored import StoredScan
from dkiscale.math.scheme import Scheme
from dkiscale.options.estimators import ESTIMATORS
from dkiscale.options.method import Setup
from dkiscale.report.prediction import TENSORS, attenuation, computed, lazy
from dkiscale.report.slices import SliceSummary
from dkiscale.report.wording import listed

# A slice is spoilt if its signal is off by this share, and by so many robust standard deviations.
_LEAST_CHANGE, _LEAST_DEVIATIONS = 0.25, 5.0
# Near the ends of the brain, a slight nod of the head changes a slice by nearly this much.
_LEAST_CHANGE_AT_ENDS, _END_FULLNESS = 0.38, 0.6
# The fit's tensors are read only for a slice that seems, at a guess, to be off by this share.
_SUSPECT_CHANGE, _MOST_VOXELS = 0.07, 1000
# A volume in which the head has moved keeps its brightness, but fits this many times worse.
_MOVED = 2.5
_LEAST_PEERS, _SD_PER_MAD = 5, 1.4826
_USUAL_KURTOSIS, _USUAL_ATTENUATION = 0.9, 2.0
_MOST_LEFT_OUT = 0.25  # of the volumes


class Spoilt(NamedTuple):
    """`volume` is numbered as --exclude counts. `slices` are along k, the worst first."""

    volume: int
    slices: list[int]
    share: float  # of the slices that could be judged
    dark: bool

    @property
    def throughout(self) -> bool:
        return self.share > 0.5

    @property
    def words(self) -> str:
        if self.throughout:
            return f"Spoilt throughout: it {'has lost signal' if self.dark else 'fits badly'}."
        slices = f"slice{'s' * (len(self.slices) > 1)} {listed([*map(str, sorted(self.slices))])}"
        return f"{'Signal is lost' if self.dark else 'Too bright'} in {slices}."


def _usual_signal(scan: StoredScan, bvals: Array) -> Array:
    """Roughly, as a share of the baselines'."""
    diffusivity = scan.attrs.get(TISSUE, {}).get("diffusivity")
    decay = bvals * (diffusivity or _USUAL_ATTENUATION / bvals.max())
    held = np.minimum(decay, 3 / _USUAL_KURTOSIS)  # Beyond this the series would rise.
    return np.asarray(np.exp(-held + _USUAL_KURTOSIS * held**2 / 6))


def _shell_medians(values: Array, scheme: Scheme, otherwise: Array | float) -> Array:
    """For each (slice, volume), the median of that slice in the volume's shell.

    A small shell is joined by the volumes nearest to it in b, but a few baselines have no peers.
    """
    medians = np.zeros(values.shape) + otherwise
    for shell in range(scheme.shell_count):
        peers = members = np.flatnonzero(scheme.shells == shell)
        if len(members) < _LEAST_PEERS and not scheme.baselines[members[0]]:
            apart = np.where(scheme.baselines, np.inf, abs(scheme.bvals - scheme.bvals[members[0]]))
            peers = np.argsort(apart, kind="stable")[: 2 * _LEAST_PEERS - 1]
        if len(peers) >= _LEAST_PEERS:
            medians[:, members] = np.median(values[:, peers], axis=1, keepdims=True)
    return medians


def _fitted_signal(scan: StoredScan, scheme: Scheme, slices: Array) -> Array:
    """(slice, volume), as a share of the baselines'. It is far lower in a slice rich in fluid."""
    step = math.ceil((scan.shape[0] * scan.shape[1] / _MOST_VOXELS) ** 0.5)
    parts = [np.s_[::step, ::step, k] for k in slices]
    tensors = [lazy(scan, name) for name in TENSORS if name in scan]
    cuts = iter(computed([tensor[part] for part in parts for tensor in tensors]))
    shares = (attenuation(scheme, *(next(cuts)[scan.tissue[p]] for _ in tensors)) for p in parts)
    return np.array([finite_mean(share) for share in shares])


def _changes(scan: StoredScan, scheme: Scheme, slices: Array, means: Array, least: Array) -> Array:
    """(slice, volume): by what share the signal is off, or 0 where chance could explain it.

    `least` is the scatter that noise alone gives the `means` of the residuals.
    """
    # Noise lifts a whole shell off the fit where the signal is faint.
    lift = _shell_medians(means, scheme, 0)
    offsets, sizes = means - lift, abs(means - lift)
    spread = _SD_PER_MAD * _shell_medians(sizes, scheme, np.median(sizes, axis=1, keepdims=True))
    offsets[sizes <= _LEAST_DEVIATIONS * np.maximum(spread, least)] = 0
    changes = offsets / _usual_signal(scan, scheme.bvals)
    rows = (abs(changes) > _SUSPECT_CHANGE).any(axis=1)
    if rows.any() and TENSORS[0] in scan:
        expected = _fitted_signal(scan, scheme, slices[rows]) + lift[rows]
        changes[rows] = np.divide(offsets[rows], expected, changes[rows], where=expected > 0)
    return np.asarray(changes)


def _severity(scan: StoredScan, scheme: Scheme, summary: SliceSummary, slices: Array) -> Array:
    """(slice, volume): 0 where sound, below 0 where signal is lost, and otherwise above."""
    assert summary.mean_residuals is not None and summary.residuals is not None
    means, rms = (np.nan_to_num(s[slices]) for s in (summary.mean_residuals, summary.residuals))
    usual_rms = _shell_medians(rms, scheme, np.median(rms, axis=1, keepdims=True))
    changes = _changes(scan, scheme, slices, means, usual_rms / summary.voxels[slices, None] ** 0.5)
    ends = summary.voxels[slices, None] < _END_FULLNESS * summary.voxels.max()
    least = np.where(ends, _LEAST_CHANGE_AT_ENDS, _LEAST_CHANGE)
    # A fit that is not robust follows a spoilt slice, and others then seem off the other way.
    dark = -changes > np.maximum(changes.max(axis=1, keepdims=True) / 2, least)
    untroubled = ~dark.any(axis=1, keepdims=True)
    bright = (changes > least) & untroubled
    # Baselines are left out here, since pulsation alone can treble their residuals.
    worse = rms / np.maximum(usual_rms, 1e-9) * ~scheme.baselines
    moved = (worse > np.maximum(worse.max(axis=1, keepdims=True) / 2, _MOVED)) & untroubled
    moved &= moved.mean(axis=0) > 0.5
    return np.where(dark | bright, changes, moved * rms)


def spoilt_volumes(scan: StoredScan, summary: SliceSummary) -> list[Spoilt] | None:
    """In order. None if the fit kept no residuals to tell by."""
    scheme, judged = scan.scheme, np.flatnonzero(summary.judged)
    if summary.mean_residuals is None or summary.residuals is None or scheme is None:
        return None
    if not len(judged):
        return []
    severity = _severity(scan, scheme, summary, judged)
    found = []
    for place in np.flatnonzero(severity.any(axis=0)):
        own = severity[:, place]
        worst = np.argsort(-abs(own), kind="stable")[: np.count_nonzero(own)]
        volume, dark = int(scan.volume_numbers[place]), bool(own[worst[0]] < 0)
        found.append(Spoilt(volume, judged[worst].tolist(), len(worst) / len(judged), dark))
    return found


def _limits_of(scan: StoredScan, scheme: Scheme) -> set[str]:
    """Whatever would refuse a fit of these volumes, or leave it with fewer maps."""
    # These load numba, which reading a cohort's verdicts does not need.
    from dkiscale.checks.error_bars import require_spare_samples
    from dkiscale.checks.protocol import check_protocol
    from dkiscale.checks.table.weighting import Tissue

    method = ESTIMATORS.get(scan.attrs.get("options", {}).get("estimator"), ESTIMATORS["wls"])
    tissue, findings = scan.attrs.get(TISSUE, {}), Findings()
    setup = Setup(scan.shape, scan.grid.voxel_size, scheme, {}, "")
    try:
        settled = method.function("check")(setup) if method.check else None
    except InputError as error:
        return {finding.code for finding in error.findings}
    if "diffusivity" in tissue and method.model != "dti":
        check_protocol(scheme, Tissue(*(tissue[name] for name in Tissue._fields)), "", findings)
    if any(name.endswith("_se") for name in scan.images):
        with findings.caught():
            require_spare_samples(method, scheme, "")
    limits = {finding.code for finding in findings.of("refusal")}
    limits |= set() if scheme.baselines.any() else {"no-baseline"}
    return limits | {f"{name} {value}" for name, value in (settled or {}).items()}


def most_left_out(count: int) -> int:
    return int(_MOST_LEFT_OUT * count)


def dispensable(scan: StoredScan, spoilt: Sequence[Spoilt]) -> list[int]:
    """As many of these volumes as can be left out together, the worst being taken first."""
    if not spoilt or (scheme := scan.scheme) is None:
        return []
    limits = _limits_of(scan, scheme)

    def allowed(volumes: list[int]) -> bool:
        kept = ~np.isin(scan.volume_numbers, volumes)
        return len(volumes) <= most_left_out(len(kept)) and (
            _limits_of(scan, Scheme(scheme.bvals[kept], scheme.directions[kept])) <= limits
        )

    if allowed(every := [entry.volume for entry in spoilt]):
        return every
    chosen: list[int] = []
    for entry in sorted(spoilt, key=lambda entry: -entry.share):
        chosen += [entry.volume] * allowed([*chosen, entry.volume])
    return sorted(chosen)


def _fault(entry: Spoilt) -> tuple[str, str]:
    """As said of one volume, and of several."""
    if entry.throughout:
        return "is spoilt throughout", "are spoilt throughout"
    slices = "a slice" if len(entry.slices) == 1 else "several slices"
    if entry.dark:
        return f"loses {slices}", f"each lose {slices}"
    return f"is too bright in {slices}", f"are each too bright in {slices}"


def describe_spoilt(spoilt: Sequence[Spoilt]) -> str:
    """For example "volume 20 is spoilt throughout; 58, 63 and 77 each lose a slice"."""
    groups: dict[tuple[str, str], list[str]] = {}
    for entry in sorted(spoilt, key=lambda entry: (not entry.throughout, len(entry.slices) == 1)):
        groups.setdefault(_fault(entry), []).append(str(entry.volume))
    clauses = [f"{listed(numbers)} {fault[len(numbers) > 1]}" for fault, numbers in groups.items()]
    return f"volume{'s' * (len(next(iter(groups.values()))) > 1)} {'; '.join(clauses)}"
