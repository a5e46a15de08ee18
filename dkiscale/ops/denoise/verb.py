"""Cleaning the signal before the fit."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError, warn
from dkiscale.base.flags import FitFlag
from dkiscale.dataset.bridge import aligned_arrays
from dkiscale.dataset.grid import grid_of
from dkiscale.dataset.provenance import record, source_of
from dkiscale.dataset.variables import VARIABLES, scheme_of
from dkiscale.denoisers.settings import SIGMA_METHODS, Settings
from dkiscale.ops.denoise.chain import Plan, step_names
from dkiscale.ops.denoise.step import DENOISERS
from dkiscale.ops.fit_variables import without_fit
from dkiscale.ops.denoise.noise_level import estimate_sigma, given_sigma
from dkiscale.ops.prepare import prepare_scan
from dkiscale.ops.denoise.residuals import RESIDUALS, with_residuals
from dkiscale.ops.denoise.spikes import drop_spikes

_RAW = "dwi_before_denoising"


def _with_sigma(scan: xr.Dataset, plan: Plan, sigma: Any) -> xr.Dataset:
    if plan.sigma is None:
        return scan
    if plan.sigma == "given":
        return given_sigma(scan, sigma)
    scan = record(scan.drop_vars("sigma", errors="ignore"), sigma=plan.sigma)
    if plan.separate_mppca:
        measured = DENOISERS["mppca"].apply(scan, plan.settings)
        return scan.assign(sigma=measured["sigma"]).assign_attrs(measured.attrs)
    return scan if plan.sigma == "mppca" else estimate_sigma(scan, plan.sigma)


def _unfitted(stored: xr.Dataset) -> xr.Dataset:
    """A fit that was kept with the signal would seem to be that of the cleaned signal."""
    scan = without_fit(stored)
    if "fit_flags" not in stored:
        return scan
    flags = stored["fit_flags"]
    return scan.assign(fit_flags=flags.copy(data=flags.data & np.uint16(FitFlag.BACKGROUND)))


def run_plan(scan: xr.Dataset, plan: Plan, sigma: Any) -> xr.Dataset:
    """`sigma` is the value, if the plan's is "given"."""
    scan = prepare_scan(scan, "Denoising")
    if plan.steps and "estimator" in scan.attrs.get("options", {}):
        scan = _unfitted(scan)
    source = source_of(scan)
    plan = plan.for_scan(scan.attrs, source)
    plan.check(grid_of(scan), scheme_of(scan), "sigma" in scan, source)
    plan.check_history(scan.attrs, source)
    warnings: list[str] = []
    for doubt in plan.doubts(scan.attrs, source):
        warn(warnings, doubt)

    (signal,) = aligned_arrays(scan, ["dwi"]).values()
    signal = signal.astype(np.float64 if signal.dtype == np.float64 else np.float32)
    scan = record(scan.assign(dwi=VARIABLES["dwi"].wrap(signal)), warnings)
    if not plan.steps:
        measured = scan if plan.sigma in (None, "given") else drop_spikes(scan)
        return _with_sigma(measured, plan, sigma).assign(dwi=scan["dwi"].variable)
    scan = _with_sigma(drop_spikes(scan), plan, sigma)
    # The residual is there to be judged as noise, so it leaves out later corrections.
    denoisers = [DENOISERS[name] for name in plan.steps]
    last = max(range(len(denoisers)), key=lambda n: (denoisers[n].removes_noise, n))
    scan = scan.drop_vars(RESIDUALS, errors="ignore").assign({_RAW: scan["dwi"].variable})
    for number, denoiser in enumerate(denoisers):
        scan = denoiser.apply(scan, plan.settings)
        if number == last:
            scan = with_residuals(scan, _RAW)
    return record(scan, denoise=[*scan.attrs["options"].get("denoise", ()), *plan.steps])


def denoise(
    scan: xr.Dataset,
    method: str | Iterable[str] | None = "mppca",
    *,
    sigma: Any = None,
    patch_size: int | Sequence[int] | None = None,
    rank: int | None = None,
    fwhm: float | None = None,
    slice_axis: str | None = None,
) -> xr.Dataset:
    """Clean a scan's signal, lazily, with one method or several in turn.

    Args:
        scan: A Dataset with `dwi`, from `open_dwi`, `open_store` or `create_dataset`.
        method: Denoisers that `dkiscale list` shows, as a list or as "mppca,gibbs". With None
            the signal stays as it is, and only gains `sigma`.
        sigma: The noise level: a number, an array, "background", "baselines" or "mppca". By
            default the scan's own `sigma`, or else what an `mppca` step finds.
        patch_size: For `mppca` and `mppca-strided`, in voxels: one odd number or three. By
            default the smallest cube with a voxel for each volume.
        rank: For `ica` and `pca`, the components to keep. By default Mallows' Cp chooses.
        fwhm: For `gaussian`, the full width at half maximum in mm. By default 1.25 voxels.
        slice_axis: For `gibbs`, the axis that slices are stacked along: "i", "j" or "k". By
            default the sidecar's `SliceEncodingDirection`, or else "k".

    Returns:
        The scan with a new `dwi`, `denoise_residual` and `denoise_residual_by_volume`. `mppca`
        adds `sigma` and `noise_rank`; `ica` and `pca` add `component_variance` and
        `component_rank`.
    """
    kind = None if sigma is None else "given"
    if isinstance(sigma, str | os.PathLike):
        if sigma not in SIGMA_METHODS:
            raise InputError(
                f"There is no way to find the noise level called {sigma!r}. Choose from: "
                f"{', '.join(SIGMA_METHODS)}. For a map in a file, give its array."
            )
        kind = str(sigma)
    plan = Plan(step_names(method), kind, Settings(patch_size, rank, fwhm, slice_axis))
    if not plan.steps and kind is None:
        raise InputError(f"No denoiser was named. Choose from: {', '.join(DENOISERS)}.")
    return run_plan(scan, plan, sigma)
