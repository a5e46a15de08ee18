"""Whether the gradient table's axes are the image's, which only outputs with a direction show."""

import zlib
from typing import NamedTuple

import numpy as np
import xarray as xr

from dkiscale.base.errors import Findings
from dkiscale.base.types import Array
from dkiscale.checks.accepting import settled
from dkiscale.checks.examine import Examination
from dkiscale.checks.sample import finite_mean
from dkiscale.checks.table.continuity import (
    ARRANGEMENTS,
    Continuity,
    can_judge,
    central_box,
    continuity_of,
    rough_tensors,
)
from dkiscale.dataset.compute import compute
from dkiscale.dataset.grid import SPACE, grid_of
from dkiscale.dataset.masks import inside
from dkiscale.dataset.provenance import AXES_CONFIRMED, findings_of, record, source_of
from dkiscale.dataset.variables import scheme_of
from dkiscale.io.gradients.reading import fsl_to_world
from dkiscale.math.scheme import Scheme
from dkiscale.options.reading import SWAPS, rearranged

_CODE = "gradient-axes"
# The attribute that names, by a checksum, the directions that were judged.
_JUDGED = "axes_judged"
_DIRECTED_DIMENSIONS = {"axis", "d_component", "w_component", "harmonic"}
_MOST_NAMED = 4


class TableAxes(NamedTuple):
    """How a table's file was read."""

    to_world: Array  # the orthogonal matrix for its vectors, once flipped and swapped
    flip: str | None = None
    swap: str | None = None


def _options_for(arrangement: Array, table: TableAxes) -> str:
    """The options that read the table as it was read, and then rearrange it."""
    wanted = arrangement @ np.array(rearranged(table.flip, table.swap))
    flip, swap = next(
        (flip, swap)
        for swap in SWAPS
        for flip in (None, *"xyz")
        if abs(np.vdot(rearranged(flip, swap), wanted)) == 3
    )
    named = [f"--{name} {value}" for name, value in (("flip", flip), ("swap", swap)) if value]
    return " ".join(named) or "neither --flip nor --swap"


def _warn_if_broken(found: Continuity | None, table: TableAxes, source: str, mend: str) -> Findings:
    """`mend` is a sentence, with {} for the options."""
    findings, better = Findings(), found.better() if found else []
    if found and better:
        best, *others = (_options_for(ARRANGEMENTS[n], table) for n in better[:_MOST_NAMED])
        fewer = 1 - found.rates[better[0]] / found.rates[0]
        rivals = f" The image cannot tell that from {', or '.join(others)}, so check the result."
        findings.warn(
            _CODE,
            source,
            f"the gradient axes do not match the image: with an axis negated or two swapped, "
            f"streamlines break {fewer:.0%} less often. Scalar maps are the same either way, but "
            "v1, colour FA, peaks, tracks and tensors would point the wrong way.",
            mend.format(best) + rivals * bool(others),
        )
    return findings


def _mark(dataset: xr.Dataset) -> int:
    return zlib.crc32(scheme_of(dataset).directions.round(6).tobytes()) if "gx" in dataset else 0


def _continuity(
    found: Examination, mask: Array | None, affine: Array, axes: Array
) -> Continuity | None:
    middle, kept, whole = found.middle, found.correction.kept, found.sample.scheme
    rows = np.flatnonzero(kept[middle.volumes])
    places = np.cumsum(kept)[middle.volumes[rows]] - 1  # among the volumes that are kept
    lowest = np.isin(places, found.sample.reference)
    weighted = ~whole.baselines[places] & whole.directions[places].any(axis=1)
    if not (lowest.any() and weighted.any()):
        return None
    tissue = finite_mean(middle.values[rows[lowest]]) > found.sample.tissue_threshold
    tissue &= True if mask is None else mask[middle.box].T
    used, voxels = places[weighted], np.flatnonzero(tissue)
    signal = np.array([middle.values[row].take(voxels) for row in rows[weighted]])
    signal /= found.gain[used, None].astype(np.float32)
    tensors = rough_tensors(signal, Scheme(whole.bvals[used], whole.directions[used]))
    from_kji = affine[:, [2, 1, 0, 3]]
    return None if tensors is None else continuity_of(tensors, tissue, from_kji, axes)


def with_axes_judged(
    scan: xr.Dataset, found: Examination, mask: Array | None, table: TableAxes | None
) -> xr.Dataset:
    """The scan, with a warning if its axes are wrong. `table` is that of a file just read."""
    source = source_of(scan, "bvec" if "bvec" in scan.attrs.get("inputs", {}) else "dwi")
    mend = "Read the scan with {}." if table else _mend_at_source(scan)
    table = table or _presumed_table(scan)
    continuity = _continuity(found, mask, grid_of(scan).affine, table.to_world)
    confirmed = continuity is not None and continuity.confirms()
    judged = scan.assign_attrs({_JUDGED: _mark(scan), AXES_CONFIRMED: confirmed})
    return record(judged, _warn_if_broken(continuity, table, source, mend))


def _presumed_table(dataset: xr.Dataset) -> TableAxes:
    """As a store's record has it. Arrays are given in world axes."""
    inputs, options = dataset.attrs.get("inputs", {}), dataset.attrs.get("options", {})
    along_image = inputs.keys() & {"bvec", "dt"} and options.get("grad_frame") != "world"
    axes = fsl_to_world(grid_of(dataset).affine) if along_image else np.eye(3)
    return TableAxes(axes, options.get("flip"), options.get("swap"))


def _mend_at_source(dataset: xr.Dataset) -> str:
    inputs = dataset.attrs.get("inputs", {})
    if "dt" in inputs:
        return "Check that --from names the tool that wrote them, or fit the scan with {}."
    if "dwi" in inputs:
        return "Start again from the NIfTI files, with {}."
    return "Give the vectors in world axes, changed as {} would change a file's."


def _with_tensors_judged(dataset: xr.Dataset) -> xr.Dataset:
    """For a result that was not made from a signal that was judged."""
    grid, judged = grid_of(dataset), dataset.assign_attrs({_JUDGED: _mark(dataset)})
    tensors = dataset.get("diffusion_tensor")
    if tensors is None or set(tensors.dims) != {*SPACE, "d_component"} or not can_judge(grid.shape):
        return judged
    middle = dataset.isel(dict(zip(SPACE, central_box(grid.shape, None), strict=True)))
    tensors = middle["diffusion_tensor"].transpose(*SPACE, ...)
    tissue = tensors.isel(d_component=slice(3)).sum("d_component") > 0
    if "mask" in middle and set(middle["mask"].dims) == set(SPACE):
        tissue &= inside(middle["mask"])
    values, tissue = compute(tensors.data, tissue.data, label="Checking the axes")
    # As shares of the trace, so that the noise of fluid is not taken for anisotropy.
    shares = values[tissue].T / values[tissue][:, :3].sum(axis=1)
    table, imported = _presumed_table(dataset), "dt" in dataset.attrs.get("inputs", {})
    found = continuity_of(shares, tissue, grid.affine, table.to_world)
    source = source_of(dataset, "dt" if imported else "dwi")
    return record(judged, _warn_if_broken(found, table, source, _mend_at_source(dataset)))


def has_direction(image: xr.DataArray) -> bool:
    return not _DIRECTED_DIMENSIONS.isdisjoint(image.dims)


def require_sound_axes(dataset: xr.Dataset) -> xr.Dataset:
    """Refuse to write directions that the image contradicts. Returns the Dataset to write."""
    mark = dataset.attrs.get(_JUDGED)
    if mark is None or ("gx" in dataset and mark != _mark(dataset)):
        # A table that was assigned since may have mended what was found.
        kept = [finding for finding in findings_of(dataset.attrs) if finding.code != _CODE]
        dataset = _with_tensors_judged(dataset.assign_attrs(findings=[f._asdict() for f in kept]))
    refusals = Findings()
    for finding in [found for found in findings_of(dataset.attrs) if found.code == _CODE][:1]:
        refusals.add(*finding[:4])
    return settled(dataset, refusals)
