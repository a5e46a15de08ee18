"""The variables of a Dataset, each declared once. Maps are declared beside their formulas."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.flags import FitFlag
from dkiscale.base.registry import Registry
from dkiscale.dataset.grid import SPACE
from dkiscale.math.scheme import Scheme
from dkiscale.math.tensors import D_COMPONENTS, W_COMPONENTS

COMPONENTS: dict[str, tuple[str, ...]] = {"d_component": D_COMPONENTS, "w_component": W_COMPONENTS}


@dataclass(frozen=True)
class Variable:
    """An image: dimensions i, j and k, then `dims`.

    Without a `dtype` it is float64 when computed from float64, and otherwise float32.
    """

    name: str
    units: str
    description: str
    dims: tuple[str, ...] = ()
    dtype: str | None = None
    extra_attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def attrs(self) -> dict[str, Any]:
        return {"long_name": self.description, "units": self.units, **self.extra_attrs}

    def wrap(self, data: Any) -> xr.Variable:
        return xr.Variable(SPACE + self.dims, data, self.attrs)

    def labels(self) -> dict[str, Any]:
        """The coordinates that name this variable's components."""
        return {
            dim: np.array(COMPONENTS[dim], dtype=object) for dim in self.dims if dim in COMPONENTS
        }


_CF_FLAGS = {
    "flag_masks": [flag.value for flag in FitFlag],
    "flag_meanings": " ".join(name.lower() for name in FitFlag.__members__),
}

VARIABLES: Registry[Variable] = Registry("variable")
for _variable in (
    Variable("dwi", "a.u.", "Diffusion-weighted signal", ("volume",)),
    Variable("mask", "1", "Voxels to process", dtype="bool"),
    Variable("sigma", "a.u.", "Standard deviation of the noise in each channel"),
    Variable("noise_rank", "1", "Components that MP-PCA kept as signal", dtype="uint16"),
    Variable("denoise_residual", "a.u.", "RMS over volumes of what denoising removed"),
    Variable("s0", "a.u.", "Fitted signal without diffusion weighting"),
    Variable("diffusion_tensor", "mm^2/s", "Diffusion tensor in world axes", ("d_component",)),
    Variable("kurtosis_tensor", "1", "Kurtosis tensor in world axes", ("w_component",)),
    Variable("fit_flags", "1", "Why a voxel is doubtful", dtype="uint16", extra_attrs=_CF_FLAGS),
    Variable("dropped_samples", "1", "Samples left out or floored", dtype="uint16"),
):
    VARIABLES.add(_variable)


def variable_for(name: str, held: Container[Any]) -> str:
    """A name that is `held` stands for itself. Otherwise it is a map's: color-fa is color_fa."""
    return name if name in held else str(name).replace("-", "_")


def is_image(variable: xr.Variable | xr.DataArray) -> bool:
    return set(SPACE) <= set(variable.dims)


def require(dataset: xr.Dataset, names: Iterable[str], purpose: str, remedy: str) -> None:
    """Refuse a Dataset that lacks these variables whole. Kernels do not check bounds."""
    if not isinstance(dataset, xr.Dataset):
        raise InputError(
            "bad-argument",
            "",
            f"{purpose} needs a Dataset, not a {type(dataset).__name__}.",
            remedy,
        )
    for name in names:
        if name not in dataset.data_vars:
            raise InputError(
                "missing-variable",
                "",
                f"{purpose} needs `{name}`, which this Dataset lacks.",
                remedy,
            )
        declared = VARIABLES[name]
        found = set(dataset[name].dims) | (set(SPACE) & set(dataset[name].coords))
        if found != {*SPACE, *declared.dims}:
            raise InputError(
                "wrong-dimensions",
                "",
                f"{purpose} needs `{name}` with dimensions {SPACE + declared.dims}, but it has "
                f"{dataset[name].dims}.",
                remedy,
            )
        for dim, labels in declared.labels().items():
            if list(dataset[dim].values) != list(labels):
                raise InputError(
                    "wrong-tensor-order",
                    "",
                    f"{purpose} needs the components of `{name}` whole and in the order "
                    f"{' '.join(labels)}.",
                    remedy,
                )


def scheme_coordinates(scheme: Scheme) -> dict[str, Any]:
    coordinates = {"bval": ("volume", scheme.bvals, {"long_name": "b-value", "units": "s/mm^2"})}
    for axis, values in zip("xyz", scheme.directions.T, strict=True):
        attrs = {"long_name": f"Gradient direction along world {axis}", "units": "1"}
        coordinates[f"g{axis}"] = ("volume", values, attrs)
    return coordinates


def scheme_of(dataset: xr.Dataset) -> Scheme:
    names = ("bval", "gx", "gy", "gz")
    if not all(name in dataset.coords and dataset[name].ndim == 1 for name in names):
        raise InputError(
            "missing-table",
            "",
            "This Dataset has no gradient table (coordinates bval, gx, gy and gz on `volume`).",
            "Start from open_dwi or create_dataset.",
        )
    bvals, *axes = (np.asarray(dataset[name].values, np.float64) for name in names)
    return Scheme(bvals, np.stack(axes, axis=1))
