"""What every verb does first."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.checks.sifting import gives_cause, sifted
from dkiscale.dataset.grid import SPACE, grid_of, restore_space
from dkiscale.dataset.masks import inside
from dkiscale.dataset.netcdf import restored
from dkiscale.dataset.provenance import source_of
from dkiscale.dataset.variables import VARIABLES, require, scheme_of
from dkiscale.options.parsers import check_number

_THREE_DIMENSIONS = "Select volumes or scans with `isel` or `sel`, since `where` adds dimensions."


def _in_three_dimensions(dataset: xr.Dataset) -> xr.Dataset:
    if set(SPACE) <= set(dataset.dims):
        return dataset
    if any(dim in dataset.coords and dataset[dim].dims not in ((), (dim,)) for dim in SPACE):
        raise InputError(
            "lost-grid",
            "",
            "This Dataset's voxels are stacked or picked one by one, so no affine describes them.",
            "Use `unstack`, or choose voxels with `mask`.",
        )
    return restore_space(dataset).transpose(*SPACE, ..., missing_dims="ignore")


def prepare(dataset: xr.Dataset, needs: Iterable[str], purpose: str, remedy: str) -> xr.Dataset:
    """Check the Dataset, and give it all three spatial dimensions and a Boolean mask."""
    require(dataset, needs, purpose, remedy)
    dataset = _in_three_dimensions(restored(dataset))
    shape = grid_of(dataset).shape
    if "mask" not in dataset:
        dataset = dataset.assign(mask=VARIABLES["mask"].wrap(np.broadcast_to(True, shape)))
    require(dataset, ["mask"], purpose, _THREE_DIMENSIONS)
    # Dataset.where leaves floats, with NaN outside.
    if dataset["mask"].dtype != bool:
        dataset = dataset.assign(mask=inside(dataset["mask"]))
    if "fit_flags" in dataset and dataset["fit_flags"].dtype.kind == "f":
        flags = dataset["fit_flags"]
        dataset = dataset.assign(fit_flags=flags.copy(data=flags.fillna(0).data.astype(np.uint16)))
    return dataset


def _check_table(scan: xr.Dataset) -> None:
    """A table is checked when it is read, but its coordinates can be assigned afterwards."""
    scheme = scheme_of(scan)
    lengths = np.linalg.norm(scheme.directions, axis=1)
    sound = (scheme.bvals >= 0) & (scheme.bvals < np.inf)
    sound &= (lengths == 0) | (abs(lengths - 1) < 1e-3)
    if not len(sound):
        raise InputError(
            "no-volumes", "", "This Dataset has no volumes.", "Check how they were selected."
        )
    if len(wrong := np.flatnonzero(~sound)):
        raise InputError(
            "damaged-table",
            "",
            f"Volume {wrong[0]} (counting from 0) has b = {scheme.bvals[wrong[0]]:g} and a "
            f"vector of length {lengths[wrong[0]]:.4g}.",
            "Keep `bval` finite and not negative, and `gx`, `gy` and `gz` unit vectors; leave "
            "volumes out with `isel`.",
        )


def prepare_scan(scan: xr.Dataset, purpose: str) -> xr.Dataset:
    """`prepare` for signal. A `sigma` that is one number becomes an image."""
    remedy = "Give a scan, or a store made with --keep-dwi."
    ready = prepare(scan, ["dwi"], purpose, remedy)
    if scan["dwi"].dtype.kind not in "iuf":
        raise InputError(
            "wrong-data-type",
            "",
            f"`dwi` holds {scan['dwi'].dtype} values.",
            "Give real magnitudes.",
        )
    _check_table(ready)
    if gives_cause(ready):
        ready = sifted(ready, source_of(ready))
    if "sigma" not in scan:
        return ready
    # In a single voxel, one number is the image.
    if scan["sigma"].ndim == 0 and scan["dwi"].ndim > 1:
        check_number("noise level, `sigma`,", level := scan["sigma"].values.item())
        image = np.broadcast_to(float(level), grid_of(ready).shape)
        return ready.assign(sigma=VARIABLES["sigma"].wrap(image))
    require(ready, ["sigma"], purpose, "Give one number, or an image on the scan's grid.")
    return ready
