"""Cleaning the signal, and its noise level.

The denoisers are imported only when asked for, so that a plain fit does not wait for them.
"""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.dataset.grid import Grid, grid_of
from dkiscale.dataset.provenance import record, source_of
from dkiscale.denoisers.settings import SIGMA_METHODS, Settings
from dkiscale.io.images import read_image
from dkiscale.pipeline.source import Source

if TYPE_CHECKING:
    from dkiscale.ops.denoise_plan import Plan


@dataclass(frozen=True)
class Denoising:
    denoise: str | None = None
    sigma: str | float | None = None
    patch_size: str | int | None = None
    rank: int | None = None
    fwhm: float | None = None
    slice_axis: str | None = None

    def __post_init__(self) -> None:
        if self._is_asked_for():
            self.plan()
            self._sigma_number()

    def _is_asked_for(self) -> bool:
        return any(value is not None for value in vars(self).values())

    @property
    def needs_unmasked_voxels(self) -> bool:
        return self.denoise is not None or self.sigma in SIGMA_METHODS

    @property
    def extra_chunks(self) -> int:
        """What a worker holds beyond a plain fit's needs: neighbours, halos and copies."""
        return 0 if self.denoise is None else 9

    def plan(self) -> "Plan":
        from dkiscale.ops.denoise_plan import Plan, step_names

        kind = None if self.sigma is None else "given"
        settings = Settings(self.patch_size, self.rank, self.fwhm, self.slice_axis)
        sigma = str(self.sigma) if self.sigma in SIGMA_METHODS else kind
        return Plan(step_names(self.denoise), sigma, settings)

    def _sigma_number(self) -> float | None:
        try:
            level = float("" if self.sigma is None else self.sigma)
        except ValueError:
            return None
        if not 0 <= level < math.inf:
            raise InputError(f"--sigma {self.sigma}: give a finite number of 0 or more, or a map.")
        return level

    def _given_sigma(self, grid: Grid, scan: str) -> float | Array | None:
        from dkiscale.ops.noise_level import check_sigma_image

        if self.sigma is None or self.sigma in SIGMA_METHODS:
            return None
        if (level := self._sigma_number()) is not None:
            return level
        if not os.path.lexists(path := str(self.sigma)):
            raise InputError(
                f"--sigma {path}: no such file. Give a number, a NIfTI map, or one of: "
                f"{', '.join(SIGMA_METHODS)}."
            )
        image = read_image(Path(path), [], "--sigma", 1, on=(grid, scan))[0][..., 0]
        check_sigma_image(image, path)
        return image

    def check(self, source: Source) -> None:
        if self._is_asked_for():
            may_have_sigma = source.stored_chunk is not None  # `apply` will see if a store does.
            plan = self.plan().for_scan(source.attrs, source.name)
            plan.check(source.grid, source.scheme, may_have_sigma, source.name)
            self._given_sigma(source.grid, source.name)

    def apply(self, scan: xr.Dataset) -> xr.Dataset:
        if not self._is_asked_for():
            return scan
        from dkiscale.dataset.sampling import summaries_first
        from dkiscale.ops.denoise import run_plan
        from dkiscale.ops.noise_probe import probe_noise

        plan = self.plan()
        with summaries_first():
            result = run_plan(scan, plan, self._given_sigma(grid_of(scan), source_of(scan)))
        given = {} if self.sigma is None else {"sigma": self.sigma}
        return record(result, probe_noise(scan, plan), **given)
