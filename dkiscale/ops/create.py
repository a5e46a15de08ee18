"""Datasets from arrays."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dkiscale.base.errors import Findings, InputError
from dkiscale.checks.accepting import Codes, accepting
from dkiscale.checks.conditioning import warn_if_poorly_conditioned
from dkiscale.checks.sifting import examined, gives_cause, sifted
from dkiscale.dataset.build import build_dataset
from dkiscale.dataset.chunking import plan_chunks
from dkiscale.dataset.gradients import checked_scheme
from dkiscale.dataset.grid import SPACE, Grid, affine_problem, grid_of
from dkiscale.dataset.masks import has_fractions, inside, warn_of_fractions
from dkiscale.dataset.named_axes import (
    arranged,
    has_grid,
    in_order_of,
    is_named,
    last_axis,
    spatial_axes,
)
from dkiscale.dataset.provenance import new_record, record
from dkiscale.dataset.variables import COMPONENTS, VARIABLES
from dkiscale.math.scheme import Scheme
from dkiscale.options.option import Options
from dkiscale.options.parsers import check_choice
from dkiscale.options.reading import B_UNITS, LENGTH_RULES, READING
from dkiscale.options.resources import CHUNK_BYTES, chunk_bytes_of


def _as_mask(array: Any, findings: Findings) -> Any:
    mask = inside(array)
    if not isinstance(array, da.Array):  # Judging a lazy mask would mean computing it.
        if mask.size and not mask.any():
            raise InputError("empty-mask", "", "`mask` is empty.", "Give another, or leave it out.")
        if has_fractions(array):
            warn_of_fractions("`mask`", findings)
    return mask


def _as_array(values: Any, name: str, findings: Findings) -> Any:
    array = values if isinstance(values, da.Array) else np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(
            "wrong-data-type", "", f"`{name}` holds {array.dtype} values.", "Give real numbers."
        )
    if name == "mask":
        return _as_mask(array, findings)
    wide = array.dtype.kind == "f" and array.dtype.itemsize >= 8
    return array.astype(np.float64 if wide else np.float32, copy=False)


def scheme_from_arrays(
    bval: ArrayLike | None,
    bvec: ArrayLike | None,
    b_units: str | None = None,
    vector_length: str | None = None,
) -> Scheme:
    if bval is None or bvec is None:
        raise InputError(
            "missing-table",
            "",
            "`dwi` needs `bval` (s/mm^2) and `bvec` (unit vectors in world axes).",
        )
    if isinstance(bvec, xr.DataArray) and is_named(bvec):
        along = [dim for dim in bvec.dims if dim in ("volume", *getattr(bval, "dims", ()))]
        bvec = bvec.transpose(*along, ...)
        if isinstance(bval, xr.DataArray):
            bvec = in_order_of(bvec, "bvec", bval)
    try:
        bvals, vectors = np.array(bval, np.float64).ravel(), np.array(bvec, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            "bad-argument",
            "",
            f"`bval` and `bvec` must be arrays of numbers ({error}).",
            "For files, use open_dwi.",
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
            "count-mismatch",
            "",
            f"`bval` has {len(bvals)} values but `bvec` has shape {np.shape(bvec)}.",
            "Give one b-value and one vector for each volume.",
        )
    return checked_scheme(bvals, vectors, "`bval`", "`bvec`", b_units, vector_length)


def require_directions(scheme: Scheme) -> None:
    undirected = np.flatnonzero(~scheme.baselines & ~scheme.directions.any(axis=1))
    if len(undirected):
        raise InputError(
            "missing-direction",
            "",
            f"Volume {undirected[0]} (counting from 0) of the gradient table is weighted but "
            "has no direction.",
            "Give it a unit vector, or leave it out.",
        )


def _table_for(dwi: Any, bval: Any, bvec: Any) -> tuple[Any, Any]:
    """What is not given is taken from the coordinates of `dwi`, and what is follows them."""
    if not is_named(dwi):
        return bval, bvec
    if bval is None:
        bval = dwi.coords.get("bval")
    if bvec is None and {"gx", "gy", "gz"} <= set(dwi.coords):
        bvec = np.stack([dwi[f"g{axis}"].values for axis in "xyz"], axis=-1)
    bval, bvec = (
        in_order_of(values, name, dwi) if is_named(values) else values
        for name, values in (("bval", bval), ("bvec", bvec))
    )
    return bval, bvec


def _by_names(given: dict[str, Any], bval: Any) -> tuple[dict[str, Any], Grid | None]:
    """The arrays with their axes in one order, and the grid that any of them carries."""
    own = {name: next(iter(VARIABLES[name].dims), None) for name in given}
    named = [name for name, values in given.items() if is_named(values)]
    if not named:
        return {name: arranged(values, name, xr.Dataset()) for name, values in given.items()}, None
    first = next((name for name in named if has_grid(given[name])), named[0])
    leader, last = given[first], own[first]
    if last == "volume" and is_named(bval) and set(bval.dims) & set(leader.dims):
        last = own[first] = bval.dims[0]
    images = [dim for name in named if not own[name] for dim in given[name].dims]
    space = spatial_axes(leader, last_axis(leader, first, last, images) if last else None)
    reordered = space != [dim for dim in leader.dims if dim in space]
    if reordered and first == next(iter(given)) and len(named) < len(given):
        raise InputError(
            "unclear-axes",
            "",
            f"`{first}` has the dimensions {leader.dims}, but `{min(set(given) - set(named))}` has "
            f"no names, so its axes could be in that order or in the order {SPACE}.",
            f"Give it as a DataArray, or transpose `{first}`.",
        )
    plain = {n: arranged(values, n, leader, own[n], space) for n, values in given.items()}
    return plain, grid_of(leader) if has_grid(leader) else None


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _judged(scan: xr.Dataset, arrays: dict[str, Any], reading: Options) -> xr.Dataset:
    dwi, mask = arrays["dwi"], arrays["mask"]
    mask = mask.reshape(scan["mask"].shape) if isinstance(mask, np.ndarray) else None
    signal = dwi.reshape(scan["dwi"].shape) if isinstance(dwi, np.ndarray) else None
    if reading.gain == "auto" and (signal is not None or reading.given):
        return examined(scan, "`dwi`", np.arange(scan.sizes["volume"]), reading, signal, mask)
    scan = record(scan, **reading.given)
    return sifted(scan, "`dwi`", signal=signal) if signal is not None or gives_cause(scan) else scan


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
    gain: str | None = None,
    accept: Codes = None,
    chunk_size: int | str = CHUNK_BYTES,
) -> xr.Dataset:
    """Make a lazy Dataset from NumPy, Dask or xarray arrays of signal or tensors.

    Each array has up to three spatial axes; missing ones get length one. float64 input gives
    float64 results, and any other type float32. A DataArray is read by the names of its
    dimensions, and one of ours brings its affine and gradient table with it.

    Volumes are judged by their signal, as in `open_dwi`. A lazy `dwi` is read for that only if
    a weighted volume lacks a direction.

    Args:
        dwi: (..., volume) signal.
        bval: b-values in s/mm^2.
        bvec: (volume, 3) unit directions in world axes. No FSL convention is applied.
        diffusion_tensor: (..., 6) in mm^2/s and world axes: xx yy zz xy xz yz.
        kurtosis_tensor: (..., 15): xxxx yyyy zzzz xxxy xxxz xyyy xzzz yyyz yzzz xxyy xxzz yyzz
            xxyz xyyz xyzz.
        s0: The signal without diffusion weighting.
        mask: Voxels of 0.5 or more are processed. By default all are.
        affine: Voxel indices to world millimetres. By default a DataArray's, or the identity.
        b_units: As in `open_dwi`.
        vector_length: As in `open_dwi`.
        gain: "auto" reads `dwi` now, to correct and check it as `open_dwi` does. "off" takes it as
            it is. By default an array in memory gets the first, and a lazy one is not read.
        accept: As in `open_dwi`.
        chunk_size: The most bytes in a chunk, as a number or as text such as "20MB".
    """
    given = {
        "dwi": dwi,
        "diffusion_tensor": diffusion_tensor,
        "kurtosis_tensor": kurtosis_tensor,
        "s0": s0,
        "mask": mask,
    }
    given = {name: values for name, values in given.items() if values is not None}
    if dwi is None and diffusion_tensor is None:
        raise InputError("bad-argument", "", "create_dataset needs `dwi` or `diffusion_tensor`.")
    findings = Findings()
    bval, bvec = _table_for(dwi, bval, bvec)
    plain, grid = _by_names(given, bval)
    arrays = {name: _as_array(values, name, findings) for name, values in plain.items()}
    scheme = (
        None
        if dwi is None and bval is None
        else scheme_from_arrays(bval, bvec, b_units, vector_length)
    )
    if scheme is not None:
        warn_if_poorly_conditioned(scheme, "`bval`", findings)
    lengths = {dim: len(labels) for dim, labels in COMPONENTS.items()}
    lengths["volume"] = len(scheme.bvals) if scheme else 0

    leader = next(iter(arrays))
    spatial = arrays[leader].shape[:-1]
    if len(spatial) > 3 or 0 in spatial:
        raise InputError(
            "wrong-dimensions",
            "",
            f"`{leader}` has shape {arrays[leader].shape}.",
            "Give at most three spatial axes, none of them empty.",
        )
    shape = (*spatial, 1, 1, 1)[:3]
    if grid is not None and _squeezed(grid.shape) == _squeezed(shape):
        shape = grid.shape  # One slice keeps its place in the world.
    chunks = plan_chunks((*shape, arrays[leader].shape[-1]), chunk_bytes_of(chunk_size))
    arrays.setdefault("mask", np.broadcast_to(True, spatial))
    images = {}
    for name, array in arrays.items():
        trailing = tuple(lengths[dim] for dim in VARIABLES[name].dims)
        if _squeezed(array.shape) != _squeezed(spatial + trailing):
            raise InputError(
                "wrong-dimensions",
                "",
                f"`{name}` has shape {array.shape}; it must be {spatial + trailing}.",
            )
        whole, image = chunks + trailing, array.reshape(shape + trailing)
        lazy = isinstance(image, da.Array)
        images[name] = image.rechunk(whole) if lazy else da.from_array(image, whole, name=False)

    if affine is not None or grid is None:
        grid = Grid(shape, np.eye(4) if affine is None else np.array(affine, np.float64))
    if problem := affine_problem(grid.affine):
        raise InputError(
            "bad-affine", "", f"`affine` {problem}.", "Give the image's voxel-to-world matrix."
        )
    made = build_dataset(grid, images, scheme, new_record(findings=findings))
    made = accepting(made, accept)
    return made if dwi is None else _judged(made, arrays, Options(READING, {"gain": gain}))
