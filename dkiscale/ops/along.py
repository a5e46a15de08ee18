"""Functions of direction, evaluated where the user asks."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.dataset.bridge import map_voxels
from dkiscale.dataset.variables import VARIABLES, Variable
from dkiscale.maps.registry import QUANTITIES
from dkiscale.maps.voxels import Voxels
from dkiscale.ops.prepare import prepare
from dkiscale.options.parsers import words_of


def _unit_vectors(directions: ArrayLike) -> Array:
    remedy = "Give one vector, or an (n, 3) array of them, in world axes."
    try:
        vectors = np.array(directions, np.float64, ndmin=2)
    except (TypeError, ValueError) as error:
        raise InputError(
            "bad-argument", "", "`directions` is not an array of numbers.", remedy
        ) from error
    if vectors.shape[1:] != (3,) or not len(vectors):
        raise InputError(
            "bad-argument", "", f"`directions` has shape {np.shape(directions)}.", remedy
        )
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    wrong = np.flatnonzero(~(np.isfinite(lengths) & (lengths > 0)))
    if len(wrong):
        raise InputError(
            "bad-argument",
            "",
            f"Direction {wrong[0]} (counting from 0) is {vectors[wrong[0]].tolist()}, which "
            "points nowhere.",
            "Give finite vectors that are not zero.",
        )
    return vectors / lengths


def _evaluate(variables: dict[str, Array], names: list[str], directions: Array) -> dict[str, Array]:
    voxels = Voxels(variables)
    results = {name: QUANTITIES[name].formula(voxels, directions) for name in names}
    return {**results, "fit_flags": voxels.flags}


def along(
    tensors: xr.Dataset,
    directions: ArrayLike,
    quantities: str | Iterable[str] = ("diffusivity", "kurtosis"),
) -> xr.Dataset:
    """Evaluate functions of direction in every voxel of the mask, lazily.

    Args:
        tensors: A Dataset from `fit`, `open_store`, `open_tensors` or `create_dataset`.
        directions: One vector or (n, 3), in world axes. Their lengths do not matter.
        quantities: Any of "diffusivity", "kurtosis", "pk" (the mean kurtosis perpendicular to
            the direction) and "odf".

    Returns:
        A Dataset with `mask`, `fit_flags`, and each quantity on (i, j, k, direction). The
        coordinates `nx`, `ny` and `nz` hold the unit directions.
    """
    vectors = _unit_vectors(directions)
    chosen = [QUANTITIES[name] for name in dict.fromkeys(words_of(quantities, "quantity"))]
    if not chosen:
        remedy = f"Choose from: {', '.join(QUANTITIES)}."
        raise InputError("bad-argument", "", "No quantity was named.", remedy)
    inputs = list(dict.fromkeys(name for entry in chosen for name in entry.needs))
    tensors = prepare(tensors, inputs, "Evaluating along directions", "Give the result of `fit`.")
    inputs += ["fit_flags"] * ("fit_flags" in tensors)

    outputs = [Variable(q.name, q.units, q.description, ("direction",)) for q in chosen]
    outputs.append(VARIABLES["fit_flags"])
    kernel = partial(_evaluate, names=[entry.name for entry in chosen], directions=vectors)
    sizes = {"direction": len(vectors)}
    result = map_voxels(kernel, tensors[[*inputs, "mask"]], inputs, outputs, "along", sizes)
    coordinates = {f"n{axis}": ("direction", vectors[:, n]) for n, axis in enumerate("xyz")}
    return result[[*(out.name for out in outputs), "mask"]].assign_coords(coordinates)
