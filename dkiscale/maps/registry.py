"""How maps and integrators are declared."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from dkiscale.base.errors import InputError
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

SE = "-se"  # ends the name of a standard error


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
    length_of: int = 0  # for a map that noise inflates, as it does a length: of how many terms
    error_of: str = ""  # for a standard error, its map

    @property
    def variable(self) -> str:
        return self.name.replace("-", "_")

    @property
    def has_error(self) -> bool:
        """Whether it is one real number that follows from the fitted parameters."""
        fitted = set(self.needs) <= {*BOTH_TENSORS, "s0", "msd", "msk"}
        return fitted and not (self.dims or self.dtype or self.error_of)

    def error(self) -> "Map":
        """The declaration of its standard error."""
        description = f"Standard error of {self.name}"
        changed = {"formula": None, "citation": "", "comes_with": (), "error_of": self.name}
        return replace(self, name=self.name + SE, description=description, **changed)  # type: ignore[arg-type]


class Maps(Registry[Map]):
    """Standard errors can be looked up, but are not listed."""

    def __contains__(self, name: object) -> bool:
        entry = self.get(str(name).removesuffix(SE))
        return super().__contains__(name) or (entry is not None and entry.has_error)

    def __missing__(self, name: str) -> Map:
        if (entry := self.get(str(name).removesuffix(SE))) is None:
            return super().__missing__(name)
        if not entry.has_error:
            cause = f"The map {entry.name} has no standard error."
            remedy = "Only maps with one real number to a voxel, made from the fit, have one."
            raise InputError("impossible-map", "", cause, remedy)
        return entry.error()

    def with_errors(self) -> list[Map]:
        """Every map, each followed by its standard error if it has one."""
        return [e for m in self.values() for e in ([m, m.error()] if m.has_error else [m])]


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


MAPS = Maps("map")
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
