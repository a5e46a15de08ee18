"""What a scan's signal shows is recorded as it is read, and counts when something depends on it.

So a scan that cannot give kurtosis can still be converted, and one with a negated axis fitted.
"""

from typing import Any

import numpy as np
import xarray as xr

from dkiscale.base.errors import Findings
from dkiscale.base.types import Array
from dkiscale.checks.accepting import settled
from dkiscale.checks.axes import TableAxes, with_axes_judged
from dkiscale.checks.contradictions import check_magnitude, check_table, tissue_values
from dkiscale.checks.protocol import check_protocol
from dkiscale.checks.sample import Sample, sample_of, sample_positions
from dkiscale.checks.sifting import sifted
from dkiscale.checks.table.weighting import Tissue, tissue_of
from dkiscale.dataset.grid import SPACE, grid_of
from dkiscale.dataset.provenance import JUDGED, TISSUE, source_of
from dkiscale.dataset.variables import scheme_of
from dkiscale.io.store.stored import volume_numbers
from dkiscale.options.method import Method

_KURTOSIS = {"kurtosis_tensor", "msk"}


def _dark_share(sample: Sample, inside: Array, exact: bool) -> float:
    """At most how much of the mask holds no signal, allowing for the error of a sample."""
    bright = (sample.values[:, inside] > sample.tissue_threshold).any(axis=0)
    dark, count = np.count_nonzero(~bright), max(bright.size, 1)
    return min((dark + (0 if exact else 3 * (dark + 1) ** 0.5)) / count, 1)


def measured(
    scan: xr.Dataset,
    sample: Sample,
    mask: Array | None,
    table: TableAxes | None = None,
    signal: Any = None,
) -> xr.Dataset:
    """The scan with its tissue and its axes on record. `signal` is `dwi`, if that is in memory."""
    shape = (*grid_of(scan).shape, len(sample.values))
    places, found, masked = sample_positions(shape), {}, sample
    with np.errstate(all="ignore"):
        if mask is not None:
            inside = mask[np.unravel_index(places, shape[:3], order="F")]
            found["dark_share"] = _dark_share(sample, inside, len(places) == mask.size)
            masked = Sample(sample.values[:, inside], sample.scheme, sample.blank)
        values = tissue_values(masked) if masked.values.size else None
        values = tissue_values(sample) if values is None else values
        if values is not None and (tissue := tissue_of(values, sample.scheme)):
            found |= {name: n and float(f"{n:.3g}") for name, n in tissue._asdict().items()}
        signal = scan["dwi"].transpose(*SPACE, "volume").data if signal is None else signal
        return with_axes_judged(scan.assign_attrs({TISSUE: found}), signal, sample, mask, table)


def examined(
    scan: xr.Dataset,
    source: str,
    mask: Array | None,
    numbers: Array | None = None,
    signal: Any = None,
) -> xr.Dataset:
    """For a scan that was not read from NIfTI just now. A lazy signal is read in this process.

    `numbers` name the volumes in messages.
    """
    before = volume_numbers(scan.attrs, scan.sizes["volume"])
    numbers = np.arange(len(before)) if numbers is None else numbers
    scan = scan if scan.attrs.get(JUDGED) else sifted(scan, source, numbers, signal)
    kept = np.isin(before, volume_numbers(scan.attrs, scan.sizes["volume"]))
    if signal is None or not kept.all():
        signal = scan["dwi"].transpose(*SPACE, "volume").data
    sample, findings = sample_of(signal, scheme_of(scan)), Findings()
    check_magnitude(sample, source, findings)
    if not findings:
        check_table(sample, numbers[kept], source, findings)
    return measured(settled(scan, findings), sample, mask, signal=signal)


def require_kurtosis(scan: xr.Dataset, estimator: Method) -> xr.Dataset:
    """Refuse to fit kurtosis that the protocol cannot show. Returns the scan to fit."""
    found, findings = scan.attrs.get(TISSUE, {}), Findings()
    if "diffusivity" in found and not _KURTOSIS.isdisjoint(estimator.variables):
        tissue = Tissue(*(found[name] for name in Tissue._fields))
        check_protocol(scheme_of(scan), tissue, source_of(scan), findings)
    return settled(scan, findings)
