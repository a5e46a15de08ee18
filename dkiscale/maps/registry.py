"""How maps and integrators are declared."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from dkiscale.base.registry import Registry
from dkiscale.base.types import Array
from dkiscale.maps.voxels import Voxels

Formula = Callable[[Voxels], Array]

DIFFUSION = ("diffusion_tensor",)
BOTH_TENSORS = ("diffusion_tensor", "kurtosis_tensor")
VECTOR = ("axis",)  # x, y and z in world axes

LIU = "Liu, Chen and Yu 2011, IEEE Signal Process Lett, doi:10.1109/LSP.2011.2113339"
QI = "Qi, Wang and Wu 2008, J Comput Appl Math 221:150"

# Under this mean square, kurtosis is rounding error and has no anisotropy.
NO_KURTOSIS = 1e-12


@dataclass(frozen=True)
class Map:
    """`formula` reads the variables in `needs`. Without one, the map comes from the fit itself."""

    name: str
    units: str
    description: str
    citation: str
    needs: tuple[str, ...]
    formula: Formula | None = None
    integrated: bool = False  # whether the choice of integrator matters
    dims: tuple[str, ...] = ()  # VECTOR, or none for a scalar
    dtype: str | None = None  # for masks and counts; other maps are floating-point
    integrator: str | None = None  # the only integrator that can give this map
    comes_with: tuple[str, ...] = ()  # maps that are made whenever this one is

    @property
    def variable(self) -> str:
        return self.name.replace("-", "_")


class SphericalStatistics(NamedTuple):
    """Of K(n) over all directions, per voxel."""

    mean: Array
    deviation: Array
    anisotropy: Array

    @classmethod
    def of(cls, mean: Array, mean_square: Array, deviation: Array | None = None) -> Self:
        if deviation is None:
            deviation = np.sqrt(np.maximum(mean_square - mean * mean, 0))
        anisotropy = np.where(mean_square < NO_KURTOSIS, 0, deviation / np.sqrt(mean_square))
        return cls(mean, deviation, anisotropy)


@dataclass(frozen=True)
class Integrator:
    name: str
    description: str
    citation: str
    integrate: Callable[[Voxels], SphericalStatistics]
    # Takes the settings that the user gave, by keyword, and fills in the rest.
    settings: Callable[..., dict[str, Any]] | None = None


@dataclass(frozen=True)
class Quantity:
    """A function of direction, which `along` evaluates.

    `formula` takes (direction, 3) unit vectors in world axes, and gives (direction, voxel).
    """

    name: str
    units: str
    description: str
    needs: tuple[str, ...]
    formula: Callable[[Voxels, Array], Array]


MAPS: Registry[Map] = Registry("map")
INTEGRATORS: Registry[Integrator] = Registry("integrator")
QUANTITIES: Registry[Quantity] = Registry("quantity")


def declare_map(
    units: str, description: str, citation: str, needs: tuple[str, ...], **traits: Any
) -> Callable[[Formula], Formula]:
    """Declare the decorated formula as the map of the same name. `traits` are fields of Map."""

    def declare(formula: Formula) -> Formula:
        name = formula.__name__.replace("_", "-")
        MAPS.add(Map(name, units, description, citation, needs, formula, **traits))
        return formula

    return declare
