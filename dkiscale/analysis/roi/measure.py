"""One scan's rows of a table of regions."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dkiscale.analysis.members import Member
from dkiscale.analysis.resample.direction import check_direction
from dkiscale.analysis.resample.transforms import read_transforms, spelt, transforms_of
from dkiscale.analysis.roi.atlases import Atlas
from dkiscale.analysis.roi.images import Computed, Images, InStore
from dkiscale.analysis.roi.noise import Noise, noise_in
from dkiscale.analysis.roi.regions import Footprint, Region, Target
from dkiscale.analysis.roi.statistics import COLUMNS, scalar_maps, shown_name, statistics_of
from dkiscale.base.errors import InputError
from dkiscale.base.progress import advance
from dkiscale.base.types import Array
from dkiscale.cohort.run.job import Bench, Job, Task
from dkiscale.dataset.grid import grid_of
from dkiscale.dataset.provenance import source_of
from dkiscale.io.files.credentials import Rules, following
from dkiscale.io.files.location import Location
from dkiscale.io.store.format import read_manifest
from dkiscale.io.store.reader import find_store
from dkiscale.ops.prepare import prepare
from dkiscale.options.option import Options
from dkiscale.options.regions import Condition, parse_condition

_OPERATORS: dict[str, Any] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "and": operator.and_,
    "or": operator.or_,
}


class Subject(NamedTuple):
    """A scan to measure. It has a `store` if it is just what that holds."""

    member: Member
    atlas: Atlas
    store: Location | None


def _passes(term: Condition | str | float, maps: Mapping[str, Array]) -> Any:
    if isinstance(term, Condition):
        return reduce(_OPERATORS[term.sign], (_passes(part, maps) for part in term.parts))
    return maps[term] if isinstance(term, str) else term


def _narrowed(
    regions: list[Region], where: str, images: Images, scan: str
) -> tuple[list[Region], Array]:
    """Without the voxels that fail the test; and an image of those that can be tested."""
    condition = parse_condition(where)
    maps = {name: images.read(name) for name in condition.maps}
    known = reduce(operator.and_, map(np.isfinite, maps.values()), images.mask)
    with np.errstate(over="ignore"):
        passed = _passes(condition, maps)
    if not (passed & known).any():
        remedy = "Check it. Diffusivities are in mm^2/s, so a usual MD is 0.0008."
        raise InputError("empty-region", scan, f"no voxel passes --where {where}.", remedy)
    staying = (passed | ~known).ravel(order="F")
    return [region.only(staying[region.voxels]) for region in regions], known


@dataclass(frozen=True, eq=False)
class Measuring(Task):
    label = "Measuring"

    options: Options
    storage: Rules
    scheduler: str | None = "synchronous"

    def _target(self, subject: Subject, scan: xr.Dataset) -> Target:
        member, patterns = subject.member, self.options.transform
        if not (patterns or self.options.resample):
            return Target(grid_of(scan), member.name, None)
        transforms = transforms_of(member, patterns)
        # Maps that are on a template have left the space that their scan's name gives.
        space = scan.attrs.get("options", {}).get("template", source_of(scan))
        check_direction(transforms, space, str(subject.atlas.file_of(member)), to_scan=True)
        return Target(grid_of(scan), member.name, read_transforms(spelt(transforms)))

    def _regions(self, subject: Subject, scan: xr.Dataset, images: Images) -> list[Region]:
        atlas = subject.atlas.read(subject.member, scan, self.scheduler)
        target, mask = self._target(subject, scan), images.mask.ravel(order="F")
        regions = list(atlas.regions(target))
        if target.has_resampled and not any(mask[region.voxels].any() for region in regions):
            raise InputError(
                "grid-mismatch",
                atlas.source,
                f"no region of it lands in {target.scan}, so they are not in the same space.",
                "Give --transform the files that take the atlas to this scan, the one nearest "
                "the scan first.",
            )
        if layers := self.options.erode:
            regions = [region.eroded(layers, target.grid.shape) for region in regions]
        return regions

    def _noise(self, scan: xr.Dataset, maps: list[str]) -> Noise | None:
        if self.options.wide:
            return noise_in(scan, maps, True) if self.options.value == "se" else None
        return noise_in(scan, maps, self.options.se)

    def _measure(self, subject: Subject) -> pd.DataFrame:
        name, where = subject.member.name, self.options.where
        scan = subject.member.open()
        scan = prepare(scan, [], "A table of regions", "Give the result of `derive_maps`.")
        maps = scalar_maps(scan, self.options.maps, name)
        tested = parse_condition(where).maps if where else []
        others = [image for image in tested if image != "fit_flags" or image not in scan]
        scalar_maps(scan, [*maps, *others], name)  # This refuses a map that is not there.
        noise = self._noise(scan, maps)
        images: Images
        if subject.store:
            store = find_store(subject.store)
            images = InStore(store, read_manifest(store))
        else:
            needed = [*maps, *tested, *(noise.variables if noise else ())]
            images = Computed(scan, needed, self.scheduler)
        regions, usable = self._regions(subject, scan, images), images.mask
        if where:
            regions, usable = _narrowed(regions, where, images, name)
        sizes, flat = [len(region.voxels) for region in regions], usable.ravel(order="F")
        regions = [region.only(flat[region.voxels]) for region in regions]
        footprint = Footprint.of((region.voxels for region in regions), usable.shape)
        values = images.at(footprint.image, maps)
        errors = noise.of_means(images, footprint, values, regions) if noise else {}
        return _rows(regions, sizes, footprint, values, images.flags, errors)

    def measure(self, subject: Subject) -> pd.DataFrame:
        """Without the column `scan`, and with the names that the atlas itself gives."""
        with following(self.storage):
            return self._measure(subject)

    def run(self, job: Job, bench: Bench) -> pd.DataFrame:
        return self.measure(job.scan)


def _rows(
    regions: list[Region],
    sizes: list[int],
    footprint: Footprint,
    values: dict[str, Array],
    flags: Array,
    errors: dict[str, Array],
) -> pd.DataFrame:
    stacked = np.stack(list(values.values()), dtype=np.result_type(np.float32, *values.values()))
    flagged, found = flags.ravel(order="F") > 0, []
    for region in regions:
        found.append(statistics_of(footprint.take(stacked, region.voxels), region.weights))
        advance()
    counts, statistics = map(np.concatenate, zip(*found, strict=True))
    none = np.full(len(regions), np.nan)
    cells = [
        np.repeat([region.label for region in regions], len(values)),
        np.repeat([region.name for region in regions], len(values)),
        np.tile(list(map(shown_name, values)), len(regions)),
        counts,
        np.repeat(sizes, len(values)) - counts,
        np.repeat([np.count_nonzero(flagged[region.voxels]) for region in regions], len(values)),
        *statistics.T,
        np.column_stack([errors.get(name, none) for name in values]).ravel(),
    ]
    return pd.DataFrame(dict(zip(COLUMNS[1:], cells, strict=True)))
