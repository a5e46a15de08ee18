"""Reading a DataArray by the names and coordinates of its axes, and not by their order."""

from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.dataset.grid import SPACE, Grid, grid_of
from dkiscale.dataset.variables import COMPONENTS

_XYZ = dict(zip("xyz", SPACE, strict=True))


def is_named(values: Any) -> bool:
    """xarray calls axes that were given no names dim_0, dim_1 and so on."""
    return isinstance(values, xr.DataArray) and values.dims != tuple(
        f"dim_{axis}" for axis in range(values.ndim)
    )


def has_grid(values: Any) -> bool:
    return {"grid", *SPACE} <= set(getattr(values, "coords", ()))


def _unclear(array: xr.DataArray, name: str, wanted: Sequence[Hashable]) -> InputError:
    return InputError(
        "unclear-axes",
        "",
        f"`{name}` has the dimensions {array.dims}, which cannot be matched with {tuple(wanted)}.",
        "Rename them, or give its `.data` with the axes in that order.",
    )


def last_axis(array: xr.DataArray, name: str, own: str, space: Sequence[Hashable]) -> Hashable:
    """The dimension that we call `own`, of volumes or components, whatever its name here."""
    if own in array.dims:
        return own
    others = [dim for dim in array.dims if dim not in (*space, *SPACE, *_XYZ)]
    if not others:
        raise _unclear(array, name, [*(space or SPACE), own])
    return others[-1]


def _by_labels(array: xr.DataArray, name: str, dim: Hashable, labels: Any) -> xr.DataArray:
    held, labels = array[dim].values.tolist(), list(labels)
    if held == labels or len(held) != len(labels):  # The caller refuses a wrong shape.
        return array
    if set(held) != set(labels) or len(set(held)) < len(held):
        raise InputError(
            "coordinate-mismatch",
            "",
            f"`{name}` has other coordinates along `{dim}` than {labels[0]} to {labels[-1]}.",
            "Select the same ones, or give its `.data` if it is in that order already.",
        )
    return array.sel({dim: labels})


def in_order_of(array: xr.DataArray, name: str, leader: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Reordered along each dimension that both have labels for."""
    for dim in array.dims:
        if dim in array.indexes and dim in leader.indexes:
            array = _by_labels(array, name, dim, leader[dim].values.tolist())
    return array


def _turned(array: xr.DataArray, name: str, grid: Grid) -> Any:
    turn = grid_of(array).turn_onto(grid)
    if turn is None:
        raise InputError(
            "grid-mismatch",
            "",
            f"`{name}` is on another grid than the scan.\n  {name}: {grid_of(array)}\n  scan: "
            f"{grid}\n",
            "Give one of the same voxels.",
        )
    lost = [dim for dim in SPACE if dim not in array.dims]
    return turn.apply(array.expand_dims(lost).transpose(*SPACE, ...).data)


def arranged(
    values: Any,
    name: str,
    like: xr.DataArray | xr.Dataset,
    own: str | None = None,
    space: Sequence[Hashable] = SPACE,
) -> Any:
    """A DataArray's data on the voxels of `like`: along `space`, and then along `own`.

    Anything else is returned as it is.
    """
    if not is_named(values):
        return values.data if isinstance(values, xr.DataArray) else values
    array, last = values, [last_axis(values, name, own, space)] if own else []
    if own in COMPONENTS and last[0] in array.indexes and array[last[0]].dtype.kind in "OUT":
        array = _by_labels(array, name, last[0], COMPONENTS[own])
    if has_grid(array) and has_grid(like):
        return _turned(array, name, grid_of(like))
    if set(space) <= set(SPACE):
        array = array.rename(
            {a: b for a, b in _XYZ.items() if a in array.dims and b not in array.dims}
        )
    array = array.squeeze(
        [d for d in array.dims if array.sizes[d] == 1 and d not in (*space, *last)]
    )
    if not set(array.dims) <= {*space, *last}:
        raise _unclear(values, name, [*space, *last])
    return in_order_of(array, name, like).transpose(*space, *last, missing_dims="ignore").data


def spatial_axes(array: xr.DataArray, last: Hashable | None) -> list[Hashable]:
    """In our order if they have our names, and otherwise in the array's."""
    dims = [dim for dim in array.dims if dim != last]
    return sorted(dims, key=str) if set(dims) <= set(SPACE) else dims
