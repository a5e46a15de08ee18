"""Datasets from arrays."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dkiscale.base import defaults
from dkiscale.base.choices import check_choice
from dkiscale.base.errors import InputError
from dkiscale.base.reading import B_UNITS, LENGTH_RULES
from dkiscale.base.sizes import parse_size
from dkiscale.dataset.build import build_dataset
from dkiscale.dataset.chunking import plan_chunks
from dkiscale.dataset.gradients import checked_scheme, warn_if_poorly_conditioned
from dkiscale.dataset.grid import Grid, affine_problem
from dkiscale.dataset.masks import has_fractions, inside, warn_of_fractions
from dkiscale.dataset.provenance import new_record
from dkiscale.dataset.sifting import gives_cause, sifted
from dkiscale.dataset.variables import COMPONENTS, VARIABLES
from dkiscale.math.scheme import Scheme


def _as_mask(array: Any, warnings: list[str]) -> Any:
    mask = inside(array)
    if not isinstance(array, da.Array):  # Judging a lazy mask would mean computing it.
        if mask.size and not mask.any():
            raise InputError("`mask` is empty. Give another, or leave it out.")
        if has_fractions(array):
            warn_of_fractions("`mask`", warnings)
    return mask


def _as_array(values: Any, name: str, warnings: list[str]) -> Any:
    array = values if isinstance(values, da.Array) else np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(f"`{name}` holds {array.dtype} values. Give real numbers.")
    if name == "mask":
        return _as_mask(array, warnings)
    wide = array.dtype.kind == "f" and array.dtype.itemsize >= 8
    return array.astype(np.float64 if wide else np.float32, copy=False)


def scheme_from_arrays(
    bval: ArrayLike | None,
    bvec: ArrayLike | None,
    b_units: str | None = None,
    vector_length: str | None = None,
) -> Scheme:
    if bval is None or bvec is None:
        raise InputError("`dwi` needs `bval` (s/mm^2) and `bvec` (unit vectors in world axes).")
    try:
        bvals, vectors = np.array(bval, np.float64).ravel(), np.array(bvec, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"`bval` and `bvec` must be arrays of numbers ({error}). For files, use open_dwi."
        ) from None
    for what, value, choices in (
        ("b_units", b_units, B_UNITS),
        ("vector_length", vector_length, LENGTH_RULES),
    ):
        if value is not None:
            check_choice(what, value, choices)
    if vectors.shape != (len(bvals), 3):
        vectors = vectors.T
    if vectors.shape != (len(bvals), 3) or not len(bvals):
        raise InputError(
            f"`bval` has {len(bvals)} values but `bvec` has shape {np.shape(bvec)}. Give one "
            "b-value and one vector for each volume."
        )
    return checked_scheme(bvals, vectors, "`bval`", "`bvec`", b_units, vector_length)


def require_directions(scheme: Scheme) -> None:
    undirected = np.flatnonzero(~scheme.baselines & ~scheme.directions.any(axis=1))
    if len(undirected):
        raise InputError(
            f"Volume {undirected[0]} (counting from 0) of the gradient table is weighted but has "
            "no direction. Give it a unit vector, or leave it out."
        )


def create_dataset(
    dwi: ArrayLike | None = None,
    bval: ArrayLike | None = None,
    bvec: ArrayLike | None = None,
    *,
    diffusion_tensor: ArrayLike | None = None,
    kurtosis_tensor: ArrayLike | None = None,
    s0: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    affine: ArrayLike | None = None,
    b_units: str | None = None,
    vector_length: str | None = None,
    chunk_size: int | str = defaults.CHUNK_BYTES,
) -> xr.Dataset:
    """Make a lazy Dataset from NumPy or Dask arrays of signal or tensors.

    Each array has up to three spatial axes; missing ones get length one. float64 input gives
    float64 results, and any other type float32.

    Args:
        dwi: (..., volume) signal.
        bval: b-values in s/mm^2.
        bvec: (volume, 3) unit directions in world axes. No FSL convention is applied.
        diffusion_tensor: (..., 6) in mm^2/s and world axes: xx yy zz xy xz yz.
        kurtosis_tensor: (..., 15): xxxx yyyy zzzz xxxy xxxz xyyy xzzz yyyz yzzz xxyy xxzz yyzz
            xxyz xyyz xyzz.
        s0: The signal without diffusion weighting.
        mask: Voxels of 0.5 or more are processed. By default all are.
        affine: Voxel indices to world millimetres. By default the identity.
        b_units: As in `open_dwi`.
        vector_length: As in `open_dwi`.
        chunk_size: The most bytes in a chunk, as a number or as text such as "20MB".
    """
    given = {
        "dwi": dwi,
        "diffusion_tensor": diffusion_tensor,
        "kurtosis_tensor": kurtosis_tensor,
        "s0": s0,
        "mask": mask,
    }
    if dwi is None and diffusion_tensor is None:
        raise InputError("create_dataset needs `dwi` or `diffusion_tensor`.")
    warnings: list[str] = []
    arrays = {
        name: _as_array(values, name, warnings)
        for name, values in given.items()
        if values is not None
    }
    scheme = (
        None
        if dwi is None and bval is None
        else scheme_from_arrays(bval, bvec, b_units, vector_length)
    )
    if scheme is not None:
        warn_if_poorly_conditioned(scheme, "`bval`", warnings)
    lengths = {dim: len(labels) for dim, labels in COMPONENTS.items()}
    lengths["volume"] = len(scheme.bvals) if scheme else 0

    leader = next(iter(arrays))
    spatial = arrays[leader].shape[:-1]
    if len(spatial) > 3 or 0 in spatial:
        raise InputError(
            f"`{leader}` has shape {arrays[leader].shape}. Give at most three spatial axes, "
            "none of them empty."
        )
    shape = (*spatial, 1, 1, 1)[:3]
    chunks = plan_chunks((*shape, arrays[leader].shape[-1]), parse_size(chunk_size))
    arrays.setdefault("mask", np.broadcast_to(True, spatial))
    images = {}
    for name, array in arrays.items():
        trailing = tuple(lengths[dim] for dim in VARIABLES[name].dims)
        if array.shape != spatial + trailing:
            raise InputError(f"`{name}` has shape {array.shape}; it must be {spatial + trailing}.")
        whole, image = chunks + trailing, array.reshape(shape + trailing)
        lazy = isinstance(image, da.Array)
        images[name] = image.rechunk(whole) if lazy else da.from_array(image, whole, name=False)

    matrix = np.eye(4) if affine is None else np.array(affine, np.float64)
    if problem := affine_problem(matrix):
        raise InputError(f"`affine` {problem}. Give the image's voxel-to-world matrix.")
    made = build_dataset(Grid(shape, matrix), images, scheme, new_record(warnings=warnings))
    if isinstance(signal := arrays.get("dwi"), np.ndarray):
        return sifted(made, "`dwi`", signal=signal.reshape(*shape, -1))
    return sifted(made, "`dwi`") if dwi is not None and gives_cause(made) else made
