"""What a scan's signal shows is recorded as it is read, and counts when something depends on it.

So a scan that cannot give kurtosis can still be converted, and one with a negated axis fitted.
"""

import numpy as np
import xarray as xr

from dkiscale.base.blas import one_thread
from dkiscale.base.errors import Findings
from dkiscale.base.types import Array
from dkiscale.checks.accepting import settled
from dkiscale.checks.axes import TableAxes, with_axes_judged
from dkiscale.checks.contradictions import tissue_values
from dkiscale.checks.coverage import missed_share
from dkiscale.checks.examine import Examination
from dkiscale.checks.protocol import check_protocol
from dkiscale.checks.sample import Sample, sample_places
from dkiscale.checks.table.weighting import Tissue, tissue_of
from dkiscale.dataset.grid import grid_of
from dkiscale.dataset.provenance import TISSUE, source_of
from dkiscale.dataset.variables import scheme_of
from dkiscale.options.method import Method

_KURTOSIS = {"kurtosis_tensor", "msk"}


def _dark_share(sample: Sample, inside: Array, exact: bool) -> float:
    """At most how much of the mask holds no signal, allowing for the error of a sample."""
    values = sample.values[:, inside]
    highest = np.fmax.reduce(values)
    # A voxel that is the same in every volume is padding.
    bright = (highest > sample.tissue_threshold) & (highest > np.fmin.reduce(values))
    dark = np.count_nonzero(~bright)
    return float(min((dark + (0 if exact else 3 * (dark + 1) ** 0.5)) / max(bright.size, 1), 1))


def _tissue(sample: Sample, inside: Array | None) -> dict[str, float | None]:
    """Within the mask, if enough of the sample is."""
    values = None
    if inside is not None and inside.any():
        values = tissue_values(Sample(sample.values[:, inside], sample.scheme, sample.blank))
    values = tissue_values(sample) if values is None else values
    tissue = None if values is None else tissue_of(values, sample.scheme)
    return {name: n and float(f"{n:.3g}") for name, n in tissue._asdict().items()} if tissue else {}


def measured(
    scan: xr.Dataset, found: Examination, mask: Array | None, table: TableAxes | None = None
) -> xr.Dataset:
    """The scan with its tissue and its axes on record."""
    places = tuple(sample_places((*grid_of(scan).shape, len(found.read.values))))
    inside = None if mask is None else mask[places]
    with one_thread(), np.errstate(all="ignore"):
        tissue = _tissue(found.sample, inside)
        if mask is not None and inside is not None:
            tissue["dark_share"] = _dark_share(found.read, inside, inside.size == mask.size)
            tissue["missed_share"] = missed_share(found.sample, inside)
            tissue["mask_voxels"] = int(np.count_nonzero(mask))
        return with_axes_judged(scan.assign_attrs({TISSUE: tissue}), found, mask, table)


def require_kurtosis(scan: xr.Dataset, estimator: Method) -> xr.Dataset:
    """Refuse to fit kurtosis that the protocol cannot show. Returns the scan to fit."""
    found, findings = scan.attrs.get(TISSUE, {}), Findings()
    if "diffusivity" in found and not _KURTOSIS.isdisjoint(estimator.variables):
        tissue = Tissue(*(found[name] for name in Tissue._fields))
        check_protocol(scheme_of(scan), tissue, source_of(scan), findings)
    return settled(scan, findings)
