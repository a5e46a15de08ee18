"""From a Dataset of tensors to a stream of streamlines."""

import math
from collections.abc import Generator, Sequence
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from nibabel import orientations

from dkiscale.base.errors import InputError
from dkiscale.base.flags import FitFlag
from dkiscale.base.types import Array
from dkiscale.dataset.bridge import aligned_arrays, map_voxels
from dkiscale.dataset.grid import Grid, grid_of
from dkiscale.dataset.variables import Variable, is_image, variable_for
from dkiscale.dataset.window import stream_tasks
from dkiscale.fibres.field import MOST_REGIONS, FibreField, build_field, fibres_to_follow
from dkiscale.fibres.growth import GrowthLimits
from dkiscale.fibres.peaks import MOST_PEAKS
from dkiscale.fibres.tracking import Batch, track_batch
from dkiscale.maps.registry import BOTH_TENSORS, DIFFUSION, MAPS
from dkiscale.ops.maps import derive_maps, require_every_term
from dkiscale.ops.peaks import NEEDS_TENSORS
from dkiscale.ops.prepare import prepare
from dkiscale.options.option import Options
from dkiscale.options.tracking import HUMAN_LENGTHS, SEED_FA, SEEDS_PER_STREAMLINE

FOLLOWED = "rk"  # the map that is taken about the peak being followed

_BATCH_POINTS = 2**20  # if every streamline were as long as it may be
_MOST_STEPS = 10**6
_HUMAN_VOXEL_MM = 0.99  # 1 mm, however it was rounded
_TRIAL_SEEDS = 1000
_GUIDANCE = (
    Variable("guides", "1", "Fibres to follow", ("peak", "guide"), "float32"),
    Variable("fa", "1", "Fractional anisotropy", dtype="float32"),
)


class Regions(NamedTuple):
    """(i, j, k) Boolean arrays on the Dataset's grid."""

    seeds: Array | None
    include: Sequence[Array]
    exclude: Sequence[Array]


def needed_tensors(settings: Options, sample: Sequence[str]) -> tuple[str, ...]:
    return DIFFUSION if settings.method == "tensor" and FOLLOWED not in sample else BOTH_TENSORS


def most_seeds(settings: Options) -> int:
    return settings.max_seeds or SEEDS_PER_STREAMLINE * settings.count


def _lengths(settings: Options, grid: Grid) -> tuple[float, float]:
    """The least and the greatest, in mm.

    Small voxels get the limits that 2 mm voxels have, counted in voxels. But a large brain may
    have small voxels too, so the greatest is at least twice the image's diagonal.
    """
    least, most = HUMAN_LENGTHS
    side = float(np.cbrt(grid.voxel_size.prod()))
    if side < _HUMAN_VOXEL_MM:
        diagonal = float(np.linalg.norm(grid.voxel_size * grid.shape))
        least, most = least * side / 2, min(most, max(most * side / 2, 2 * diagonal))
    least = least if settings.min_length is None else settings.min_length
    return least, settings.max_length or most


def limits_of(settings: Options, grid: Grid) -> GrowthLimits:
    step = float(settings.step or grid.voxel_size.min() / 2)
    shortest, longest = _lengths(settings, grid)
    if shortest > longest:
        raise InputError(
            "conflicting-options",
            "",
            f"The least length, {shortest:g} mm, exceeds the greatest, {longest:g} mm.",
            "Change --min-length or --max-length.",
        )
    least = max(1, math.ceil(shortest / step - 1e-9))
    most = math.floor(longest / step + 1e-9)
    if not least <= most <= _MOST_STEPS:
        raise InputError(
            "conflicting-options",
            "",
            f"With steps of {step:g} mm, a streamline of {shortest:g} to {longest:g} mm has "
            f"{'no whole number of' if least > most else 'up to ' + str(most)} steps.",
            "Change --step, --min-length or --max-length.",
        )
    cosine = math.cos(math.radians(settings.max_angle))
    return GrowthLimits(step, cosine, float(settings.min_fa), least, most)


def _sampled_maps(tensors: xr.Dataset, names: Sequence[str]) -> list[Any]:
    """Lazy images: the Dataset's own, or else derived now."""
    variables = [variable_for(name, tensors) for name in names]
    missing = [MAPS[n.replace("_", "-")].name for n in variables if n not in tensors]
    for name in missing:
        if integrator := MAPS[name].integrator:
            raise InputError(
                "bad-option",
                "",
                f"{name} comes only from the {integrator} integrator.",
                f"Leave it out of --sample, or first add it with `dkiscale maps --maps {name} "
                f"--integrator {integrator}`.",
            )
    maps = derive_maps(tensors, missing) if missing else tensors
    for name, variable in zip(names, variables, strict=True):
        if maps[variable].ndim != 3 or not is_image(maps[variable]):
            raise InputError(
                "bad-option",
                "",
                f"{name} is not a map of single numbers.",
                "Leave it out of --sample.",
            )
    return [aligned_arrays(maps, [variable])[variable] for variable in variables]


def _assemble(
    guides: Array, fa: Array, maps: list[Array], regions: Regions, grid: Grid, settings: Options
) -> FibreField:
    seeds, chosen = np.isfinite(fa), "fitted voxel"
    if regions.seeds is not None:
        seeds, chosen = seeds & regions.seeds, "fitted voxel of the seed mask"
    seed_fa = SEED_FA if regions.seeds is None and settings.seed_fa is None else settings.seed_fa
    least_fa = max(seed_fa or 0.0, settings.min_fa)
    seeds &= fa >= least_fa
    if not seeds.any():
        raise InputError(
            "no-seeds",
            "",
            f"There is nowhere to seed: no {chosen} has an FA of {least_fa:g} or more.",
            "Lower --seed-fa or --min-fa, or give another --seeds.",
        )

    maps = [np.where(np.isfinite(fa), image, np.nan) for image in maps]
    # In one voxel order, a scan gets the same seeds however it was stored.
    order = orientations.io_orientation(grid.affine)
    affine = grid.affine @ orientations.inv_ornt_aff(order, grid.shape)
    turn = partial(orientations.apply_orientation, ornt=order)
    exclude, include, maps = (
        [turn(image) for image in images] for images in (regions.exclude, regions.include, maps)
    )
    return build_field(
        affine, turn(guides), turn(fa), settings.min_fa, turn(seeds), exclude, include, maps
    )


def _lazy_field(
    tensors: xr.Dataset, settings: Options, regions: Regions, sample: Sequence[str]
) -> Any:
    needs = needed_tensors(settings, sample)
    if "fit_flags" in tensors:  # Without a mask the air is fitted too, and its FA is high.
        tissue = (tensors["fit_flags"] & np.uint16(FitFlag.BACKGROUND)) == 0
        tensors = tensors.assign(mask=tensors["mask"] & tissue)
    kernel = partial(fibres_to_follow, method=settings.method, with_pk=FOLLOWED in sample)
    sizes = {"peak": MOST_PEAKS, "guide": 4}
    guidance = map_voxels(kernel, tensors[[*needs, "mask"]], needs, _GUIDANCE, "peaks", sizes)
    maps = _sampled_maps(tensors, [name for name in sample if name != FOLLOWED])
    assemble = partial(_assemble, regions=regions, grid=grid_of(tensors), settings=settings)
    return dask.delayed(assemble)(guidance["guides"].data, guidance["fa"].data, maps)


def _until_enough(
    batches: Generator[Batch, None, None], count: int
) -> Generator[Batch, None, None]:
    with closing(batches):
        for batch in batches:
            yield batch.first(count)
            count -= len(batch.lengths)
            if count <= 0:
                return


def stream_streamlines(
    tensors: xr.Dataset, settings: Options, regions: Regions, sample: Sequence[str]
) -> Generator[Batch, None, None]:
    """The streamlines in the order of their seeds. Work starts when the first is asked for."""
    if len(regions.include) > MOST_REGIONS:
        raise InputError(
            "bad-option", "", "Too many regions to include.", f"Give at most {MOST_REGIONS}."
        )
    needed = needed_tensors(settings, sample)
    remedy = "Give --method tensor." if "diffusion_tensor" in tensors else NEEDS_TENSORS
    tensors = prepare(tensors, needed, "Tracking", remedy)
    if settings.method != "tensor":
        require_every_term(tensors, f"Tracking by {settings.method}")
    limits, total = limits_of(settings, grid_of(tensors)), most_seeds(settings)
    stored = [name for name in sample if name != FOLLOWED]
    columns = np.array([stored.index(n) if n in stored else -1 for n in sample], np.int64)
    size = max(1, min(_BATCH_POINTS // (limits.most_steps + 1), 8192))
    numbers = (range(first, min(first + size, total)) for first in range(0, total, size))
    task = partial(track_batch, seed=settings.seed, limits=limits, columns=columns)
    field = _lazy_field(tensors, settings, regions, sample)
    return _until_enough(stream_tasks(task, field, numbers, "Finding peaks"), settings.count)


def nothing_kept(
    tensors: xr.Dataset, settings: Options, regions: Regions, file: object
) -> InputError:
    """The likely cause, found by tracking from some of the seeds without discarding any."""
    seeds = min(_TRIAL_SEEDS, most_seeds(settings))
    trial = settings.replace(count=seeds, max_seeds=seeds, min_length=0)
    batches = stream_streamlines(tensors, trial, Regions(regions.seeds, [], []), [])
    steps = max(batch.lengths.max(initial=1) - 1 for batch in batches)
    limits = limits_of(settings, grid_of(tensors))
    if not steps:
        cause, remedy = "None could take a step.", "Check --step, --min-fa and --max-angle."
    elif steps < limits.least_steps:
        cause = (
            f"The longest from {seeds} of them is {steps * limits.step:.3g} mm, and the least "
            f"length is {_lengths(settings, grid_of(tensors))[0]:.3g} mm."
        )
        remedy = "Lower --min-length or --min-fa, and check the gradient directions."
    else:
        cause = "Those that are long enough miss a region to include, or enter one to exclude."
        remedy = "Check --include and --exclude, or raise --max-seeds."
    cause = f"{most_seeds(settings)} seeds gave no streamline, so nothing was written. {cause}"
    return InputError("no-streamlines", file, cause, remedy)
