"""Moving a scan's scalar maps onto a template's grid."""

import os
from collections.abc import Callable, Iterable, Sequence

import dask
import dask.array as da
import numpy as np
import xarray as xr

from dkiscale.analysis.interpolation import linear_where_known, nearest, voxel_indices
from dkiscale.analysis.resample.direction import check_direction
from dkiscale.analysis.resample.transforms import PointMap, read_transforms, split_inverse
from dkiscale.analysis.roi.statistics import scalar_maps
from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array, PathLike
from dkiscale.dataset.grid import SPACE, Grid, grid_of
from dkiscale.dataset.provenance import record, source_of
from dkiscale.io.files.paths import on_disk
from dkiscale.io.nifti.header import open_image
from dkiscale.ops.prepare import prepare
from dkiscale.options.cohort import INTERPOLATION

INTERPOLATIONS = {"linear": linear_where_known, "nearest": nearest}
_SLAB_VOXELS = 2**19
# Voxels that differ in size by more than this differ in their unit.
_MOST_ZOOM = 100


def _sources(template: Grid, steps: Sequence[PointMap], mask: Array) -> tuple[Array, Array]:
    """The template's voxels that land in the scan's mask, and the places where they land."""
    inside, places = [], []
    depth = max(1, _SLAB_VOXELS // (template.shape[1] * template.shape[2]))
    for first in range(0, template.shape[0], depth):
        slab = (min(depth, template.shape[0] - first), *template.shape[1:])
        points = voxel_indices(slab) + np.array([first, 0, 0])
        for step in steps:
            points = step(points)
        inside.append(nearest(mask, points))
        places.append(points[inside[-1]])
    return np.concatenate(inside).reshape(template.shape), np.concatenate(places)


def _move(
    image: Array, mask: Array, sources: tuple[Array, Array], sample: Callable[..., Array]
) -> Array:
    inside, places = sources
    fill = np.nan if image.dtype.kind == "f" else 0
    moved = np.full(inside.shape, fill, image.dtype)
    moved[inside] = sample(np.where(mask, image, fill) if fill else image, places)
    return moved


def _check_zoom(template: Grid, steps: Sequence[PointMap], file: PathLike, scan: Grid) -> None:
    corners = np.array([[0.0, 0, 0], template.shape])
    for step in steps:
        corners = step(corners)
    zoom = np.linalg.norm(corners[1] - corners[0]) / np.linalg.norm(template.shape)
    if not 1 / _MOST_ZOOM < zoom < _MOST_ZOOM:
        raise InputError(
            "unclear-length-unit",
            file,
            f"each of its voxels spans {zoom:.3g} of the scan's, so their lengths cannot be in "
            f"one unit.\n  template: {template}\n  scan: {scan}\n",
            "Correct the unit in the header that is wrong. If it is the scan's, fit it again.",
        )


def resample(
    maps: xr.Dataset,
    template: PathLike,
    transforms: PathLike | Sequence[PathLike] | None = None,
    *,
    names: str | Iterable[str] | None = None,
    interpolation: str = INTERPOLATION.default,
) -> xr.Dataset:
    """Resample scalar maps to a template, through transforms from an earlier registration.

    The transforms and the mask are read now; the maps stay lazy. Only voxels that have a value
    are interpolated between. Masks, counts and flags always take the nearest voxel's value.

    Args:
        maps: A Dataset from `derive_maps` or `open_store`.
        template: A NIfTI image whose grid the result will have.
        transforms: Files from ANTs or from FSL that take the scan to the template, in the order
            of antsApplyTransforms' -t: the one nearest the template first. "[FILE,1]" inverts an
            affine. With none, the scan must be in the template's space already.
        names: The maps to resample. By default the scalar maps that were derived.
        interpolation: "linear" or "nearest".

    Returns:
        A Dataset with those maps, `mask` and `fit_flags`, on the template's grid.
    """
    interpolation = INTERPOLATION.read(interpolation)
    maps = prepare(maps, [], "Resampling", "Give the result of `derive_maps` or `open_store`.")
    chosen = scalar_maps(maps, names, source_of(maps)) + ["fit_flags"] * ("fit_flags" in maps)
    given = () if transforms is None else transforms
    files = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for file in (template, *files):
        if not isinstance(file, str | os.PathLike):
            raise InputError(
                "bad-argument",
                "",
                "The template and the transforms are read from files, not from a "
                f"{type(file).__name__}.",
                "Give their paths.",
            )
    template = on_disk(template)
    space = maps.attrs.get("options", {}).get("template", source_of(maps))
    check_direction(list(map(split_inverse, files)), space, str(template))
    findings = Findings()
    target = open_image(template, findings)
    grid, steps = target.grid, read_transforms(files, target, grid_of(maps))
    _check_zoom(grid, steps, template, grid_of(maps))
    mask = maps["mask"].transpose(*SPACE).values
    inside, places = _sources(grid, steps, mask)
    if not inside.any():
        raise InputError(
            "no-overlap",
            template,
            f"no voxel of it lands in the mask of {source_of(maps)}.",
            "Give the transforms that take this scan to this template, the one nearest the "
            "template first.",
        )

    shared = [dask.delayed(value, traverse=False) for value in (mask, (inside, places))]
    images = {"mask": xr.Variable(SPACE, inside, maps["mask"].attrs)}
    for name in chosen:
        image = maps[name].transpose(*SPACE)
        smooth = image.dtype.kind == "f" and name != "fit_flags"
        sample = INTERPOLATIONS[interpolation if smooth else "nearest"]
        moved = dask.delayed(_move)(image.data, *shared, sample)
        images[name] = xr.Variable(
            SPACE, da.from_delayed(moved, grid.shape, image.dtype), image.attrs
        )
    return record(
        xr.Dataset(images, grid.coordinates(), maps.attrs),
        findings,
        template=str(template.absolute()),
        transforms=list(map(str, files)),
        interpolation=interpolation,
    )
