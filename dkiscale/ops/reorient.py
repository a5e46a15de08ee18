"""Taking tensors to another order and other axes."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr

from dkiscale.base.types import Array
from dkiscale.dataset.bridge import map_voxels
from dkiscale.dataset.variables import Variable
from dkiscale.maps.directional import apply_matrix


def _convert(
    voxels: dict[str, Array], matrices: Mapping[str, Array], shapes: Mapping[str, tuple[int, ...]]
) -> dict[str, Array]:
    results = {}
    for name, matrix in matrices.items():
        converted = apply_matrix(matrix, np.ascontiguousarray(voxels[name], np.float64))
        results[name] = converted.reshape(*shapes[name], converted.shape[-1])
    return results


def converted(
    tensors: xr.Dataset, matrices: Mapping[str, Array], outputs: Sequence[Variable]
) -> xr.Dataset:
    """Lazily multiply each named tensor by its matrix. An output's extra dimension has length 1."""
    shapes = {o.name: (1,) * (len(o.dims) - 1) + (len(matrices[o.name]),) for o in outputs}
    sizes = {dim: n for o in outputs for dim, n in zip(o.dims, shapes[o.name], strict=True)}
    kernel = partial(_convert, matrices=matrices, shapes=shapes)
    return map_voxels(kernel, tensors, list(matrices), outputs, "reorient", sizes)
