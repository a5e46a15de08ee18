"""Cleaning the signal before the fit."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.flags import FitFlag
from dkiscale.dataset.bridge import aligned_arrays
from dkiscale.dataset.grid import grid_of
from dkiscale.dataset.provenance import record, source_of
from dkiscale.dataset.variables import VARIABLES, scheme_of
from dkiscale.ops.denoise.chain import Chain, removes_noise
from dkiscale.ops.denoise.noise_level import estimate_sigma, given_sigma
from dkiscale.ops.denoise.residuals import DENOISE_RESIDUALS, with_residuals
from dkiscale.ops.denoise.spikes import drop_spikes
from dkiscale.ops.denoise.step import apply_denoiser
from dkiscale.ops.fit_variables import without_fit
from dkiscale.ops.prepare import prepare_scan
from dkiscale.options.denoisers import DENOISERS, SIGMA_METHODS, denoising_options
from dkiscale.options.method import options_of
from dkiscale.options.option import Options, takes

_RAW = "dwi_before_denoising"


def _with_sigma(scan: xr.Dataset, chain: Chain, sigma: Any, now: bool) -> xr.Dataset:
    if chain.sigma is None:
        return scan
    if chain.sigma == "given":
        return given_sigma(scan, sigma)
    scan = record(scan.drop_vars("sigma", errors="ignore"), sigma=chain.sigma)
    if chain.separate_mppca:
        measured = apply_denoiser(scan, DENOISERS["mppca"], chain.options, now)
        return scan.assign(sigma=measured["sigma"]).assign_attrs(measured.attrs)
    return scan if chain.sigma == "mppca" else estimate_sigma(scan, chain.sigma, now)


def _unfitted(stored: xr.Dataset) -> xr.Dataset:
    """A fit that was kept with the signal would seem to be that of the cleaned signal."""
    scan = without_fit(stored)
    if "fit_flags" not in stored:
        return scan
    flags = stored["fit_flags"]
    return scan.assign(fit_flags=flags.copy(data=flags.data & np.uint16(FitFlag.BACKGROUND)))


def run_chain(scan: xr.Dataset, chain: Chain, sigma: Any, now: bool) -> xr.Dataset:
    """`sigma` is the value, if the chain's is "given". First passes are made `now`, or lazily."""
    scan = prepare_scan(scan, "Denoising")
    if chain.steps and "estimator" in scan.attrs.get("options", {}):
        scan = _unfitted(scan)
    source = source_of(scan)
    chain.check(grid_of(scan), scheme_of(scan), scan.attrs, "sigma" in scan, source)
    options = chain.options_for(scan.attrs, source)
    (signal,) = aligned_arrays(scan, ["dwi"]).values()
    signal = signal.astype(np.float64 if signal.dtype == np.float64 else np.float32)
    scan = record(scan.assign(dwi=VARIABLES["dwi"].wrap(signal)), chain.doubts(scan.attrs, source))
    if not chain.steps:
        measured = scan if chain.sigma in (None, "given") else drop_spikes(scan, now)
        return _with_sigma(measured, chain, sigma, now).assign(dwi=scan["dwi"].variable)
    scan = _with_sigma(drop_spikes(scan, now), chain, sigma, now)
    # The residual is there to be judged as noise, so it leaves out later corrections.
    last = max(range(len(chain.steps)), key=lambda n: (removes_noise(chain.steps[n]), n))
    scan = scan.drop_vars(DENOISE_RESIDUALS, errors="ignore").assign({_RAW: scan["dwi"].variable})
    for number, name in enumerate(chain.steps):
        scan = apply_denoiser(scan, DENOISERS[name], options, now)
        if number == last:
            scan = with_residuals(scan, _RAW)
    corrected: dict[str, Any] = {"rician_corrected": True} if "rician" in chain.steps else {}
    return record(
        scan, denoise=[*scan.attrs["options"].get("denoise", ()), *chain.steps], **corrected
    )


@takes(*options_of(DENOISERS.values()))
def denoise(
    scan: xr.Dataset,
    method: str | Iterable[str] | None = "mppca",
    *,
    sigma: Any = None,
    **options: Any,
) -> xr.Dataset:
    """Clean a scan's signal, lazily, with one method or several in turn.

    Args:
        scan: A Dataset with `dwi`, from `open_dwi`, `open_store` or `create_dataset`.
        method: Denoisers that `dkiscale list` shows, as a list or as "mppca,gibbs". With None
            the signal stays as it is, and only gains `sigma`.
        sigma: The noise level: a number, an array, "background", "baselines" or "mppca". By
            default the scan's own `sigma`, or else what an `mppca` step finds.

    Returns:
        The scan with a new `dwi`, `denoise_residual` and `denoise_residual_by_volume`. `mppca`
        adds `sigma` and `noise_rank`; `ica` and `pca` add `component_variance` and
        `component_rank`.
    """
    named = isinstance(sigma, str | os.PathLike)
    if named and sigma not in SIGMA_METHODS:
        cause = f"There is no way to find the noise level called {sigma!r}."
        remedy = f"Choose from: {', '.join(SIGMA_METHODS)}. For a map in a file, give its array."
        raise InputError("bad-argument", "", cause, remedy)
    given = Options(denoising_options(), {**options, "denoise": method})
    chain = Chain.of(given.replace(sigma=sigma if named or sigma is None else "given"))
    if not (chain.steps or chain.sigma):
        remedy = f"Choose from: {', '.join(DENOISERS)}."
        raise InputError("bad-argument", "", "No denoiser was named.", remedy)
    return run_chain(scan, chain, sigma, now=False)
