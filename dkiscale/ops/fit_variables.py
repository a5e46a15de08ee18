"""The variables that only some fits read or make."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dkiscale.base.types import Array
from dkiscale.dataset.provenance import forget
from dkiscale.dataset.variables import COMPONENTS, VARIABLES, Variable, is_image
from dkiscale.estimators.residuals import OUTLIERS, RESIDUALS, SAMPLES, SQUARES
from dkiscale.maps.fitted import FITTED_MAPS
from dkiscale.options.estimators import DIRECTION, ESTIMATORS, KURTOSIS_TERMS, fitting_options
from dkiscale.options.maps import MAPPING

DEVIATION = Variable(
    "grad_dev",
    "1",
    "Gradient deviation L in world axes; component i + 3j is L[i, j]",
    ("l_component",),
)
for _variable in (
    DEVIATION,
    *(
        Variable(entry.name, entry.units, entry.description, dtype=entry.dtype)
        for entry in FITTED_MAPS
    ),
):
    VARIABLES.add(_variable)

_RELATIVE = "over the slice, as a share of each voxel's largest sample"
SLICE_SUMMARIES = {
    "slice_residuals": f"Root-mean-square residual {_RELATIVE}",
    "slice_mean_residuals": f"Mean of measured minus fitted signal {_RELATIVE}",
    "outlier_counts": "Number of outlying samples in the slice",
}


_OF_THE_SCAN = ("dwi", "mask", "sigma", "noise_rank", "denoise_residual", "grad_dev")


def without_fit(scan: xr.Dataset) -> xr.Dataset:
    """Less the results of any earlier fit, and the record of how they were made."""
    stale = [name for name in scan if is_image(scan[name]) and name not in _OF_THE_SCAN]
    learnt = [output for method in ESTIMATORS.values() for output in method.learns]
    names = [
        name for output in learnt for name in (output.name, *output.dims[: len(output.labels)])
    ]
    kept = scan.drop_vars([*stale, *names, *SLICE_SUMMARIES], errors="ignore")
    options = [KURTOSIS_TERMS, *(option.name for option in (*fitting_options(), *MAPPING))]
    return forget(kept.drop_dims([DIRECTION, *COMPONENTS], errors="ignore"), options)


def direction_coordinates(axes: Array) -> dict[str, Any]:
    return {f"fitted_n{axis}": (DIRECTION, axes[:, n]) for n, axis in enumerate("xyz")}


def _summarise(tallies: Array, summary: str) -> Array:
    if summary == "outlier_counts":
        return tallies[..., OUTLIERS].astype(np.uint32)
    samples = np.where(tallies[..., SAMPLES] > 0, tallies[..., SAMPLES], np.nan)
    if summary == "slice_mean_residuals":
        return (tallies[..., RESIDUALS] / samples).astype(np.float32)
    return np.sqrt(tallies[..., SQUARES] / samples).astype(np.float32)


def slice_summaries(tallies: da.Array, with_outliers: bool) -> dict[str, xr.Variable]:
    """(k, volume) variables, from (chunk along i, chunk along j, k, volume, tally) sums."""
    # Left to choose its method, Dask imports `distributed`, which takes 0.2 s.
    whole = tallies.sum(axis=(0, 1)).rechunk(-1, method="tasks")
    summaries = {}
    for name, description in SLICE_SUMMARIES.items():
        counts = name == "outlier_counts"
        if with_outliers or not counts:
            meta = np.empty((0, 0), np.uint32 if counts else np.float32)
            data = whole.map_blocks(_summarise, name, drop_axis=2, meta=meta)
            attrs = {"long_name": description, "units": "1"}
            summaries[name] = xr.Variable(("k", "volume"), data, attrs)
    return summaries
