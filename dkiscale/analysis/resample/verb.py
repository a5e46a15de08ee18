"""Moving a scan's scalar maps onto a template's grid."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from dkiscale.analysis.resample.direction import check_direction
from dkiscale.analysis.resample.transforms import (
    path_of,
    read_transforms,
    split_inverse,
    transform_files,
)
from dkiscale.analysis.roi.statistics import scalar_maps
from dkiscale.base.errors import Findings, InputError
from dkiscale.base.progress import advance
from dkiscale.base.types import Array, PathLike
from dkiscale.dataset.bridge import take_image
from dkiscale.dataset.grid import SPACE, Grid, grid_of
from dkiscale.dataset.provenance import record, source_of
from dkiscale.io.files.paths import as_given
from dkiscale.io.files.storage import StorageOptions, with_storage_options
from dkiscale.io.nifti.header import open_image
from dkiscale.math.interpolation import Step, carried, linear, nearest, voxel_indices
from dkiscale.ops.prepare import prepare
from dkiscale.options.cohort import INTERPOLATION

# A chunk of the result is whole slices, with about this many voxels.
SLAB_VOXELS = 2**19
# Points are carried this many at a time, so that they stay in the processor's cache.
_BATCH_VOXELS = 2**15


class _Slab(NamedTuple):
    """The template's voxels that land in the scan's mask, and the places where they land."""

    inside: Array
    places: Array


def _parts(slices: range, area: int, voxels: int) -> list[range]:
    depth = math.ceil(len(slices) / math.ceil(len(slices) * area / voxels))
    return [slices[first : first + depth] for first in range(0, len(slices), depth)]


def _trace(template: Grid, steps: list[Step], mask: Array) -> tuple[Array, list[_Slab]]:
    """The mask on the template, and each chunk's part of it."""
    whole, slabs = np.empty(template.shape, bool, "F"), []
    area = template.shape[0] * template.shape[1]
    for slices in _parts(range(template.shape[2]), area, SLAB_VOXELS):
        places = []
        for batch in _parts(slices, area, _BATCH_VOXELS):
            points = carried(voxel_indices(template.shape, batch), steps)
            landed = nearest(mask, points)
            whole.T[batch.start : batch.stop].reshape(-1)[:] = landed
            places.append(points.compress(landed, axis=0))
        slabs.append(_Slab(whole[..., slices.start : slices.stop], np.concatenate(places)))
        advance()
    return whole, slabs


def _masked(images: dict[str, Array], mask: Array) -> dict[str, Array]:
    return {
        name: np.asfortranarray(np.where(mask, image, np.nan) if image.dtype.kind == "f" else image)
        for name, image in images.items()
    }


def _move(images: dict[str, Array], slab: _Slab, interpolation: str) -> Array:
    """A box with a chunk of every map. Were each map a task, Dask would finish them one by one,
    and hold them all until the last let it write.
    """
    moved = {}
    for name, image in images.items():
        smooth = image.dtype.kind == "f"
        moved[name] = np.full(slab.inside.shape, np.nan if smooth else 0, image.dtype, "F")
        sample = linear if smooth and interpolation == "linear" else nearest
        moved[name].T[slab.inside.T] = sample(image, slab.places)
    return np.full((1, 1, 1), moved, object)


def _moved(
    maps: xr.Dataset, mask: Array, slabs: list[_Slab], interpolation: str
) -> dict[str, xr.Variable]:
    # Dask would search a tuple, and hash its arrays.
    shared = partial(dask.delayed, traverse=False)
    whole = dask.delayed(_masked)({name: image.data for name, image in maps.items()}, shared(mask))
    tasks = (dask.delayed(_move)(whole, shared(slab), interpolation) for slab in slabs)
    boxes = da.concatenate([da.from_delayed(task, (1, 1, 1), object) for task in tasks], axis=2)
    rows, columns, _ = slabs[0].inside.shape
    chunks = (rows,), (columns,), tuple(slab.inside.shape[2] for slab in slabs)
    return {
        str(name): xr.Variable(SPACE, take_image(boxes, str(name), chunks, (), v.dtype), v.attrs)
        for name, v in maps.items()
    }


@with_storage_options
def resample(
    maps: xr.Dataset,
    template: PathLike,
    transforms: PathLike | Sequence[PathLike] | None = None,
    *,
    names: str | Iterable[str] | None = None,
    interpolation: str = INTERPOLATION.default,
    storage_options: StorageOptions = None,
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
    files, place = transform_files(transforms), as_given(path_of(template, "Templates"))
    space = maps.attrs.get("options", {}).get("template", source_of(maps))
    check_direction(list(map(split_inverse, files)), space, str(place))
    findings = Findings()
    target, chain = open_image(place, findings), read_transforms(files)
    chain.check_unit(target)
    grid, mask = target.grid, np.asfortranarray(maps["mask"].transpose(*SPACE).values)
    inside, slabs = _trace(grid, chain.between(grid, grid_of(maps), place), mask)
    if not inside.any():
        raise InputError(
            "no-overlap",
            place,
            f"no voxel of it lands in the mask of {source_of(maps)}.",
            "Give the transforms that take this scan to this template, the one nearest the "
            "template first.",
        )

    images = {"mask": xr.Variable(SPACE, inside, maps["mask"].attrs)}
    images |= _moved(maps[chosen].transpose(*SPACE), mask, slabs, interpolation)
    return record(
        xr.Dataset(images, grid.coordinates(), maps.attrs),
        findings,
        template=str(place.absolute()),
        transforms=files,
        interpolation=interpolation,
    )
