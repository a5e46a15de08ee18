"""What follows from a method's declaration, for estimators and denoisers alike."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dkiscale.dataset.first_pass import read_summary, summarise, summarise_patches
from dkiscale.dataset.variables import VARIABLES, Variable
from dkiscale.options.method import Method, Output, Setup


def _variable(output: str | Output) -> Variable:
    return (
        VARIABLES[output]
        if isinstance(output, str)
        else Variable(output.name, output.units, output.description, output.dims, output.dtype)
    )


def output_variables(method: Method) -> list[Variable]:
    return list(map(_variable, method.outputs))


def _length(size: int | str | Callable[[int], int], scan: xr.Dataset) -> int:
    if callable(size):
        return size(scan.sizes["volume"])
    return scan.sizes[size] if isinstance(size, str) else size


def new_sizes(method: Method, scan: xr.Dataset) -> dict[str, int]:
    """The lengths of the dimensions that the method adds."""
    return {
        dim: _length(size, scan)
        for output in (*method.outputs, *method.learns)
        if isinstance(output, Output)
        for dim, size in zip(output.dims, output.sizes, strict=False)
    }


def first_pass(method: Method, scan: xr.Dataset, setup: Setup, now: bool) -> dict[str, da.Array]:
    """What the method learns from the scan, as one block that every chunk gets."""
    if not method.learn:
        return {}
    learn = partial(method.function("learn"), setup=setup)
    sampled = summarise_patches if method.patches else summarise
    return {"learnt": sampled(learn, scan, f"learn-{method.name}", now)}


def with_learnt(
    result: xr.Dataset, method: Method, passed: dict[str, Any], sizes: dict[str, int]
) -> xr.Dataset:
    """Add the parts of a first pass that the method keeps."""
    kept, labels = {}, {}
    for output in method.learns:
        shape = tuple(sizes.get(dim) or result.sizes[dim] for dim in output.dims)
        read = itemgetter(output.name)
        values = read_summary(passed["learnt"], read, shape, output.dtype or "float64")
        kept[output.name] = (output.dims, values, _variable(output).attrs)
        if output.labels:
            labels[output.dims[0]] = np.array(output.labels, object)
    # An earlier pass may have left these, with other lengths.
    return result.drop_vars(kept, errors="ignore").assign_coords(labels).assign(kept)
