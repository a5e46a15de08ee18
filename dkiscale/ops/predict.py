"""The signal that a fit predicts."""

from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.dataset.bridge import map_voxels
from dkiscale.dataset.variables import VARIABLES, scheme_coordinates, scheme_of
from dkiscale.estimators.forward import mean_signal, tensor_signal
from dkiscale.math.scheme import Scheme
from dkiscale.ops.create import require_directions, scheme_from_arrays
from dkiscale.ops.fit_variables import DEVIATION
from dkiscale.ops.prepare import prepare
from dkiscale.options.estimators import model_of


def _predict(voxels: dict[str, Array], scheme: Scheme) -> dict[str, Array]:
    grad_dev = voxels.get(DEVIATION.name)
    if "msd" in voxels:
        signal = mean_signal(voxels["msd"], voxels["msk"], scheme, grad_dev)
    else:
        signal = tensor_signal(
            voxels["diffusion_tensor"], voxels.get("kurtosis_tensor"), scheme, grad_dev
        )
    signal *= voxels.get("s0", np.ones(1))
    return {"dwi": signal}


def predict(
    tensors: xr.Dataset, bval: ArrayLike | None = None, bvec: ArrayLike | None = None
) -> xr.Dataset:
    """The model's noise-free signal in every voxel of the mask, lazily.

    Args:
        tensors: A Dataset from `fit`, `open_store` or `create_dataset`. Without `s0` the signal
            is relative to it. A `mean-signal` fit predicts the direction-averaged signal.
        bval: b-values in s/mm^2. By default those of the fitted scan.
        bvec: (volume, 3) unit directions in world axes. By default those of the fitted scan.

    Returns:
        A scan: a Dataset with `dwi`, `mask` and the gradient table.
    """
    remedy = "Give the result of `fit`."
    tensors = prepare(tensors, [], "Predicting", remedy)
    averaged = "msd" in tensors and "diffusion_tensor" not in tensors
    inputs = ["msd", "msk"] if averaged else ["diffusion_tensor", "kurtosis_tensor"]
    if model_of(tensors.attrs.get("options", {})) == "dti":
        inputs = ["diffusion_tensor"]
    inputs += [name for name in ("s0", DEVIATION.name) if name in tensors]
    tensors = prepare(tensors, inputs, "Predicting", remedy)
    if bval is None and bvec is None and "bval" in tensors.coords:
        scheme = scheme_of(tensors)
    elif bval is None or (bvec is None and not averaged):
        raise InputError(
            "bad-argument",
            "",
            "Predicting needs a gradient table.",
            "Give both `bval` (s/mm^2) and `bvec` (unit vectors in world axes), or neither if "
            "the Dataset has its own.",
        )
    else:
        scheme = scheme_from_arrays(bval, np.zeros((np.size(bval), 3)) if bvec is None else bvec)
    if not averaged:
        require_directions(scheme)

    source = tensors[[*inputs, "mask"]].drop_vars(
        ["bval", "gx", "gy", "gz", "gain"], errors="ignore"
    )
    source = source.assign_coords(scheme_coordinates(scheme))
    result = map_voxels(
        partial(_predict, scheme=scheme), source, inputs, [VARIABLES["dwi"]], "predict"
    )
    return result[["dwi", "mask", *[DEVIATION.name] * (DEVIATION.name in inputs)]]
