"""Functions of direction as surfaces, with the measured values beside them (Kuder's figures)."""

from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.colors import LightSource, to_rgb
from matplotlib.figure import Figure

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.dataset.variables import scheme_of
from dkiscale.maps.registry import BOTH_TENSORS, QUANTITIES
from dkiscale.ops.along import along
from dkiscale.options.parsers import words_of
from dkiscale.plot.signal_figure import MEASURED, measured_signal
from dkiscale.plot.voxel import caption, one_voxel
from dkiscale.report.scales import DIFFUSIVITY

_TITLES = {"diffusivity": f"D ({DIFFUSIVITY.units})", "kurtosis": "K", "pk": "pK", "odf": "ODF"}
_POSITIVE, _NEGATIVE = "#f2a3b3", "#8fd0c0"

Measured = dict[str, tuple[Array, Array]]  # by quantity: (n, 3) directions, and n values


def _mesh(rings: int = 49) -> Array:
    polar, azimuth = np.meshgrid(
        np.linspace(0, np.pi, rings), np.linspace(0, 2 * np.pi, 2 * rings - 1)
    )
    ring = np.sin(polar)
    return np.stack([ring * np.cos(azimuth), ring * np.sin(azimuth), np.cos(polar)], axis=-1)


def _from_directional_fit(fit: xr.Dataset) -> Measured:
    directions = np.stack([fit[f"fitted_n{axis}"].values for axis in "xyz"], axis=1)
    names = ("diffusivity", "kurtosis")
    return {name: (directions, fit[f"directional_{name}"].values.ravel()) for name in names}


def _from_samples(scan: xr.Dataset, fit: xr.Dataset, voxel: Sequence[int]) -> Measured:
    """The model solved at each sample: for D on the lowest shell, and for K on the highest."""
    signal, scheme = measured_signal(scan, fit, voxel), scheme_of(scan)
    usable = ~scheme.baselines & scheme.directions.any(axis=1) & (signal > 0)
    if not usable.any():
        return {}
    b, directions, shells = scheme.bvals[usable], scheme.directions[usable], scheme.shells[usable]
    model = along(fit, directions).compute()
    d, k = (model[name].values.ravel() for name in ("diffusivity", "kurtosis"))
    decay = np.log(fit["s0"].item() / signal[usable])
    low, high = shells == shells.min(), shells == shells.max()
    return {
        "diffusivity": (directions[low], (decay / b + b * d * d * k / 6)[low]),
        "kurtosis": (directions[high], (6 * (b * d - decay) / (b * d) ** 2)[high]),
    }


def _draw_surface(axes: Any, mesh: Array, values: Array, opacity: float) -> None:
    x, y, z = np.moveaxis(abs(values)[..., None] * mesh, -1, 0)
    colours = np.where(values[..., None] >= 0, to_rgb(_POSITIVE), to_rgb(_NEGATIVE))
    axes.plot_surface(
        x,
        y,
        z,
        facecolors=colours,
        rstride=1,
        cstride=1,
        linewidth=0,
        alpha=opacity,
        lightsource=LightSource(120, 40),
        antialiased=opacity < 1,
    )


def _draw_measured(axes: Any, directions: Array, values: Array) -> None:
    for side in (values >= 0, values < 0):
        points = (abs(values)[:, None] * directions)[side & np.isfinite(values)]
        if len(points):
            negative = bool(values[side][0] < 0)
            axes.scatter(
                *np.vstack([points, -points]).T,
                s=13,
                marker="v" if negative else "^",
                color="#0b6b55" if negative else MEASURED,
                label="measured, negative" if negative else "measured",
            )


def glyphs(
    tensors: xr.Dataset,
    voxel: Sequence[int],
    quantities: str | Iterable[str] = ("diffusivity", "kurtosis", "pk", "odf"),
    *,
    scan: xr.Dataset | None = None,
) -> Figure:
    """Draw functions of direction in one voxel as 3-D surfaces, in world axes.

    A surface's distance from the centre is the size of the value: rose where that is positive,
    and green where it is negative. Measured values of D and K are drawn as triangles. They are
    the per-direction fits if a directional estimator made `tensors`, or else come from `scan`.

    Args:
        tensors: A Dataset from `fit`, `open_store` or `open_tensors`.
        voxel: Its (i, j, k).
        quantities: Any of "diffusivity", "kurtosis", "pk" and "odf".
        scan: The Dataset that was fitted. Each sample of its lowest shell gives a measured D,
            taking the fitted kurtosis as known; and each of its highest a K, taking D as known.
    """
    names = list(dict.fromkeys(words_of(quantities, QUANTITIES.kind)))
    if not names:
        remedy = f"Choose from: {', '.join(QUANTITIES)}."
        raise InputError("bad-argument", "", "No quantity was named.", remedy)
    needs = [need for name in names for need in QUANTITIES[name].needs]
    needs += [*BOTH_TENSORS, "s0"] * (scan is not None)
    fit = one_voxel(tensors, voxel, needs, "Give the result of `fit`.")
    mesh = _mesh()
    surfaces = along(fit, mesh.reshape(-1, 3), names).drop_vars(["mask", "fit_flags"]).compute()
    measured: Measured = {}
    if "directional_kurtosis" in fit:
        measured = _from_directional_fit(fit)
    elif scan is not None:
        measured = _from_samples(scan, fit, voxel)

    figure = plt.figure(figsize=(3.6 * len(surfaces), 3.9), layout="constrained")
    figure.suptitle(caption(voxel))
    for place, name in enumerate(map(str, surfaces), 1):
        axes: Any = figure.add_subplot(1, len(surfaces), place, projection="3d")
        factor = DIFFUSIVITY.factor if name == "diffusivity" else 1
        values = factor * surfaces[name].values.reshape(mesh.shape[:2])
        sizes = abs(values).ravel()
        if np.isfinite(values).any():
            _draw_surface(axes, mesh, values, 0.55 if name in measured else 1)
        if name in measured:
            directions, found = measured[name]
            _draw_measured(axes, directions, factor * found)
            sizes = np.append(sizes, abs(factor * found))
        reach = sizes[np.isfinite(sizes)].max(initial=0) or 1.0
        axes.set(**{f"{axis}lim": (-reach, reach) for axis in "xyz"}, title=_TITLES.get(name, name))
        axes.set(xlabel="x (R)", ylabel="y (A)", zlabel="z (S)")
        axes.set_box_aspect((1, 1, 1), zoom=0.86)
        axes.locator_params(nbins=4)
        axes.tick_params(labelsize=8, pad=0)
    return figure
