"""Rows of slices through a scan's maps."""

import math
from dataclasses import dataclass

import numpy as np

from dkiscale.base.types import Array
from dkiscale.io.store.stored import StoredScan
from dkiscale.math.tensors import D_INDEX
from dkiscale.report.pictures import GREY, Ramp, colour_picture, scalar_picture
from dkiscale.report.prediction import computed, lazy
from dkiscale.report.scales import Scale
from dkiscale.report.views import PLANES, Slicer, View

# A pixel takes at most a byte of PNG, or 4/3 of one in the page, which is to stay under 2 MB.
_PAGE_PIXELS = 850_000
_SLICE_COUNTS = (6, 4, 2)
_LEAST_DEPTH = 5  # Across a slab thinner than this there is nothing to see.


@dataclass(frozen=True)
class Mosaic:
    name: str
    description: str
    pictures: list[tuple[View, str]]
    scale: Scale | None = None
    ramp: Ramp = GREY


def choose_views(scan: StoredScan, rows: int) -> list[View]:
    """As many views, as finely, as a page with this many rows of them has room for."""
    slicer = Slicer(scan.grid, scan.tissue)
    main = slicer.main_plane()
    others = [p for p in PLANES[::-1] if p != main and slicer.depth(main) >= _LEAST_DEPTH]
    for step in range(1, max(scan.shape) + 1):
        for count in _SLICE_COUNTS:
            views = slicer.spread(main, count, step)
            views += [view for plane in others for view in slicer.spread(plane, 1, step)]
            if rows * sum(math.prod(view.cut(scan.mask).shape) for view in views) <= _PAGE_PIXELS:
                return views
    return views


def scalar_mosaic(
    scan: StoredScan, name: str, image: Array, scale: Scale, ramp: Ramp, views: list[View]
) -> Mosaic:
    limits = scale.low / scale.factor, scale.high / scale.factor
    pictures = [
        (view, scalar_picture(view.cut(image), view.cut(scan.tissue), *limits, ramp))
        for view in views
    ]
    description = str(scan.arrays[name].attrs.get("long_name", ""))
    return Mosaic(name.replace("_", "-"), description, pictures, scale, ramp)


def _direction_colours(tensors: Array, inside: Array) -> Array:
    """FA times the size of each component of the first eigenvector."""
    usable = inside & np.isfinite(tensors).all(axis=-1) & tensors.any(axis=-1)
    values, vectors = np.linalg.eigh(tensors[usable][:, D_INDEX].astype(float))
    fa = np.sqrt(1.5 * values.var(axis=1) / (values**2).mean(axis=1))
    colours = np.zeros((*inside.shape, 3))
    colours[usable] = abs(vectors[..., -1]) * fa[:, None]
    return colours


def direction_mosaic(scan: StoredScan, views: list[View]) -> Mosaic:
    """Colour FA, in which swapped gradient axes show at a glance."""
    tensors = lazy(scan, "diffusion_tensor")
    pictures = [
        (view, colour_picture(_direction_colours(view.orient(cut), view.cut(scan.tissue))))
        for view, cut in zip(views, computed([tensors[v.selection] for v in views]), strict=True)
    ]
    description = "FA by direction: red is left-right, green front-back, and blue up-down"
    return Mosaic("color-fa", description, pictures)
