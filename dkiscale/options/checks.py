"""The checks of a scan's signal that can refuse it, and the option that goes past them."""

from typing import Any

from dkiscale.options.option import Option
from dkiscale.options.parsers import words

CHECKS = {
    "phase-image": "The image holds phase, not magnitude.",
    "floats-as-integers": "The header says integers, and the file holds floating-point numbers.",
    "signal-contradicts-table": "Volumes are too bright or too dark for their b-values.",
    "signal-ignores-directions": "Volumes are not dark where their directions say.",
    "series-field-differs": "The ratio of two series varies smoothly across the image.",
    "series-contrast-differs": "The ratio of two series differs between fluid and tissue.",
    "series-shifted": "Two series are not aligned.",
    "series-gains-differ": "Two files differ in gain, which is not to be corrected.",
    "lone-baseline": "One baseline is either spoilt or the start of a series with its own gain.",
    "too-little-weighting": "The highest b is too low to show kurtosis in this tissue.",
    "shells-too-close": "The shells are too close together to show kurtosis.",
    "b-too-high": "The highest b is beyond the model's reach in this tissue.",
    "gradient-axes": "Fibres are more continuous with an axis of the table negated or swapped.",
    "many-unfitted": "Over a tenth of the voxels that hold signal could not be fitted.",
    "may-be-denoised": "The scan seems to have been denoised, so standard errors may be too small.",
}


def _codes(value: Any) -> list[str] | None:
    codes = sorted(set(words(value or "")))
    if unknown := [code for code in codes if code not in CHECKS]:
        raise ValueError(f"{unknown[0]} cannot be accepted. Choose from: {', '.join(CHECKS)}.")
    return codes or None


ACCEPT = Option(
    "accept",
    _codes,
    "CODE,CODE",
    "Go past these checks of the scan. A refusal prints its code.",
    listed=True,
)
