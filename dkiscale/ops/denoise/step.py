"""Each denoiser as a lazy step on a Dataset, declared once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.registry import Registry
from dkiscale.base.types import Array
from dkiscale.dataset.bridge import aligned_arrays, map_images
from dkiscale.dataset.grid import SPACE, Grid, grid_of
from dkiscale.dataset.halos import within
from dkiscale.dataset.provenance import record, source_of
from dkiscale.dataset.first_pass import read_summary, summarise
from dkiscale.dataset.variables import VARIABLES, scheme_of
from dkiscale.denoisers import gaussian, gibbs, mppca, rician, subspace
from dkiscale.denoisers.gaps import fill_gaps, restore_gaps
from dkiscale.denoisers.settings import Settings

Blocks = dict[str, Array]
Region = tuple[range, ...]
_DWI = [VARIABLES["dwi"]]
_LEAST_VOLUMES = 6


@dataclass(frozen=True)
class Denoiser:
    """`check(grid, volumes, settings, file name)` refuses a scan before its signal is read."""

    name: str
    description: str
    citation: str
    apply: Callable[[xr.Dataset, Settings], xr.Dataset]
    check: Callable[[Grid, int, Settings, str], None] = lambda *_: None
    option: str | None = None  # the field of Settings that it reads
    removes_noise: bool = True


def _take(block: Array, voxels: Array) -> Array:
    return np.take(block.reshape(-1, math.prod(block.shape[-3:])), voxels, axis=1)


def _put(block: Array, voxels: Array, values: Array) -> Array:
    """A copy of a (volume, k, j, i) block, with new (volume, voxel) values."""
    out = np.array(block, order="C")
    for volume, row in zip(out.reshape(len(out), -1), values, strict=True):
        volume[voxels] = row
    return out


def _check_volumes(volumes: int, name: str, source: str) -> None:
    if volumes < _LEAST_VOLUMES:
        raise InputError(
            f"{source}: has {volumes} volumes, but {name} needs {_LEAST_VOLUMES} or more to tell "
            "signal from noise. Give the whole series."
        )


def _check_mppca(grid: Grid, volumes: int, settings: Settings, source: str) -> None:
    _check_volumes(volumes, "mppca", source)
    settings.patch(grid.shape, volumes, source)


def _mppca_block(
    blocks: Blocks, region: Region, axes: tuple[mppca.PatchAxis, ...], shells: Array
) -> Blocks:
    centre = (slice(None), *(within(r, a.reach(r)) for r, a in zip(region, axes, strict=True)))
    original, signal = blocks["dwi"][centre], fill_gaps(blocks["dwi"], shells)
    mask = blocks["mask"] & signal[centre].any(axis=0)
    values, sigmas, ranks = mppca.denoise_block(np.ascontiguousarray(signal), mask, region, axes)
    sigma, rank = np.full(mask.shape, np.nan), np.zeros(mask.shape)
    sigma[mask], rank[mask] = sigmas, ranks
    out = _put(original, np.flatnonzero(mask), values)
    if signal is not blocks["dwi"]:
        restore_gaps(out, original)
    return {"dwi": out, "sigma": sigma, "noise_rank": rank}


def _mppca(scan: xr.Dataset, settings: Settings, strided: bool) -> xr.Dataset:
    shape = grid_of(scan).shape
    patch = settings.patch(shape, scan.sizes["volume"], source_of(scan))
    axes = tuple(mppca.PatchAxis(*pair, strided) for pair in zip(shape, patch, strict=True))[::-1]
    kernel = partial(_mppca_block, axes=axes, shells=scheme_of(scan).shells)
    # A noise level that is already known came from the user, or from rawer data than these.
    names = ["dwi", "noise_rank", *["sigma"] * ("sigma" not in scan)]
    arrays, reaches = aligned_arrays(scan, ["dwi", "mask"]), [axis.reach for axis in axes]
    result = map_images(kernel, scan, arrays, [VARIABLES[n] for n in names], "mppca", reaches)
    return record(result, patch_size=list(patch))


def _check_subspace(grid: Grid, volumes: int, settings: Settings, source: str) -> None:
    _check_volumes(volumes, "ica or pca", source)
    if settings.rank is not None and settings.rank >= volumes:
        raise InputError(
            f"{source}: has {volumes} volumes, so --rank {settings.rank} would remove nothing. "
            "Give a lower rank, or leave it out."
        )


def _learn(sample: Array, shells: Array, source: str, **options: Any) -> subspace.Subspace:
    sample = fill_gaps(sample, shells)
    sample = sample[:, sample.any(axis=0)]
    if sample.shape[1] < 2 * len(sample):
        raise InputError(
            f"{source}: has {sample.shape[1]} voxels with signal in its mask, but ica and pca "
            f"need {2 * len(sample)} to learn from. Give a larger mask, or use mppca."
        )
    return subspace.learn_subspace(sample, **options)


def _subspace_block(blocks: Blocks, region: Region, shells: Array) -> Blocks:
    voxels = np.flatnonzero(blocks["mask"])
    original = _take(blocks["dwi"], voxels)
    values = subspace.project(fill_gaps(original, shells), blocks["subspace"].item())
    return {"dwi": _put(blocks["dwi"], voxels, restore_gaps(values, original))}


def _subspace(scan: xr.Dataset, settings: Settings, independent: bool) -> xr.Dataset:
    shells, name = scheme_of(scan).shells, "ica" if independent else "pca"
    options: dict[str, Any] = {"independent": independent, "rank": settings.rank}
    learn = partial(_learn, shells=shells, source=source_of(scan), **options)
    learnt = summarise(learn, scan, f"learn-{name}")
    arrays = {**aligned_arrays(scan, ["dwi", "mask"]), "subspace": learnt}
    result = map_images(partial(_subspace_block, shells=shells), scan, arrays, _DWI, name)
    variances = read_summary(learnt, attrgetter("variances"), shells.shape, "float64")
    kept = read_summary(learnt, attrgetter("rank"), (), "int64")
    result = result.drop_dims("component", errors="ignore").assign(
        component_variance=("component", variances, {"long_name": "Variance of each component"}),
        component_rank=((), kept, {"long_name": "Components kept"}),
    )
    return record(result, rank=settings.rank and int(settings.rank))


def _widened(wanted: range, margin: int, size: int) -> range:
    return range(max(wanted.start - margin, 0), min(wanted.stop + margin, size))


def _gaussian_block(blocks: Blocks, region: Region, weights: list[Array], shells: Array) -> Blocks:
    margins = (min(r.start, len(w) // 2) for r, w in zip(region, weights, strict=True))
    centre = tuple(slice(n, n + len(r)) for n, r in zip(margins, region, strict=True))
    out = gaussian.smooth(fill_gaps(blocks["dwi"], shells), weights, centre)
    return {"dwi": restore_gaps(out, blocks["dwi"][(slice(None), *centre)])}


def _gaussian(scan: xr.Dataset, settings: Settings) -> xr.Dataset:
    grid = grid_of(scan)
    fwhm, shape = float(settings.fwhm or 1.25 * grid.voxel_size.min()), grid.shape[::-1]
    weights = list(map(gaussian.gaussian_weights, fwhm / grid.voxel_size[::-1], shape))
    pairs = zip(weights, shape, strict=True)
    reaches = [partial(_widened, margin=len(taps) // 2, size=size) for taps, size in pairs]
    kernel = partial(_gaussian_block, weights=weights, shells=scheme_of(scan).shells)
    result = map_images(kernel, scan, aligned_arrays(scan, ["dwi"]), _DWI, "gaussian", reaches)
    return record(result, fwhm=fwhm)


def _check_gibbs(grid: Grid, volumes: int, settings: Settings, source: str) -> None:
    axis = settings.slice_axis or "k"
    sides = [size for dim, size in zip(SPACE, grid.shape, strict=True) if dim != axis]
    if min(sides) < gibbs.LEAST_SIDE:
        raise InputError(
            f"{source}: its slices across {axis} are {sides[0]} x {sides[1]} voxels, but gibbs "
            f"needs {gibbs.LEAST_SIDE} or more each way. Check --slice-axis."
        )


def _gibbs_block(blocks: Blocks, region: Region, axis: int, shells: Array) -> Blocks:
    signal = fill_gaps(blocks["dwi"], shells)
    out = np.empty(signal.shape, signal.dtype)
    gibbs.unring(np.moveaxis(signal, 3 - axis, 1), np.moveaxis(out, 3 - axis, 1))
    return {"dwi": restore_gaps(out, blocks["dwi"])}


def _gibbs(scan: xr.Dataset, settings: Settings) -> xr.Dataset:
    axis = SPACE.index(settings.slice_axis or "k")
    (signal,) = aligned_arrays(scan, ["dwi"]).values()
    slabs = [-1, -1, -1]
    slabs[axis] = max(1, signal.shape[axis] // signal.npartitions)
    whole = signal.npartitions == signal.numblocks[axis]
    arrays = {"dwi": signal if whole else signal.rechunk((*slabs, -1))}
    kernel = partial(_gibbs_block, axis=axis, shells=scheme_of(scan).shells)
    out = map_images(kernel, scan, arrays, _DWI, "gibbs")["dwi"].data.rechunk(signal.chunks)
    return record(scan.assign(dwi=VARIABLES["dwi"].wrap(out)), slice_axis=SPACE[axis])


def _rician_block(blocks: Blocks, region: Region) -> Blocks:
    voxels = np.flatnonzero(blocks["mask"])
    values = rician.correct_bias(_take(blocks["dwi"], voxels), blocks["sigma"].ravel()[voxels])
    return {"dwi": _put(blocks["dwi"], voxels, values)}


def _rician(scan: xr.Dataset, settings: Settings) -> xr.Dataset:
    arrays = aligned_arrays(scan, ["dwi", "mask", "sigma"])
    return record(map_images(_rician_block, scan, arrays, _DWI, "rician"), rician_corrected=True)


_MPPCA = "Veraart et al. 2016, NeuroImage 142:394; Cordero-Grande et al. 2019, NeuroImage 200:391"
_LIU = "Liu, Wei, Jiang and Yu 2010, Proc IEEE ICIP"

DENOISERS: Registry[Denoiser] = Registry("denoiser")
for _denoiser in (
    Denoiser(
        "mppca",
        "Marchenko-Pastur PCA of a patch around each voxel",
        _MPPCA,
        partial(_mppca, strided=False),
        _check_mppca,
        "patch_size",
    ),
    Denoiser(
        "mppca-strided",
        "Marchenko-Pastur PCA, averaged over a sparse grid of overlapping patches",
        _MPPCA,
        partial(_mppca, strided=True),
        _check_mppca,
        "patch_size",
    ),
    Denoiser(
        "ica",
        "Projection on the scan's leading independent components",
        _LIU,
        partial(_subspace, independent=True),
        _check_subspace,
        "rank",
    ),
    Denoiser(
        "pca",
        "Projection on the scan's leading principal components",
        "",
        partial(_subspace, independent=False),
        _check_subspace,
        "rank",
    ),
    Denoiser("gaussian", "Smoothing of each volume by a Gaussian", "", _gaussian, option="fwhm"),
    Denoiser(
        "gibbs",
        "Removal of Gibbs ringing by sub-voxel shifts",
        "Kellner et al. 2016, Magn Reson Med 76:1574",
        _gibbs,
        _check_gibbs,
        "slice_axis",
        removes_noise=False,
    ),
    Denoiser("rician", "Correction of the Rician noise floor", "", _rician, removes_noise=False),
):
    DENOISERS.add(_denoiser)
