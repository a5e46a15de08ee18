"""Applying a verb for one scan along extra dimensions, such as a cohort's `scan`.

The verb is first called lazily on one scan, which checks the arguments and shows what it reads and
makes. Then each scan is one task, which calls the verb on that scan alone. So the results are those
of single scans, and the graph is a few layers however many scans there are.
"""

import itertools
import uuid
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.checks.accepting import accepting
from dkiscale.checks.error_bars import spare_samples
from dkiscale.dataset.grid import SPACE, grid_of, restore_space
from dkiscale.dataset.netcdf import restored
from dkiscale.dataset.provenance import accepted_in
from dkiscale.dataset.variables import COMPONENTS, VARIABLES, is_image, scheme_of
from dkiscale.maps.registry import MAPS, VECTOR
from dkiscale.ops.uncertainty import DEGREES
from dkiscale.options.estimators import ESTIMATORS

Verb = Callable[[xr.Dataset], xr.Dataset]
Opener = Callable[[], xr.Dataset]

# In a cohort's `encoding`: for each scan's name, a function that opens its whole store.
OWN_STORES = "dkiscale_stores"
# Whatever a Dataset holds along these belongs to one scan.
WITHIN_A_SCAN = {"volume", *COMPONENTS, *VECTOR}
_TABLE = ("bval", "gx", "gy", "gz")


def extra_dimensions(dataset: xr.Dataset) -> list[Hashable]:
    """Those of our own images, beyond the ones that they are declared with."""
    declared = {entry.variable: entry.dims for entry in MAPS.with_errors()}
    declared |= {variable.name: variable.dims for variable in VARIABLES.values()}
    spatial = {dim for name in SPACE if name in dataset.coords for dim in dataset[name].dims}
    usual = {*SPACE, *spatial, *WITHIN_A_SCAN}
    found = (
        dim
        for name, variable in dataset.data_vars.items()
        if name in declared
        for dim in variable.dims
        if dim not in usual and dim not in declared[str(name)]
    )
    return list(dict.fromkeys(found))


def _completed(scan: xr.Dataset, opener: Opener | None) -> xr.Dataset:
    """With what a cohort cannot stack: the scan's record, and what follows its gradient table."""
    if opener is None:
        return scan
    own = opener().sel({dim: scan[dim].values for dim in SPACE})
    if "s0" in scan and "s0" in own and scan["s0"].chunks is None:
        theirs = own["s0"].compute(scheduler="synchronous")
        if (abs(scan["s0"] - theirs) > 0).any():
            cause = "its `s0` is not that of the cohort which was opened under this name."
            raise InputError(
                "scans-differ", "", cause, "Derive from each cohort, and then combine."
            )
    whole = scan.assign_coords({n: c.variable for n, c in own.coords.items() if n not in scan})
    whole = whole.assign({n: v.variable for n, v in own.items() if n not in scan and n != "s0"})
    estimator = ESTIMATORS.get(own.attrs.get("options", {}).get("estimator"))
    for name, image in scan.items():
        if DEGREES in image.attrs and estimator and "bval" in own:
            whole[name] = image.assign_attrs({DEGREES: spare_samples(estimator, scheme_of(own))})
    return accepting(whole.assign_attrs(own.attrs), accepted_in(scan.attrs))


def _never(name: Hashable) -> Array:
    raise AssertionError(f"`{name}` was not needed for the first scan, and so was not read")


def _unread(scan: xr.Dataset) -> xr.Dataset:
    """Its lazy variables are there to be seen, but have no graph behind them."""
    empty = scan.copy()
    for name, variable in empty.variables.items():
        if variable.chunks is not None:
            variable.data = da.from_delayed(
                dask.delayed(_never)(name), variable.shape, variable.dtype
            )
    return empty


@dataclass(frozen=True)
class _OneScan:
    """The task. Its blocks are the variables that it `reads`, which it puts into `like`."""

    verb: Verb
    like: xr.Dataset
    reads: Sequence[Hashable]
    makes: Mapping[Hashable, Mapping[Hashable, int]]

    def __call__(self, label: Array, opener: Array, *blocks: Array) -> Array:
        scan = self.like.copy()
        for name, block in zip(self.reads, blocks, strict=True):
            scan.variables[name].data = block.reshape(scan[name].shape)
        box = np.empty(label.shape, object)
        try:
            box.flat[0] = self._results(self.verb(_completed(scan, opener.item())))
        except InputError as error:
            code, _, cause, remedy, _ = error.findings[0]
            raise InputError(code, label.item(), cause, remedy) from None
        return box

    def _results(self, made: xr.Dataset) -> dict[Hashable, Array]:
        for name, sizes in self.makes.items():
            if name not in made.variables or made[name].sizes != sizes:
                cause = f"its `{name}` is missing, or has another shape than the first scan's."
                raise InputError("scans-differ", "", cause, "Select scans that are alike.")
        arrays = {name: made[name].transpose(*sizes).data for name, sizes in self.makes.items()}
        return dask.compute(arrays, scheduler="synchronous")[0]


def _unbox(box: Array, variable: Hashable) -> Array:
    return np.asarray(box.item()[variable])[(None,) * box.ndim]


def _labels(dataset: xr.Dataset, extra: Sequence[Hashable]) -> tuple[Array, Array]:
    """For each scan, its name in messages and any function that opens its store."""
    sizes = {dim: dataset.sizes[dim] for dim in extra}
    places = itertools.product(*([f"{dim} {v}" for v in dataset[dim].values] for dim in extra))
    labels = np.array([", ".join(place) for place in places], object).reshape(*sizes.values())
    openers, stores = np.full(labels.shape, None, object), dataset.encoding.get(OWN_STORES)
    if stores and "scan" in dataset.coords and set(dataset["scan"].dims) <= set(extra):
        names = dataset["scan"].variable.to_base_variable().set_dims(sizes)
        openers.flat[:] = [stores.get(name) for name in names.values.flat]
    return labels, openers


def _is_same(one: xr.Variable, other: xr.Variable | None) -> bool:
    if other is None or (one.chunks is None) != (other.chunks is None):
        return False
    return one.equals(other) if one.chunks is None else one.data.name == other.data.name


def _needed(scans: xr.Dataset, first: xr.Dataset, made: Iterable[xr.Variable]) -> list[Hashable]:
    """The lazy variables that these depend on, and any that a verb may have read at once."""
    layers = {layer for one in made if one.chunks is not None for layer in one.data.dask.layers}

    def is_needed(name: Hashable, held: xr.Variable) -> bool:
        if held.chunks is None:
            return held.dims != scans[name].dims
        return held.data.name in layers or name in _TABLE or (name in VARIABLES and not held.ndim)

    return [name for name, held in first.variables.items() if is_needed(name, held)]


def _lazy(dataset: xr.Dataset, extra: Sequence[Hashable]) -> xr.Dataset:
    """With lazy images, and without the user's labels for scans."""
    labels = {name for name, c in dataset.coords.items() if not set(extra).isdisjoint(c.dims)}
    lazy = dataset.drop_vars(labels - {*_TABLE}).drop_encoding()
    for variable in lazy.variables.values():
        if variable.chunks is None and is_image(variable):
            chunks = tuple(1 if dim in extra else -1 for dim in variable.dims)
            variable.data = da.from_array(variable.values, chunks, name=False)
    return lazy


def _stacked(
    task: _OneScan, scans: xr.Dataset, extra: Sequence[Hashable], each: Sequence[Array]
) -> da.Array:
    """An object array along the extra dimensions, of what the task gives for each scan."""
    arguments = [part for array in each for part in (da.from_array(array, 1, name=False), extra)]
    for name in task.reads:
        variable = scans.variables[name].transpose(*extra, ..., missing_dims="ignore")
        variable = variable.chunk({dim: 1 for dim in extra if dim in variable.dims})
        # An index that is not the output's is joined whole.
        arguments += [variable.data, [d if d in extra else f"{name} {d}" for d in variable.dims]]
    meta, name = np.empty((0,) * len(extra), object), f"each-scan-{uuid.uuid4().hex}"
    return da.blockwise(
        task, extra, *arguments, meta=meta, name=name, concatenate=True, align_arrays=False
    )


def _taken(boxes: da.Array, extra: Sequence[Hashable], name: Hashable, like: xr.Variable) -> Any:
    dims = (*extra, *like.dims)
    meta, inner = np.empty((0,) * len(dims), like.dtype), dict(like.sizes)
    data = da.blockwise(_unbox, dims, boxes, extra, new_axes=inner, meta=meta, variable=name)
    return xr.Variable(dims, data, like.attrs)


def _for_each(verb: Verb, dataset: xr.Dataset, extra: Sequence[Hashable]) -> xr.Dataset:
    scans, (labels, openers) = _lazy(dataset, extra), _labels(dataset, extra)
    first = scans.isel(dict.fromkeys(extra, 0), missing_dims="ignore")
    given = _completed(first, openers.flat[0])
    sample = verb(given)
    new = {n: v for n, v in sample.variables.items() if not _is_same(v, given.variables.get(n))}
    tables = [name for name in _TABLE if name in scans and scans[name].dims != first[name].dims]
    makes = {n: v for n, v in new.items() if n in sample.data_vars or (tables and v.dims != (n,))}
    sizes = {name: dict(variable.sizes) for name, variable in makes.items()}
    task = _OneScan(verb, _unread(first), _needed(scans, first, makes.values()), sizes)
    boxes = _stacked(task, scans, extra, (labels, openers))
    new |= {name: _taken(boxes, extra, name, like) for name, like in makes.items()}

    def stays(name: Hashable) -> bool:
        if name in first.variables:
            return name in sample.variables and name not in new
        return all(d in extra or sample.sizes.get(d) == n for d, n in dataset[name].sizes.items())

    result = dataset.drop_vars([name for name in dataset.variables if not stays(name)])
    result = result.assign_coords({n: v for n, v in new.items() if n in sample.coords})
    result = result.assign({n: v for n, v in new.items() if n in sample.data_vars})
    if openers.flat[0] is not None:  # The rest of the first scan's record is not the cohort's.
        return result.assign_attrs(options=sample.attrs.get("options", {}))
    return result.assign_attrs(sample.attrs)


def for_each_scan(verb: Verb, dataset: xr.Dataset) -> xr.Dataset:
    """`verb(dataset)`, lazily along any extra dimensions. The verb must pickle."""
    dataset = restored(dataset)
    if not isinstance(dataset, xr.Dataset):
        return verb(dataset)  # It says what it needs.
    if not (extra := extra_dimensions(dataset)):
        if OWN_STORES in dataset.encoding and "scan" in dataset.coords and not dataset["scan"].ndim:
            return _for_each(verb, restore_space(dataset).expand_dims("scan"), ["scan"]).isel(
                scan=0
            )
        return verb(dataset)
    if empty := [dim for dim in extra if not dataset.sizes[dim]]:
        cause = f"This Dataset is empty along `{empty[0]}`."
        raise InputError("bad-argument", "", cause, "Check how it was selected.")
    grid_of(dataset)
    return _for_each(verb, restore_space(dataset), extra)
