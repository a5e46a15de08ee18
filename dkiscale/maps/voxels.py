"""The voxels of one chunk, as the formulas of maps see them."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import numpy as np

from dkiscale.base.flags import FitFlag
from dkiscale.base.types import Array
from dkiscale.options.maps import INTEGRATOR

Shared = TypeVar("Shared")


class Voxels:
    """Variables by name, as float64 with voxels along the last axis, and work done on them."""

    def __init__(
        self,
        variables: Mapping[str, Array],
        integrator: str = INTEGRATOR.default,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        """`settings` are the integrator's."""
        self._variables = variables
        self._done: dict[Callable[[Voxels], Any], Any] = {}
        self.integrator = integrator
        self.settings = dict(settings or {})
        self.flags = np.zeros(next(iter(variables.values())).shape[-1], np.uint16)
        if "fit_flags" in variables:
            self.flags[:] = variables["fit_flags"]

    def __getitem__(self, name: str) -> Array:
        return np.ascontiguousarray(self._variables[name], np.float64)

    def shared(self, step: "Callable[[Voxels], Shared]") -> Shared:
        """`step(self)`, computed once however many maps ask for it."""
        if step not in self._done:
            self._done[step] = step(self)
        return cast("Shared", self._done[step])

    def flag(self, where: Array, flag: FitFlag) -> None:
        self.flags[where] |= np.uint16(flag)
