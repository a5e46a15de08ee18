"""Slices through maps."""

from collections.abc import Iterable, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.dataset.grid import SPACE, grid_of
from dkiscale.dataset.variables import variable_for
from dkiscale.maps.registry import MAPS
from dkiscale.ops.prepare import prepare
from dkiscale.options.parsers import check_choice, check_number, words_of
from dkiscale.report.pictures import MISSING
from dkiscale.report.scales import scale_for
from dkiscale.report.views import PLANES, Slicer, View

_USUAL = ("md", "fa", "mk", "ak", "rk", "msd", "msk")
_INCHES = 1.9


def _chosen(maps: xr.Dataset, names: str | Iterable[str] | None) -> list[str]:
    drawable = [str(name) for name in maps if set(maps[name].dims) in ({*SPACE}, {*SPACE, "axis"})]
    if names is None:
        names = [name for name in _USUAL if name in drawable] or sorted({*drawable} - {"mask"})
    words = words_of(names, "map")
    chosen = [variable_for(word, drawable) for word in words]
    if not chosen:
        raise InputError(
            "missing-map", "", "There is no map to draw.", "Give the result of `derive_maps`."
        )
    for name in chosen:
        check_choice("map in this Dataset called", name, drawable)
    return chosen


def _ranges(limits: Mapping[str, Any] | None, maps: xr.Dataset) -> dict[str, Array]:
    """`limits`, by variable."""
    if not isinstance(limits, Mapping | None):
        raise InputError(
            "bad-argument",
            "",
            f"`limits` is {limits}.",
            'Give them by map, as in {"mk": (0, 2)}.',
        )
    ranges = {}
    for word, given in (limits or {}).items():
        name = variable_for(word, maps)
        if name not in maps and name not in {entry.variable for entry in MAPS.with_errors()}:
            check_choice("map for `limits` called", word, list(map(str, maps)))
        try:
            ends = np.asarray(given, float)
        except (TypeError, ValueError):
            ends = np.empty(0)
        if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
            raise InputError(
                "bad-argument",
                "",
                f"The limits of {word} are {given}.",
                "Give two numbers, the lower first.",
            )
        ranges[name] = ends
    return ranges


def _frame(axes: Axes, view: View, lettered: bool) -> None:
    axes.set(xticks=[], yticks=[], facecolor="black")
    if lettered:
        for letter, place in zip(
            view.edges, [(0.05, 0.93), (0.95, 0.93), (0.5, 0.93)], strict=True
        ):
            axes.text(*place, letter, transform=axes.transAxes, color="gold", size=8, ha="center")


def slices(
    maps: xr.Dataset | xr.DataArray,
    names: str | Iterable[str] | None = None,
    *,
    plane: str | None = None,
    count: int = 5,
    limits: Mapping[str, tuple[float, float]] | None = None,
    cmap: str = "gray",
) -> Figure:
    """Draw a row of slices for each map, with the subject's left on the left.

    Slices are spread evenly through the mask; to choose one, select it first, as in
    `maps.sel(k=30)`. A voxel of the mask with no value is magenta.

    Args:
        maps: A Dataset from `derive_maps` or `open_store`, or one image made from such.
        names: The maps to draw. By default md, fa, mk, ak and rk.
        plane: "axial", "coronal" or "sagittal". By default axial, or a thin slab's own plane.
        count: How many slices.
        limits: The range of any map, in the Dataset's units. By default the report's fixed ones.
        cmap: A matplotlib colour map.
    """
    if isinstance(maps, xr.DataArray):
        if others := [str(dim) for dim in maps.dims if dim not in (*SPACE, "axis")]:
            raise InputError(
                "bad-argument",
                "",
                f"This image has the dimension `{others[0]}` besides i, j and k.",
                f"Choose one with `isel({others[0]}=0)`, or average over it.",
            )
        name = "image" if maps.name in (None, "mask") else maps.name
        maps = maps.to_dataset(name=name).assign(mask=maps.notnull())
        maps["mask"] = maps["mask"].any([dim for dim in maps.dims if dim not in SPACE])
    check_number("number of slices", count, 1, whole=True)
    maps = prepare(maps, [], "Drawing slices", "Give the result of `derive_maps`.")
    chosen, ranges = _chosen(maps, names), _ranges(limits, maps)
    maps = maps[[*chosen, "mask"]].transpose(*SPACE, ...).compute()
    mask = maps["mask"].values
    slicer = Slicer(grid_of(maps), mask)
    check_choice("plane", plane := plane or slicer.main_plane(), PLANES)
    views = slicer.spread(plane, count)

    width, height = _INCHES * np.divide(views[0].millimetres, max(views[0].millimetres))
    size = (len(views) * max(width, 1) + 1.1, len(chosen) * max(height, 0.8) + 0.35)
    figure, rows = plt.subplots(
        len(chosen), len(views), figsize=size, squeeze=False, layout="compressed"
    )
    colours = plt.get_cmap(cmap).with_extremes(bad=MISSING)
    for name, row in zip(chosen, rows, strict=True):
        image, shown = maps[name].values.astype(float), name.replace("_", "-")
        scale = scale_for(name, image[mask])
        low, high = ranges[name] * scale.factor if name in ranges else (scale.low, scale.high)
        for view, axes in zip(views, row, strict=True):
            cut, inside = scale.factor * view.cut(image), view.cut(mask)
            extent = (0, view.millimetres[0], 0, view.millimetres[1])
            style = {"extent": extent, "interpolation": "none"}
            if image.ndim == 4:
                axes.imshow(np.nan_to_num(abs(cut)).clip(0, 1), **style)
            else:
                drawn = axes.imshow(cut, cmap=colours, vmin=low, vmax=high, **style)
            axes.imshow(np.where(inside[..., None], 0.0, [0, 0, 0, 1.0]), **style)
            _frame(axes, view, axes is rows[0, 0])
        row[0].set_ylabel(shown)
        if image.ndim == 3:
            figure.colorbar(drawn, ax=list(row), label=scale.units, pad=0.01, aspect=14)
    for view, axes in zip(views, rows[0], strict=True):
        axes.set_title(view.caption, size=9)
    return figure
