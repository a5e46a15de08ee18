"""Putting the noise level, `sigma`, on a scan."""

import numbers
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.dataset.bridge import aligned_arrays, map_images
from dkiscale.dataset.first_pass import summarise
from dkiscale.dataset.grid import grid_of
from dkiscale.dataset.named_axes import arranged
from dkiscale.dataset.provenance import record, source_of
from dkiscale.dataset.variables import VARIABLES, scheme_of
from dkiscale.denoisers.noise_level import sigma_from_background, sigma_from_baselines
from dkiscale.math.scheme import Scheme
from dkiscale.options.parsers import check_number


def _estimate(sample: Array, method: str, scheme: Scheme, source: str) -> float:
    sample = sample[:, np.isfinite(sample).all(axis=0) & sample.any(axis=0)]
    if method == "background":
        return sigma_from_background(sample, scheme.shells == 0, source)
    return sigma_from_baselines(sample[scheme.baselines], source)


def _fill(blocks: dict[str, Array], region: tuple[range, ...]) -> dict[str, Array]:
    return {"sigma": np.full(blocks["mask"].shape, blocks["level"].item())}


def estimate_sigma(scan: xr.Dataset, method: str, now: bool) -> xr.Dataset:
    """One level for all voxels, from the "background" or the "baselines"."""
    estimate = partial(_estimate, method=method, scheme=scheme_of(scan), source=source_of(scan))
    summary = summarise(estimate, scan, "sigma", now, masked=method != "background")
    arrays = {**aligned_arrays(scan, ["mask"]), "level": summary}
    return map_images(_fill, scan, arrays, [VARIABLES["sigma"]], "sigma-image")


def given_sigma(scan: xr.Dataset, sigma: Any) -> xr.Dataset:
    """From a number, or an image on the scan's grid."""
    grid = grid_of(scan)
    if getattr(sigma, "ndim", None) == 0:  # Such as the median of a map.
        sigma = np.asarray(sigma).item()
    if isinstance(sigma, numbers.Real):
        check_number("noise level", sigma)
        level = np.array(sigma, np.result_type(scan["dwi"].dtype, np.float32))
        image = VARIABLES["sigma"].wrap(np.broadcast_to(level, grid.shape))
        return record(scan.assign(sigma=image), sigma=float(sigma))
    sigma = arranged(sigma, "sigma", scan)
    values = sigma if isinstance(sigma, da.Array) else np.asarray(sigma)
    squeezed = [tuple(n for n in shape if n > 1) for shape in (values.shape, grid.shape)]
    if values.dtype.kind not in "iuf" or squeezed[0] != squeezed[1]:
        raise InputError(
            "bad-argument",
            "",
            f"`sigma` holds {values.dtype} values in the shape {values.shape}.",
            f"Give a number, or an image of shape {grid.shape}.",
        )
    if isinstance(values, np.ndarray):
        check_sigma_image(values, "`sigma`")
    values = values.reshape(grid.shape).astype(np.result_type(scan["dwi"].dtype, np.float32))
    return record(scan.assign(sigma=VARIABLES["sigma"].wrap(values)), sigma="image")


def check_sigma_image(values: Array, source: object) -> None:
    if (values < 0).any():
        raise InputError(
            "bad-sigma", source, "has negative values, so is no noise map.", "Check --sigma."
        )
