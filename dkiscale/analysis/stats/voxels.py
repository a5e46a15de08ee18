"""The test by voxel, out of core: memory holds a few scans, a tile, or a few draws at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd

from dkiscale.analysis.stats import images
from dkiscale.analysis.stats.clusters import find_clusters
from dkiscale.analysis.stats.cohorts import Cohort
from dkiscale.analysis.stats.core.draws import Draws, batches_of
from dkiscale.analysis.stats.core.inference import Values, conclude, lattice_of
from dkiscale.analysis.stats.core.kernels import BATCH
from dkiscale.analysis.stats.core.observed import TILE_VALUES, enough_scans, joined, tile_voxels
from dkiscale.analysis.stats.images import Gathering, Scan, Stack, Tiling
from dkiscale.analysis.stats.study import Study
from dkiscale.base.errors import InputError
from dkiscale.base.progress import progress_bar
from dkiscale.base.types import Array
from dkiscale.clusters.cluster import Cluster
from dkiscale.dataset.window import stream_tasks
from dkiscale.io.files.location import Location, each
from dkiscale.io.files.scratch import require_space

PLOTTED_CLUSTERS = 6
_MOST_BATCHES = 4  # More draws to a pass over the tiles would gain nothing.
_MOST_SCANS = 64


def least_task_bytes(grid_voxels: int) -> int:
    """The most that a task needs for one scan, tile or batch, if a third of the grid is tested."""
    return max(112 * TILE_VALUES, (BATCH * 4 + 64) * grid_voxels // 3)


class MapResult(NamedTuple):
    """`values` and `labels` are for the `chosen` voxels. The images are (i, j, k)."""

    chosen: Array
    coverage: Array  # how many scans have each voxel
    values: Values
    labels: Array
    clusters: pd.DataFrame
    means: Array  # (cluster, scan), of the largest clusters


def _parts(items: Sequence[Any], size: int) -> list[Any]:
    return [items[first : first + size] for first in range(0, len(items), size)]


@dataclass(frozen=True, eq=False)
class VoxelTest:
    """`scratch` is a folder that the workers share. `task_bytes` is what each may hold."""

    cohort: Cohort
    study: Study
    mask: Array | None
    scratch: Location
    cluster: Cluster
    workers: int
    task_bytes: int

    def _run(
        self, task: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any], label: str
    ) -> Iterator[Any]:
        self.cluster.expect(len(items))
        given = dask.delayed(shared, traverse=False, pure=False)
        with (
            progress_bar(label, len(items)) as bar,
            closing(stream_tasks(task, given, items, label)) as results,
        ):
            for result in results:
                bar.update()
                yield result

    def _share(self, total: int, most: int) -> int:
        """How many things a task takes, so that each worker gets several tasks."""
        return max(1, min(most, total // (4 * self.workers)))

    def _scans(self, most: int = _MOST_SCANS) -> list[list[Scan]]:
        scans = list(map(self.cohort.scan, self.study.table.index))
        return _parts(scans, self._share(len(scans), most))

    def tally(self, name: str) -> tuple[Array, Array]:
        """How many scans have each voxel of a map, and their mean."""
        shape = self.cohort.grid.shape[::-1]
        count, total = np.zeros(shape, np.int32), np.zeros(shape, np.float32)
        for part in self._run(images.tally, name, self._scans(), f"Reading {name}"):
            count += part[0]
            total += part[1]
        return count.T, (total / np.maximum(count, 1, dtype=np.float32)).T

    def _nothing(self, name: str, count: Array) -> InputError:
        most = (count if self.mask is None else count[self.mask]).max()
        cause = (
            f"no voxel of {name} has values that vary, in enough of the scans. The most that any "
            f"has is {most} of {len(self.study.table)}."
        )
        remedy = "Check that the scans are aligned, and any --mask."
        return InputError("nothing-to-test", self.study.source, cause, remedy)

    def _gather(self, name: str, chosen: Array) -> list[Stack]:
        voxels = int(chosen.sum())
        if self.scratch.local:
            needed = 12 * voxels * len(self.study.table)
            require_space(self.scratch.local, needed, self.study.source)
        groups = self._scans(min(_MOST_SCANS, self.task_bytes // (8 * voxels)))
        stacks = [Stack(self.scratch / f"stack-{n}", len(group)) for n, group in enumerate(groups)]
        widths = (self.study.options.fwhm or 0) / self.cohort.grid.voxel_size
        work = list(zip(stacks, groups, strict=True))
        list(self._run(Gathering.save, Gathering(name, chosen.T, widths), work, f"Sorting {name}"))
        return stacks

    def _largest(self, name: str, draws: Draws) -> Iterator[Array]:
        count = self.study.options.draws
        room = self.task_bytes // (2 * BATCH * 4 * draws.voxels)
        at_once = self._share(math.ceil(count / BATCH), min(_MOST_BATCHES, room))
        return self._run(Draws.largest, draws, [*batches_of(count, at_once)], f"Drawing {name}")

    def _means(self, labels: Array, stacks: list[Stack]) -> Array:
        if not labels.any():
            return np.empty((0, len(self.study.table)))
        plotted = np.where(labels <= PLOTTED_CLUSTERS, labels, 0).astype(np.uint8)
        return np.hstack(list(self._run(images.cluster_means, plotted, stacks, "Averaging")))

    def of_map(self, name: str) -> MapResult:
        design, options = self.study.design, self.study.options
        count = self.tally(name)[0]
        chosen = enough_scans(count, len(design.basis), options.method)
        if self.mask is not None:
            chosen &= self.mask
        if not chosen.any():
            raise self._nothing(name, count)
        stacks = self._gather(name, chosen)

        runs = _parts(range(np.count_nonzero(chosen)), tile_voxels(design))
        files = [self.scratch / f"tile-{number}" for number in range(len(runs))]
        tiling, work = Tiling(stacks, design, options.method), list(zip(files, runs, strict=True))
        observed = joined(list(self._run(Tiling.save, tiling, work, f"Fitting {name}")))
        if not (tested := observed.tested).any():
            raise self._nothing(name, count)

        tiles, lattice = partial(images.read_tiles, files), lattice_of(chosen, tested)
        draws = Draws(design, options.method, options.seed, tiles, int(tested.sum()), lattice)
        values = conclude(observed, draws, self._largest(name, draws), options.draws)
        labels, clusters = find_clusters(values, chosen, self.cohort.grid)
        means = self._means(labels, stacks)
        used = [*files, *(stack.file for stack in stacks)]
        list(each(lambda file: file.unlink(), used, self.scratch))
        return MapResult(chosen, count, values, labels, clusters, means)
