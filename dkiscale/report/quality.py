"""The numbers by which a scan's quality is judged, each declared beside its formula."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dkiscale.base.flags import FitFlag
from dkiscale.base.registry import Registry
from dkiscale.base.types import Array
from dkiscale.dataset.provenance import TISSUE
from dkiscale.io.store.stored import StoredScan
from dkiscale.options.estimators import ESTIMATORS
from dkiscale.report.slices import SliceSummary

HIGH, LOW, EITHER = 1, -1, 0

_WHITE_MATTER_FA, _DARK_MK = 0.4, 0.3
_COEFFICIENTS, _TENSOR_COEFFICIENTS = 22, 7
_AT_A_BOUND = (
    FitFlag.LOWER_KURTOSIS_BOUND
    | FitFlag.UPPER_KURTOSIS_BOUND
    | FitFlag.DIRECTIONAL_DIFFUSIVITY_BOUND
    | FitFlag.MEAN_DIFFUSIVITY_BOUND
)


class _Evidence:
    """What the formulas share, so that each image is read once."""

    def __init__(self, scan: StoredScan) -> None:
        self.scan = scan
        self.count = int(np.count_nonzero(scan.tissue))
        self._values: dict[str, Array] = {}

    @cached_property
    def slices(self) -> SliceSummary:
        return SliceSummary(self.scan)

    @cached_property
    def flags(self) -> Array:
        return self.scan.in_tissue(self.scan.flags)

    def values(self, name: str) -> Array:
        if name not in self._values:
            self._values[name] = self.scan.in_tissue(self.scan.read(name))
        return self._values[name]

    def noisy_points(self, name: str) -> float:
        from dkiscale.ops.noisy_points import count_noisy_points  # No verdict needs it.

        image = self.scan.read(name)
        self._values[name] = self.scan.in_tissue(image)
        return float(100 * count_noisy_points(image, self.scan.tissue) / self.count)

    def median(self, name: str) -> float:
        values = self.values(name)
        return _median(values[np.isfinite(values)])


def _median(values: Array) -> float:
    """np.median takes five times as long, as it selects two places without vector instructions."""
    if not len(values):
        return np.nan
    middle = len(values) // 2
    parted = np.partition(values, middle)
    below = parted[middle] if len(values) % 2 else parted[:middle].max()
    return (float(below) + float(parted[middle])) / 2


def _sigma(rms: float, volumes: int, used: int) -> float:
    """From the median RMS residual of a model that `used` some of the degrees of freedom.

    The sum of squares is sigma^2 times chi-squared, whose median is Wilson and Hilferty's.
    """
    free = volumes - used
    return rms * (volumes / (free * (1 - 2 / (9 * free)) ** 3)) ** 0.5 if free > 0 else np.nan


def _noise_level(found: _Evidence) -> float:
    """Of the scan before any denoising of ours, which leaves the fit's residuals far too small."""
    scan, options = found.scan, found.scan.attrs.get("options", {})
    volumes = scan.arrays["bval"].shape[0]
    if steps := [step for step in options.get("denoise") or () if step != "rician"]:
        if len(steps) == 1 and "component_rank" in scan and "denoise_residual" in scan:
            rank = int(scan.read("component_rank"))
            return _sigma(found.median("denoise_residual"), volumes, rank)
        return found.median("sigma") if scan.is_scalar_image("sigma") else np.nan
    if "noise" in scan:
        return found.median("noise")
    estimator = ESTIMATORS.get(options.get("estimator"))
    # The residuals of a fit by shell or by direction hold anatomy as well as noise.
    if estimator is None or estimator.directions or "diffusion_tensor" not in estimator.variables:
        return np.nan
    used = _COEFFICIENTS if "kurtosis_tensor" in estimator.variables else _TENSOR_COEFFICIENTS
    return _sigma(found.median("residual"), volumes, used)


def _percent(chosen: Array) -> float:
    return 100 * np.count_nonzero(chosen) / len(chosen) if len(chosen) else np.nan


def _missed_percent(found: _Evidence) -> float:
    """It was measured as the scan was read, so it holds only if the mask is still that one."""
    tissue = found.scan.attrs.get(TISSUE, {})
    same = tissue.get("mask_voxels") == np.count_nonzero(found.scan.mask)
    return 100 * tissue["missed_share"] if same and tissue["missed_share"] is not None else np.nan


class Limits(NamedTuple):
    """Beyond these a measure decides the verdict. `words` has {} for its value."""

    look: float
    unusable: float
    words: str
    remedy: str


@dataclass(frozen=True)
class Measure:
    """`bad_side` is the side of a cohort on which a value is suspect. In judging that, the cohort's
    spread counts as at least `least_spread`, or that share of its median if `relative`, so that a
    difference too small to matter makes no outlier.
    """

    name: str
    label: str
    description: str
    needs: tuple[str, ...]
    formula: Callable[[_Evidence], float]
    bad_side: int = EITHER
    least_spread: float = 0.03
    relative: bool = True
    limits: Limits | None = None


def _share(
    name: str,
    label: str,
    description: str,
    needs: tuple[str, ...],
    formula: Callable[[_Evidence], float],
    least_spread: float,
    limits: Limits | None = None,
) -> Measure:
    """A percentage of which less is better."""
    label += " (%)"
    return Measure(name, label, description, needs, formula, HIGH, least_spread, False, limits)


def _median_of(name: str, units: str = "", factor: float = 1) -> Measure:
    label = name.upper()
    return Measure(
        f"median_{name}",
        f"Median {label} {units}".strip(),
        f"The median of {label} {units}".strip() + ".",
        (name,),
        lambda found: factor * found.median(name),
    )


def _noisy_points(name: str) -> Measure:
    return _share(
        f"noisy_{name}_percent",
        f"Noisy points in {name.upper()}",
        f"Voxels whose {name.upper()} differs by over 0.4 from all four neighbours in the slice.",
        (name,),
        lambda found: found.noisy_points(name),
        0.5,
    )


MEASURES: Registry[Measure] = Registry("quality measure")
for _measure in (
    Measure(
        "snr",
        "SNR",
        "The median S0 over the noise level, which comes from the fit's residuals or from the "
        "denoiser. It is left out where neither shows the noise, as after smoothing or a fit by "
        "shell or by direction.",
        ("s0", "residual", "bval"),
        lambda found: np.divide(found.median("s0"), _noise_level(found)),
        LOW,
        0.05,
        limits=Limits(
            15,
            7,
            "the SNR is only {}",
            "Kurtosis is noisy, and may be biased. Compare regions, and not single voxels.",
        ),
    ),
    _share(
        "outlier_percent",
        "Outlying samples",
        "Samples that the robust fit found to be outliers.",
        ("outliers", "bval"),
        lambda found: 100 * found.values("outliers").mean() / found.scan.arrays["bval"].shape[0],
        0.1,
        Limits(
            5,
            20,
            "{}% of the samples are outliers",
            "Check that the scan was corrected for motion and eddy currents.",
        ),
    ),
    _share(
        "worst_slice_percent",
        "Outliers in the worst slice",
        "Voxels that are outliers, in the worst slice of a weighted volume. Dropout raises it.",
        ("outlier_counts",),
        lambda found: found.slices.worst_outlier_percent(),
        3,
    ),
    Measure(
        "slice_misfit",
        "Slice misfit",
        "The largest RMS residual of a slice, over the median for that slice and shell.",
        ("slice_residuals", "bval"),
        lambda found: found.slices.slice_misfit(),
        HIGH,
        0.1,
    ),
    _share(
        "shell_misfit_percent",
        "Shell misfit",
        "The largest mean residual of a shell, as a share of each voxel's peak. A mis-scaled "
        "shell raises it if there are three or more; with two it shifts MD and MK instead.",
        ("slice_mean_residuals", "bval"),
        lambda found: found.slices.shell_misfit(),
        0.15,
    ),
    _noisy_points("mk"),
    _noisy_points("ka"),
    _share(
        "dark_percent",
        "Dark white matter",
        f"Voxels with MK under {_DARK_MK}, among those with FA over {_WHITE_MATTER_FA}.",
        ("mk", "fa"),
        lambda found: _percent(
            found.values("mk")[found.values("fa") > _WHITE_MATTER_FA] < _DARK_MK
        ),
        0.5,
    ),
    _share(
        "implausible_percent",
        "MK missing or implausible",
        "Voxels with no MK, or one outside [-0.01, 3].",
        ("mk",),
        lambda found: _percent(~((found.values("mk") >= -0.01) & (found.values("mk") <= 3))),
        0.5,
        Limits(
            10,
            40,
            "MK is missing or implausible in {}% of the voxels",
            "Check that the mask holds only tissue, and use the default estimator.",
        ),
    ),
    _share(
        "constrained_percent",
        "At a constraint",
        "Voxels where a constraint of the fit is active.",
        ("fit_flags",),
        lambda found: _percent(found.flags & _AT_A_BOUND.value),
        2,
    ),
    _share(
        "missed_percent",
        "Tissue outside the mask",
        "Of the voxels that look like the tissue in the mask, those that it leaves out.",
        ("mask",),
        _missed_percent,
        1,
        Limits(
            5,
            np.inf,
            "the mask leaves out about {}% of the tissue",
            "Unless that was meant, correct the mask, or give --mask auto.",
        ),
    ),
    _median_of("md", "(µm²/ms)", 1e3),
    _median_of("fa"),
    _median_of("mk"),
    _median_of("msd", "(µm²/ms)", 1e3),
    _median_of("msk"),
    Measure(
        "voxels",
        "Voxels",
        "Voxels in the mask; without one, those bright enough to be tissue.",
        (),
        lambda found: found.count,
        least_spread=0.1,
    ),
):
    MEASURES.add(_measure)


def quality_measures(scan: StoredScan, wanted: Iterable[Measure] | None = None) -> dict[str, float]:
    """Every measure, or every one that is wanted, that this store gives a value for."""
    found = _Evidence(scan)
    with np.errstate(all="ignore"):
        values = {
            measure.name: float(measure.formula(found))
            for measure in wanted or MEASURES.values()
            if all(name in scan for name in measure.needs) and (found.count or not measure.needs)
        }
    return {name: value for name, value in values.items() if np.isfinite(value)}
