"""What a scan's checks found, corrected or were told to accept."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from dkiscale.base.errors import Finding
from dkiscale.dataset.provenance import AXES_CONFIRMED, JUDGED, accepted_in, findings_of
from dkiscale.io.store.stored import StoredScan
from dkiscale.report.wording import volume_list

_AXES = "gradient-axes"


class Check(NamedTuple):
    code: str
    outcome: str
    text: str


def _of_finding(finding: Finding, attrs: Mapping[str, Any]) -> Check:
    outcome = "Accepted" if finding.code in accepted_in(attrs) else "Found"
    return Check(finding.code, outcome, str(finding))


def _axes(attrs: Mapping[str, Any]) -> Check:
    if attrs.get(AXES_CONFIRMED):
        text = "Fibres are more continuous with the gradient axes as given than with any negated."
        return Check(_AXES, "Passed", text)
    caution = "Colour FA cannot show mirrored directions, so check them another way."
    if AXES_CONFIRMED in attrs:
        why = "The scan has too few slices or fibres to show whether the gradient axes are right."
        return Check(_AXES, "Undecided", f"{why} {caution}")
    return Check(_AXES, "Not checked", f"No check of the gradient axes is on record. {caution}")


def _corrections(scan: StoredScan) -> Iterator[Check]:
    options, gain = scan.attrs.get("options", {}), scan.gain
    if gain is not None and (gain == 1).all():
        yield Check("gain", "Passed", "The scanner's gain has no step or drift.")
    elif gain is not None:
        factors = f"Volumes were divided by {gain.min():.3f} to {gain.max():.3f}."
        yield Check("gain", "Corrected", f"The scanner's gain stepped or drifted. {factors}")
    elif options.get("gain") == "off":
        yield Check("gain", "Not checked", "Steps and drift in the scanner's gain were left in.")
    if "rescale_factors" in options:
        yield Check("rescale", "Corrected", "Each series was matched to the first's baselines.")
    if scan.left_out:
        yield Check("left-out", "Left out", f"Volumes not fitted: {volume_list(scan.left_out)}.")


def check_rows(scan: StoredScan, attrs: Mapping[str, Any]) -> list[Check]:
    """The warnings come first, in the terminal's words. `attrs` are fit to be shared."""
    rows = [_of_finding(finding, attrs) for finding in findings_of(attrs)]
    codes = {row.code for row in rows}
    if "diffusion_tensor" in scan and _AXES not in codes:
        rows.append(_axes(attrs))
    if attrs.get(JUDGED) and not codes & {"signal-contradicts-table", "signal-ignores-directions"}:
        text = "Nothing in the signal contradicts the table's b-values or directions."
        rows.append(Check("table", "Passed", text))
    return [*rows, *_corrections(scan)]
