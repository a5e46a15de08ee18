"""Refusing kurtosis from b-values that cannot show it in the tissue that was scanned."""

import numpy as np

from dkiscale.base.errors import Findings
from dkiscale.checks.table.weighting import Tissue, kurtosis_error
from dkiscale.estimators.requirements import TENSOR_ALONE
from dkiscale.math.scheme import Scheme

# The model's series in b fails beyond about this b times diffusivity, which brain reaches at
# b = 4000. Lower b-values are left alone, since they suit the tissue beside any fluid.
_MOST_ATTENUATION, _SUITABLE_ATTENUATION = 3.2, 2.5
HIGH_B = 4500.0
# A voxel's kurtosis is mostly noise if its standard deviation is as large as grey matter's value.
_MOSTLY_NOISE = 0.72
# The protocol is not to blame for what goes wrong only below the first SNR. Close shells magnify
# errors of gain and of b as they do noise, so they are judged at the second, however good the scan.
_LEAST_SNR, _USUAL_SNR = 20.0, 25.0
_LOW_ATTENUATION, _CLOSE = 1.0, 0.75


def high_b_advice(scheme: Scheme, diffusivity: float) -> tuple[str, str]:
    """The cause, and the remedy."""
    b_max, limit = scheme.bvals.max(), _SUITABLE_ATTENUATION / diffusivity
    cause = (
        f"b reaches {b_max:.0f}, where b times the diffusivity is {b_max * diffusivity:.1f}. The "
        "kurtosis model fails beyond about 3, and would give too low a kurtosis."
    )
    usable = scheme.bvals <= max(limit, min(HIGH_B, _MOST_ATTENUATION / diffusivity))
    if len(set(scheme.shells[usable])) < 3:
        return cause, f"Kurtosis needs two shells below about {limit:.0f}, to keep with --max-b."
    suitable = scheme.bvals <= limit
    kept = suitable if len(set(scheme.shells[suitable])) > 2 else usable
    top = np.median(scheme.bvals[scheme.shells == scheme.shells[kept].max()])
    return cause, f"Leave out the high shells with --max-b, such as --max-b {top:.0f}."


def check_protocol(scheme: Scheme, tissue: Tissue, source: str, findings: Findings) -> None:
    bvals, diffusivity = scheme.bvals, tissue.diffusivity
    b_max = float(bvals.max())
    if b_max > HIGH_B and b_max * tissue.solid_diffusivity > _MOST_ATTENUATION:
        findings.add("b-too-high", source, *high_b_advice(scheme, tissue.solid_diffusivity))
        return
    attenuation = b_max * diffusivity
    bunched = bvals[~scheme.baselines].min() > _CLOSE * b_max or bvals.min() > b_max / 2
    weak = attenuation < _LOW_ATTENUATION and not bunched
    snr = max(tissue.snr or np.inf, _LEAST_SNR) if weak else _USUAL_SNR
    if (error := kurtosis_error(bvals, diffusivity, snr)) <= _MOSTLY_NOISE:
        return
    noisy = f"At an SNR of {snr:.0f}, noise alone would move each voxel's kurtosis by {error:.1f}."
    top = float(f"{2 / diffusivity:.2g}")
    remedy = f"Kurtosis in this tissue needs shells near b = {top / 2:.0f} and {top:.0f}."
    if weak:
        findings.add(
            "too-little-weighting",
            source,
            f"b reaches {b_max:.0f} and the tissue's diffusivity is {diffusivity:.2g} mm^2/s. "
            f"Their product, {attenuation:.2f}, is too low to measure kurtosis. {noisy}",
            f"{remedy} {TENSOR_ALONE}",
        )
    else:
        findings.add(
            "shells-too-close",
            source,
            f"the shells, {scheme.describe_shells()}, are too close together to measure "
            f"kurtosis. {noisy}",
            f"{remedy} Check that no series is missing. {TENSOR_ALONE}",
        )
