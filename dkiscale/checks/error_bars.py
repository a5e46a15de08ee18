"""When standard errors would mislead, and are refused."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array
from dkiscale.checks.accepting import settle
from dkiscale.dataset.bridge import aligned_arrays
from dkiscale.dataset.provenance import accepted_in, source_of
from dkiscale.dataset.variables import scheme_of
from dkiscale.estimators.design import FIRST_V, design_matrix
from dkiscale.estimators.mean_signal import noise_matrix
from dkiscale.io.scan.history import LIKELY_DENOISED
from dkiscale.math.scheme import Scheme
from dkiscale.options.denoisers import DENOISERS
from dkiscale.options.estimators import ESTIMATOR, ESTIMATORS
from dkiscale.options.method import Errors, Method
from dkiscale.options.uncertainty import LEAST_SPARE
from dkiscale.uncertainty.neighbours import chance_variance, excess_dispersion, sign_count

# docs/scripts/standard_errors.py measures the dispersion of raw and of denoised scans.
MOST_DISPERSION = 1.25
# Residuals are judged in the middle slices, as many as hold this many voxels of the mask.
_JUDGED_VOXELS = 3000
_NOT_DENOISED = (
    "Fit the scan as it was before denoising, or leave out the standard errors. In QSIPrep that "
    "takes --denoise-method none."
)
_DOUBT = "may-be-denoised"
_TOO_SMALL = "After denoising, residuals understate the noise, so standard errors are too small."


def errors_of(method: Method) -> Errors:
    if method.errors is None:
        able = ", ".join(name for name, other in ESTIMATORS.items() if other.errors)
        cause = f"The estimator {method.name} gives no standard errors."
        remedy = f"Fit with --estimator {ESTIMATOR.default}. Those that give them are {able}."
        raise InputError("no-standard-errors", "", cause, remedy)
    return method.errors


def _doubt(evidence: str, source: str) -> None:
    findings = Findings()
    findings.add(_DOUBT, source, f"{evidence}. {_TOO_SMALL}", _NOT_DENOISED)
    settle(findings, None)


def require_noise(attrs: Mapping[str, Any], source: str) -> None:
    """Refuse a scan whose record, sidecar or name shows that it was denoised."""
    steps = dict.fromkeys(attrs.get("options", {}).get("denoise") or (), "")
    earlier = attrs.get("earlier_processing", {})
    for step, evidence in (steps | earlier).items():
        if step in DENOISERS and DENOISERS[step].hides_noise:
            shown = f", as {evidence}" * bool(evidence)
            cause = f"the signal is denoised by {step}{shown}. {_TOO_SMALL}"
            raise InputError("denoised", source, cause, _NOT_DENOISED)
    if LIKELY_DENOISED in earlier and _DOUBT not in accepted_in(attrs):
        _doubt(earlier[LIKELY_DENOISED], source)


def _matrix(method: Method, scheme: Scheme) -> Array:
    """The model against which the estimator measures noise."""
    if "diffusion_tensor" not in method.variables:
        return noise_matrix(scheme)
    return design_matrix(scheme)[:, : None if "kurtosis_tensor" in method.variables else FIRST_V]


def spare_samples(method: Method, scheme: Scheme) -> int:
    """The weighted volumes beyond those that the fit uses up. The baselines settle S0."""
    return int(np.count_nonzero(~scheme.baselines)) - _matrix(method, scheme).shape[1] + 1


def require_spare_samples(method: Method, scheme: Scheme, source: str) -> None:
    weighted, spare = np.count_nonzero(~scheme.baselines), spare_samples(method, scheme)
    if spare < LEAST_SPARE:
        cause = (
            f"its {weighted} weighted volumes leave {max(spare, 0)} to spare after the fit, too "
            f"few to measure the noise. Standard errors need {weighted - spare + LEAST_SPARE}."
        )
        remedy = "Leave out the standard errors, or keep more volumes."
        raise InputError("too-few-spare-samples", source, cause, remedy)


def _middle(counts: Array) -> slice:
    """Of slices that have these counts in the mask."""
    sums = np.cumsum(counts)
    first, last = np.searchsorted(sums, (sums[-1] + np.array([-1, 1]) * _JUDGED_VOXELS) / 2)
    return slice(int(first), int(last) + 1)


def _dispersion(signs: Array, mask: Array, bits: int, chance: float, whole: bool) -> Array:
    part = _middle(mask.sum(axis=(0, 1))) if whole else slice(None)
    signs, mask = signs[..., part], mask[..., part]
    return np.full((1, 1, 1), excess_dispersion(signs, mask & (signs > 0), bits, chance))


def dispersion_of(fit: xr.Dataset, method: Method) -> da.Array:
    """(1, 1, 1). If the mask is at hand, this waits for no chunk but the middle slices'."""
    scheme, whole = scheme_of(fit), fit["mask"].chunks is not None
    if not whole:
        fit = fit.isel(k=_middle(fit["mask"].sum(["i", "j"]).values))
    arrays = aligned_arrays(fit, ["residual_signs", "mask"]).values()
    chance = chance_variance(scheme, _matrix(method, scheme))
    measure = partial(_dispersion, bits=sign_count(scheme), chance=chance, whole=whole)
    # Left to choose its method, Dask imports `distributed`, which takes 0.2 s.
    joined = (array.rechunk(-1, method="tasks") for array in arrays)
    return da.map_blocks(measure, *joined, chunks=(1, 1, 1), meta=np.empty((0, 0, 0)))


def _judge(dispersion: Array, source: str) -> Array:
    if dispersion.item() > MOST_DISPERSION:
        _doubt(
            "the signal seems to have been denoised: the likeness of neighbours' residuals varies "
            f"{dispersion.item():.1f} times as much as it would by chance",
            source,
        )
    return dispersion


def judge_residuals(fit: xr.Dataset, method: Method) -> da.Array:
    """A single block. Computing it refuses a scan that was denoised and left no record of it."""
    if _DOUBT in accepted_in(fit.attrs):
        return da.zeros((1, 1, 1))
    judge = partial(_judge, source=source_of(fit))
    return da.map_blocks(judge, dispersion_of(fit, method), meta=np.empty((0, 0, 0)))
