"""Whether enough of a written store holds a result."""

from collections.abc import Iterator

import numpy as np

from dkiscale.base.errors import Finding, Findings, InputError
from dkiscale.base.flags import FitFlag
from dkiscale.base.types import Array
from dkiscale.checks.accepting import settle
from dkiscale.dataset.grid import SPACE
from dkiscale.dataset.provenance import TISSUE, accepted_in, findings_of
from dkiscale.io.store.arrays import read_chunk
from dkiscale.io.store.stored import StoredScan

_EMPTY = "the mask is empty, or every tensor is zero.", "Check the input and the mask."
# A fit that ran away is its estimator's doing, and not the scan's.
_MISSING_OR_RUNAWAY = (FitFlag.NOT_FITTED | FitFlag.NOT_CONVERGED).value
_MOST_UNFITTED, _LEAST_UNFITTED = 0.1, 20
# The warnings of samples that were dropped though they held signal.
_DAMAGE = ("clipped-samples", "wrapped-samples", "out-of-view")


def _in_mask(scan: StoredScan, name: str) -> Iterator[Array]:
    """An image's voxels, chunk by chunk, from the middle outwards."""

    def read(name: str, index: tuple[int, ...]) -> Array:
        return read_chunk(
            scan.place, scan.arrays[name], index, scan.manifest.checksums[name][index]
        )

    array, mask = scan.arrays[name], scan.arrays.get("mask")
    for index in sorted(array.indices(), key=lambda index: abs(2 * index[2] - array.counts[2])):
        block = read(name, index)
        masked = mask is not None and mask.dims == SPACE
        yield block[read("mask", index[:3]) > 0 if masked else np.ones(block.shape[:3], bool)]


def _likely_cause(scan: StoredScan, unfitted: Array | None = None) -> tuple[str, str]:
    """Of these voxels, or of all in the mask."""
    if not {"dropped_samples", "bval"} <= set(scan.arrays):
        if unfitted is not None:
            return "`dropped_samples` counts what they lack.", "Check the input and the mask."
        return "every result in the mask is zero or NaN.", "Check the input and the mask."
    counts = scan.read("dropped_samples")[scan.mask if unfitted is None else unfitted]
    dropped, volumes = int(np.median(counts)), scan.arrays["bval"].shape[0]
    if dropped >= volumes:
        return "the signal in the mask is zero, negative or NaN.", "Check that the mask is its own."
    if dropped:
        return (
            f"a typical voxel has only {volumes - dropped} usable samples of {volumes}; the rest "
            "are zero, negative or NaN.",
            "Check that it is the magnitude image, and that no step has emptied a shell.",
        )
    return "the signal may be the same in every volume.", "Check that it is the diffusion scan."


def _unfitted(scan: StoredScan) -> tuple[Array, int, int]:
    """The unfitted voxels; and, of those that hold signal, how many are unfitted and all told."""
    unfitted = scan.tissue & (scan.flags & _MISSING_OR_RUNAWAY == FitFlag.NOT_FITTED.value)
    count, total = int(np.count_nonzero(unfitted)), int(np.count_nonzero(scan.tissue))
    share = scan.attrs.get(TISSUE, {}).get("dark_share")
    if count <= max(_MOST_UNFITTED * total, _LEAST_UNFITTED):
        return unfitted, count, total
    empty = np.zeros_like(unfitted)
    if "dropped_samples" in scan and scan.scheme and not _damage(scan):
        empty = unfitted & (scan.read("dropped_samples") >= len(scan.scheme.bvals))
    elif share is None and not _damage(scan):
        return unfitted, 0, total  # Nothing tells which of them hold signal.
    # Air is often fitted, so this can only count too few.
    dark = max(round((share or 0) * total), int(np.count_nonzero(empty)))
    return unfitted & ~empty, count - dark, total - dark


def _damage(scan: StoredScan) -> Finding | None:
    return next((found for found in findings_of(scan.attrs) if found.code in _DAMAGE), None)


def _require_most(scan: StoredScan, source: object) -> None:
    if not scan.is_scalar_image("fit_flags"):
        return
    unfitted, count, total = _unfitted(scan)
    if count > max(_MOST_UNFITTED * total, _LEAST_UNFITTED):
        damage, findings = _damage(scan), Findings()
        cause, remedy = damage[2:4] if damage else _likely_cause(scan, unfitted)
        share = f"{count / total:.0%} of the {total:,} voxels that hold signal could not be fitted"
        findings.add("many-unfitted", source, f"{share}: {cause}", remedy)
        settle(findings, accepted_in(scan.attrs))


def require_fitted(scan: StoredScan, source: object = "", empty_mask_ok: bool = False) -> None:
    """Refuse results in which every voxel, or over a tenth of those with signal, has no value."""
    name = next((n for n in ("diffusion_tensor", "fit_flags") if n in scan.images), None)
    if name is None or scan.arrays[name].dims[3:] not in ((), ("d_component",)):  # Many scans.
        return
    voxels = 0
    for values in _in_mask(scan, name):
        if name == "fit_flags":
            fitted = np.nan_to_num(values).astype(np.uint16) & FitFlag.NOT_FITTED.value == 0
        else:  # Other tools write zeros where they have no fit.
            fitted = np.isfinite(values).all(axis=-1) & values.any(axis=-1)
        if fitted.any():
            _require_most(scan, source)
            return
        voxels += len(values)
    if voxels or not empty_mask_ok:
        cause, remedy = _likely_cause(scan) if voxels else _EMPTY
        start = "no" if source else "No"
        raise InputError(
            "nothing-fitted", source, f"{start} voxel could be fitted: {cause}", remedy
        )
