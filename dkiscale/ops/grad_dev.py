"""Images of gradient non-linearity, as the Human Connectome Project's grad_dev.nii.gz."""

import os

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array, PathLike
from dkiscale.dataset.grid import Grid, grid_of
from dkiscale.dataset.named_axes import arranged
from dkiscale.dataset.provenance import record, source_of
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import reached
from dkiscale.io.files.storage import StorageOptions, with_storage_options
from dkiscale.io.gradients.reading import fsl_to_world
from dkiscale.io.nifti.checksum import describe_file
from dkiscale.io.nifti.images import read_image
from dkiscale.ops.fit_variables import DEVIATION
from dkiscale.ops.prepare import prepare

_COMPONENTS = 9
# Coils deviate by a few per cent in a head, and by up to a third at the edge of a strong one.
_LARGEST_TYPICAL = 0.5


def _check_size(deviations: Array, name: str) -> None:
    sample = deviations[::2, ::2, ::2]
    sizes = np.abs(sample).max(axis=-1)
    if np.isnan(sizes).all():
        raise InputError(
            "bad-grad-dev", name, "holds no finite gradient deviations.", "Check --grad-dev."
        )
    sizes = sizes[sizes > 0]  # Such images are often zero outside the brain.
    if len(sizes) and not np.median(sizes) <= _LARGEST_TYPICAL:
        raise InputError(
            "bad-grad-dev",
            name,
            f"its typical deviation is {np.median(sizes):.3g}, far more than any gradient coil's.",
            "--grad-dev takes L, as a fraction, where the true gradient is (I + L) g; subtract "
            "the identity, or divide percentages by 100.",
        )


def read_grad_dev(path: Location, grid: Grid, scan: str, findings: Findings) -> Array:
    deviations = read_image(path, findings, "--grad-dev", _COMPONENTS, on=(grid, scan))[0]
    _check_size(deviations, str(path))
    return deviations


def _to_world(deviations: Array, affine: Array) -> Array:
    """R L R' in each voxel, a slice at a time and in place."""
    rotation = fsl_to_world(affine)
    both_sides = np.kron(rotation, rotation)
    for k in range(deviations.shape[2]):
        deviations[:, :, k] = deviations[:, :, k] @ both_sides.T
    return deviations


@with_storage_options
def add_grad_dev(
    scan: xr.Dataset,
    grad_dev: PathLike | Location | ArrayLike,
    *,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Attach a scan's gradient non-linearity, which `fit` and `predict` then allow for.

    Args:
        scan: A Dataset from `open_dwi`, `open_store` or `create_dataset`.
        grad_dev: A NIfTI file on the scan's grid, or its (i, j, k, 9) array. Volume i + 3j holds
            L[i, j] in the axes of FSL's bvec file, where the true gradient is (I + L) g.
    """
    scan = prepare(scan, [], "Adding grad_dev", "Give a scan.")
    grid = grid_of(scan)
    findings = Findings()
    if isinstance(grad_dev, str | os.PathLike | Location):
        path = grad_dev if isinstance(grad_dev, Location) else reached(grad_dev)
        deviations = np.require(read_grad_dev(path, grid, source_of(scan), findings), None, "W")
        scan = scan.assign_attrs(
            inputs={**scan.attrs.get("inputs", {}), "grad_dev": describe_file(path)}
        )
    else:
        if getattr(grad_dev, "attrs", {}).get("long_name") == DEVIATION.description:
            # Our own is in world axes already, and must not be turned again.
            own = arranged(grad_dev, "grad_dev", scan, "l_component")
            return scan.assign(grad_dev=DEVIATION.wrap(own))
        deviations = np.array(arranged(grad_dev, "grad_dev", scan, "l_component"), np.float64)
        if deviations.shape != (*grid.shape, _COMPONENTS):
            raise InputError(
                "wrong-dimensions",
                "",
                f"`grad_dev` has shape {deviations.shape}; it must be "
                f"{(*grid.shape, _COMPONENTS)}.",
            )
        _check_size(deviations, "`grad_dev`")
    with np.errstate(invalid="ignore"):
        return record(
            scan.assign(grad_dev=DEVIATION.wrap(_to_world(deviations, grid.affine))), findings
        )
