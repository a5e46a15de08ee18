"""A voxel's signal beside its fit."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.dataset.grid import grid_of
from dkiscale.dataset.variables import scheme_of
from dkiscale.io.store.stored import volume_numbers
from dkiscale.math.tensors import D_INDEX
from dkiscale.ops.predict import predict
from dkiscale.plot.voxel import caption, one_voxel

_FIT = ["s0", "diffusion_tensor"]
MEASURED, FITTED = "#1f5fbf", "#d9536f"


def measured_signal(scan: xr.Dataset, tensors: xr.Dataset, voxel: Sequence[int]) -> Array:
    """`tensors` is that of `one_voxel`, which must be the same place in the world."""
    chosen = one_voxel(scan, voxel, ["dwi"], "Give the scan that was fitted, from `open_dwi`.")
    if not grid_of(chosen).matches(grid_of(tensors)):
        raise InputError(
            "grid-mismatch",
            "",
            "The scan and the fit are on different grids.",
            "Give the scan that was fitted.",
        )
    return chosen["dwi"].values.ravel().astype(float)


def _predicted(fit: xr.Dataset, bvals: Array, directions: Array) -> Array:
    return predict(fit, bvals, directions)["dwi"].values.ravel()


def signal(scan: xr.Dataset, tensors: xr.Dataset, voxel: Sequence[int]) -> Figure:
    """Draw one voxel's signal and its fit: against b, and volume by volume with the residuals.

    Args:
        scan: The Dataset that was fitted, with `dwi`.
        tensors: Its fit, from `fit` or `open_store`.
        voxel: Its (i, j, k).
    """
    needs = _FIT + ["kurtosis_tensor"] * ("kurtosis_tensor" in tensors)
    fit = one_voxel(tensors, voxel, needs, "Give the result of `fit`.")
    measured, scheme = measured_signal(scan, fit, voxel), scheme_of(scan)
    fitted = _predicted(fit, scheme.bvals, scheme.directions)
    axes = np.linalg.eigh(fit["diffusion_tensor"].values.ravel()[D_INDEX])[1].T

    figure = plt.figure(figsize=(11, 4.2), layout="constrained")
    places = figure.add_gridspec(2, 2, height_ratios=[3, 1], width_ratios=[2, 3])
    decay, above = figure.add_subplot(places[:, 0]), figure.add_subplot(places[0, 1])
    below = figure.add_subplot(places[1, 1], sharex=above)
    figure.suptitle(caption(voxel))

    angles = np.degrees(np.arccos(abs(scheme.directions @ axes[-1]).clip(0, 1)))
    weighted = ~scheme.baselines
    decay.scatter(scheme.bvals[~weighted], measured[~weighted], 14, "grey")
    dots = decay.scatter(
        scheme.bvals[weighted], measured[weighted], 14, angles[weighted], vmin=0, vmax=90
    )
    bvals = np.linspace(0, scheme.bvals.max(), 60)
    for axis, style, label in ((axes[-1], "-", "along e₁"), (axes[0], "--", "along e₃")):
        curve = _predicted(fit, bvals, np.tile(axis, (len(bvals), 1)))
        decay.plot(bvals, curve, style, color=FITTED, label=f"fit {label}")
    decay.set(xlabel="b (s/mm²)", ylabel="signal", yscale="log")
    decay.legend(frameon=False)
    figure.colorbar(dots, ax=decay, label="degrees from e₁")

    numbers = volume_numbers(scan.attrs, len(measured))
    above.plot(numbers, fitted, color=FITTED, linewidth=0.9, label="fitted")
    above.plot(numbers, measured, ".", color=MEASURED, label="measured")
    above.set(ylabel="signal")
    above.tick_params(labelbottom=False)
    above.legend(frameon=False)
    below.axhline(0, color="grey", linewidth=0.6)
    below.plot(numbers, measured - fitted, ".", color=MEASURED, label="residual")
    below.set(xlabel="volume", ylabel="residual")
    return figure
