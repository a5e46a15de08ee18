"""One denoiser as a lazy step on a Dataset."""

from functools import partial

import dask.array as da
import xarray as xr

from dkiscale.dataset.bridge import aligned_arrays, map_images
from dkiscale.dataset.grid import grid_of
from dkiscale.dataset.provenance import record, source_of
from dkiscale.dataset.variables import VARIABLES, scheme_of
from dkiscale.ops.method import first_pass, new_sizes, output_variables, with_learnt
from dkiscale.options.method import Method
from dkiscale.options.option import Options


def _in_slabs(signal: da.Array, axis: int) -> da.Array:
    """In as many chunks, each of which is whole along the other axes."""
    if signal.npartitions == signal.numblocks[axis]:
        return signal
    slabs = [-1, -1, -1, -1]
    slabs[axis] = max(1, signal.shape[axis] // signal.npartitions)
    return signal.rechunk(tuple(slabs))


def apply_denoiser(scan: xr.Dataset, method: Method, options: Options, now: bool) -> xr.Dataset:
    """Any first pass is made `now`, or else lazily."""
    setup = method.setup(grid_of(scan), scheme_of(scan), options, source_of(scan))
    arrays = aligned_arrays(scan, ["dwi", *method.inputs])
    chunks = arrays["dwi"].chunks
    reaches = method.function("reach")(setup) if method.reach else None
    if reaches and None in reaches:
        (axis,) = (n for n, reach in enumerate(reaches) if reach)
        arrays, reaches = {"dwi": _in_slabs(arrays["dwi"], axis)}, None
    passed = first_pass(method, scan, setup, now)
    # A noise level that is already known came from the user, or from rawer data than these.
    outputs = [v for v in output_variables(method) if v.name != "sigma" or "sigma" not in scan]
    kernel, sizes = partial(method.function("kernel"), setup=setup), new_sizes(method, scan)
    result = map_images(kernel, scan, arrays | passed, outputs, method.name, reaches, sizes)
    result = result.assign(dwi=VARIABLES["dwi"].wrap(result["dwi"].data.rechunk(chunks)))
    return record(with_learnt(result, method, passed, sizes), **setup.options)
