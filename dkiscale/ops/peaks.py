"""The directions of the fibres in each voxel."""

from functools import partial

import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.dataset.bridge import map_voxels
from dkiscale.dataset.provenance import record
from dkiscale.dataset.variables import Variable
from dkiscale.fibres.harmonics import harmonic_count, odf_harmonics
from dkiscale.fibres.peaks import MOST_PEAKS, PROFILES, search_peaks
from dkiscale.maps.registry import BOTH_TENSORS
from dkiscale.maps.voxels import Voxels
from dkiscale.ops.maps import require_every_term
from dkiscale.ops.prepare import prepare
from dkiscale.ops.stacks import for_each_scan
from dkiscale.options.option import Options
from dkiscale.options.tracking import HARMONIC_ORDER, PEAK_METHOD

NEEDS_TENSORS = "Give the output of `dkiscale fit`, with an estimator that fits tensors."

_PEAKS = (
    Variable("peaks", "1", "Unit vectors along the peaks, in world axes", ("peak", "axis")),
    Variable("peak_heights", "1", "pK or the ODF along each peak", ("peak",)),
    Variable("npeaks", "1", "Number of peaks", dtype="uint8"),
)
_HARMONICS = Variable("odf_harmonics", "1", "The ODF in MRtrix3's basis", ("harmonic",))


def _find(variables: dict[str, Array], method: str, order: int | None) -> dict[str, Array]:
    voxels = Voxels(variables)
    peaks = search_peaks(voxels, PROFILES[method])
    results = {"peaks": peaks.axes, "peak_heights": peaks.heights, "npeaks": peaks.number}
    if order is not None:
        results[_HARMONICS.name] = odf_harmonics(voxels, order)
    return results


def find_peaks(
    tensors: xr.Dataset,
    method: str = PEAK_METHOD.default,
    *,
    harmonics: bool = False,
    order: int | None = None,
) -> xr.Dataset:
    """Find up to three fibre directions in every voxel of the mask, lazily.

    Args:
        tensors: A Dataset from `fit`, `open_store`, `open_tensors`, `create_dataset` or
            `open_cohort`. Along extra dimensions, such as `scan`, each scan is done by itself.
        method: "pk" for the maxima of perpendicular kurtosis, or "odf" for those of the DKI-ODF.
        harmonics: Also give the ODF as spherical harmonics in MRtrix3's basis.
        order: Their highest degree, an even number; by default 8.

    Returns:
        A Dataset with `mask`, `npeaks`, `peaks` (i, j, k, peak, axis), which are unit vectors in
        world axes, `peak_heights` (i, j, k, peak), and any `odf_harmonics` (i, j, k, harmonic).
        The highest peak comes first, and missing ones are NaN.
    """
    options = Options((PEAK_METHOD, HARMONIC_ORDER), {"method": method, "order": order})
    method, order = options.method, int(options.order)
    if order % 2:
        raise InputError(
            "bad-option", "", f"The order of the harmonics is {order}.", "Give an even number."
        )
    if order != HARMONIC_ORDER.default and not harmonics:
        raise InputError(
            "conflicting-options",
            "",
            f"An order of {order} is only for harmonics.",
            "Ask for them with --harmonics FILE (harmonics=True in Python), or leave out the "
            "order.",
        )
    return for_each_scan(partial(_peaks, method=method, order=order, harmonics=harmonics), tensors)


def _peaks(tensors: xr.Dataset, method: str, order: int, harmonics: bool) -> xr.Dataset:
    tensors = prepare(tensors, BOTH_TENSORS, "Finding peaks", NEEDS_TENSORS)
    require_every_term(tensors, "Finding peaks")
    outputs = [*_PEAKS, *[_HARMONICS] * bool(harmonics)]
    kernel = partial(_find, method=method, order=order if harmonics else None)
    sizes = {"peak": MOST_PEAKS, "axis": 3, "harmonic": harmonic_count(order)}
    inputs = tensors[[*BOTH_TENSORS, "mask"]]
    found = map_voxels(kernel, inputs, BOTH_TENSORS, outputs, "peaks", sizes)
    found = found[[*(out.name for out in outputs), "mask"]]
    return record(found.assign_coords(axis=np.array([*"xyz"], object)), peak_method=method)
