"""What the checks need to know of a scan, noted in constant memory as its pieces go by."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np

from dkiscale.base.types import Array
from dkiscale.checks.sample import sample_places, spread_places
from dkiscale.checks.table.continuity import can_judge, central_box, telling_volumes
from dkiscale.dataset.halos import chunk_ranges
from dkiscale.math.scheme import Scheme

BRIGHTEST = 256
_LEAST_LENGTH, _MOST_DEPTH = 4, 3
_PLANE_VOXELS, _LEAST_PLANE_VOXELS, _MOST_PLANE_VALUES = 256, 16, 2**17
_STEPS = np.array([(0, 0, 0), *(way * axis for axis in np.eye(3, dtype=int) for way in (-1, 1))])

Region = tuple[slice, ...]


class Plane(NamedTuple):
    """One of the outermost layers of voxels."""

    axis: int
    place: int
    depth: int


class _Box(NamedTuple):
    """Where the watched voxels are in one part of a volume."""

    region: Region
    watched: tuple[Array, Array]  # places in the part, with i fastest, and their columns
    around: tuple[Array, Array]


def _planes(shape: tuple[int, ...]) -> list[Plane]:
    """Face by face, from the outside in."""
    return [
        Plane(axis, length - 1 - depth if far else depth, depth)
        for axis, length in enumerate(shape[:3])
        for far in (False, True)
        for depth in range(min(_MOST_DEPTH, length // _LEAST_LENGTH))
    ]


def _places_in(plane: Plane, shape: tuple[int, ...]) -> Array:
    flat = [1 if axis == plane.axis else length for axis, length in enumerate(shape[:3])]
    count = min(_PLANE_VOXELS, max(_LEAST_PLANE_VOXELS, _MOST_PLANE_VALUES // shape[3]))
    places = spread_places(flat, count)
    places[plane.axis] = plane.place
    return places


def _within(places: Array, region: Region) -> tuple[Array, Array]:
    start, stop = np.array([(part.start, part.stop) for part in region]).T[..., None]
    near = np.flatnonzero((places[2] >= start[2]) & (places[2] < stop[2]))
    columns = near[((places[:, near] >= start) & (places[:, near] < stop)).all(axis=0)]
    inside = np.ravel_multi_index(
        tuple(places[:, columns] - start), (stop - start)[:, 0], order="F"
    )
    order = np.argsort(inside)  # Memory is read fastest in order.
    return inside[order], columns[order]


class Middle:
    """Some volumes of a box of neighbouring voxels, in which fibres can be followed."""

    def __init__(self, shape: tuple[int, ...], scheme: Scheme, mask: Array | None) -> None:
        self.box = central_box(shape[:3], mask)
        self.volumes = telling_volumes(scheme) if can_judge(shape[:3]) else np.arange(0)
        sizes = [part.stop - part.start for part in self.box[::-1]]
        self.values = np.empty((len(self.volumes), *sizes), np.float32)  # (volume, k, j, i)
        self._rows = {int(volume): row for row, volume in enumerate(self.volumes)}

    def see(self, region: Region, volume: int, values: Array) -> None:
        if volume not in self._rows:
            return
        pairs = list(zip(self.box, region, strict=True))[::-1]
        shared = [(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs]
        if all(start < stop for start, stop in shared):
            into, out_of = (
                tuple(
                    slice(a - p.start, b - p.start) for (a, b), p in zip(shared, own, strict=True)
                )
                for own in zip(*pairs, strict=True)
            )
            shape = [part.stop - part.start for part in region[::-1]]
            self.values[self._rows[volume]][into] = values.reshape(shape)[out_of]


class Survey:
    """Of an (i, j, k, volume) scan. What is noted does not depend on how it is cut into boxes."""

    def __init__(
        self, shape: tuple[int, ...], scheme: Scheme, series: Array, mask: Array | None
    ) -> None:
        baselines, self.middle = scheme.baselines, Middle(shape, scheme, mask)
        self.baselines, self.series, self.planes = baselines, series, _planes(shape)
        spread = sample_places(shape)
        parts = [spread, *(_places_in(plane, shape) for plane in self.planes)]
        self._places = np.hstack(parts)
        self._values = np.empty((shape[3], self._places.shape[1]), np.float32)
        ends = np.cumsum([part.shape[1] for part in parts])[:-1]
        # (volume, voxel), for the voxels at `places` and for some of each plane's.
        self.values, *self.plane_values = np.split(self._values, ends, axis=1)
        self.places = spread
        self.blank = np.ones(shape[3], bool)
        # Of the baselines alone: their sums across each axis, and each series' highest values.
        self.profiles = [
            {int(v): np.zeros(n) for v in np.flatnonzero(baselines)} for n in shape[:3]
        ]
        # And their sum at `places`, and on both sides of those along each axis.
        last = np.subtract(shape[:3], 1)[:, None]
        self._sides = np.hstack([np.clip(spread + step[:, None], 0, last) for step in _STEPS])
        self.around = np.zeros((len(_STEPS), spread.shape[1]))
        self.brightest = {int(number): np.zeros(1, np.float32) for number in np.unique(series)}

    def watch(self, region: Region) -> Callable[[int, Array], None]:
        """What to call with each volume's number, and its values in this region with i fastest."""
        region = region[:3]
        box = _Box(region, _within(self._places, region), _within(self._sides, region))
        return partial(self._see, box)

    def _see(self, box: _Box, volume: int, values: Array) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            seen = self._values[volume, box.watched[1]] = values.take(box.watched[0])
            if self.blank[volume]:  # As a rule the first few voxels settle it.
                self.blank[volume] = not any((abs(some) > 0).any() for some in (seen, values))
            self.middle.see(box.region, volume, values)
            if self.baselines[volume]:
                self._see_baseline(volume, box, values)

    def _see_baseline(self, volume: int, box: _Box, values: Array) -> None:
        shape = [part.stop - part.start for part in box.region[::-1]]
        slices = np.einsum("kn->k", values.reshape(shape[0], -1))
        if not np.isfinite(slices).all():
            values = np.where(np.isfinite(values), values, 0)
            slices = np.einsum("kn->k", values.reshape(shape[0], -1))
        flat = values.reshape(shape).sum(axis=0)
        sums = flat.sum(axis=0), flat.sum(axis=1), slices
        for profiles, part, total in zip(self.profiles, box.region, sums, strict=True):
            profiles[volume][part] += total
        self.around.ravel()[box.around[1]] += values.take(box.around[0])
        known = self.brightest[self.series[volume]]
        least = known[0] if len(known) == BRIGHTEST else 0
        if values.max() > least:
            known = np.append(known, values[values > least])
            known.partition(max(len(known) - BRIGHTEST, 0))
            self.brightest[self.series[volume]] = np.sort(known[-BRIGHTEST:])


def survey_of(signal: da.Array | Array, scheme: Scheme, mask: Array | None) -> Survey:
    """Of one series in memory or in chunks, which are read one by one in this process."""
    survey = Survey(signal.shape, scheme, np.zeros(len(scheme.bvals), int), mask)

    def see(block: Array, region: Region) -> None:
        watch = survey.watch(region)
        for volume in range(block.shape[3]):
            with np.errstate(over="ignore"):
                watch(volume, block[..., volume].astype(np.float32, copy=False).ravel(order="F"))

    if not isinstance(signal, da.Array):
        see(signal, tuple(slice(0, length) for length in signal.shape))
        return survey
    blocks = signal.rechunk({3: -1}).to_delayed()[..., 0]
    parts = [chunk_ranges(sizes) for sizes in signal.chunks[:3]]
    regions = (
        tuple(slice(axis[n].start, axis[n].stop) for axis, n in zip(parts, index, strict=True))
        for index in np.ndindex(blocks.shape)
    )
    dask.compute(*map(dask.delayed(see), blocks.flat, regions), scheduler=dask.get)
    return survey
