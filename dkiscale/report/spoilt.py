"""Which volumes of a fitted scan are spoilt, and which of those the fit can do without."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array
from dkiscale.dataset.provenance import TISSUE
from dkiscale.io.store.stored import StoredScan
from dkiscale.math.scheme import Scheme
from dkiscale.options.estimators import ESTIMATORS
from dkiscale.options.method import Setup
from dkiscale.report.slices import SliceSummary
from dkiscale.report.wording import listed

# A slice is spoilt if its signal is off by this share, and by so many robust standard deviations.
_LEAST_CHANGE, _LEAST_DEVIATIONS = 0.25, 6.0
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
    attenuation = bvals * (diffusivity or _USUAL_ATTENUATION / bvals.max())
    held = np.minimum(attenuation, 3 / _USUAL_KURTOSIS)  # Beyond this the series would rise.
    return np.asarray(np.exp(-held + _USUAL_KURTOSIS * held**2 / 6))


def _shell_medians(values: Array, scheme: Scheme, otherwise: float) -> Array:
    """For each (slice, volume), the median of that slice in the volume's shell."""
    medians = np.full(values.shape, otherwise)
    for shell in np.flatnonzero(np.bincount(scheme.shells) >= _LEAST_PEERS):
        members = scheme.shells == shell
        medians[:, members] = np.median(values[:, members], axis=1, keepdims=True)
    return medians


def _severity(means: Array, rms: Array, scheme: Scheme, usual: Array) -> Array:
    """By (slice, volume): 0 where sound, below 0 where signal is lost, and otherwise above."""
    offsets = means - _shell_medians(means, scheme, 0)
    spread = _SD_PER_MAD * np.median(abs(offsets), axis=1, keepdims=True)
    change = np.where(abs(offsets) > _LEAST_DEVIATIONS * spread, offsets / usual, 0)
    dark = change < -_LEAST_CHANGE
    # A fit that is not robust follows a dark slice down, and its neighbours then seem too bright.
    untroubled = ~dark.any(axis=1, keepdims=True)
    bright = (change > _LEAST_CHANGE) & untroubled
    # Baselines are left out here, since pulsation alone can treble their residuals.
    moved = (rms > _MOVED * _shell_medians(rms, scheme, np.inf)) & ~scheme.baselines & untroubled
    moved &= moved.mean(axis=0) > 0.5
    return np.where(dark | bright, change, moved * rms)


def spoilt_volumes(scan: StoredScan, summary: SliceSummary) -> list[Spoilt] | None:
    """In order. None if the fit kept no residuals to tell by."""
    scheme, judged = scan.scheme, np.flatnonzero(summary.judged)
    if summary.mean_residuals is None or summary.residuals is None or scheme is None:
        return None
    if not len(judged):
        return []
    means, rms = (np.nan_to_num(s[judged]) for s in (summary.mean_residuals, summary.residuals))
    severity = _severity(means, rms, scheme, _usual_signal(scan, scheme.bvals))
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


def dispensable(scan: StoredScan, spoilt: Sequence[Spoilt]) -> list[int]:
    """As many of these volumes as can be left out together, the worst being taken first."""
    if not spoilt or (scheme := scan.scheme) is None:
        return []
    limits = _limits_of(scan, scheme)

    def allowed(volumes: list[int]) -> bool:
        kept = ~np.isin(scan.volume_numbers, volumes)
        return len(volumes) <= _MOST_LEFT_OUT * len(kept) and (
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
