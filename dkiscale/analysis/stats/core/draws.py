"""Studies drawn at random in which the effect is zero, and the largest statistic of each."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dkiscale.analysis.stats.core.kernels import BATCH, drawn_t
from dkiscale.analysis.stats.core.linear import Design
from dkiscale.analysis.stats.core.observed import Tile
from dkiscale.analysis.stats.core.tfce import Lattice
from dkiscale.base.blas import one_thread
from dkiscale.base.types import Array
from dkiscale.options.stats import WILD

# So many voxels' sums stay in the processor's cache.
_BLOCK = 512


@dataclass(frozen=True, eq=False)
class Draws:
    """Batch number b is the same wherever, and with whichever others, it is drawn.

    `tiles` gives the `voxels` that are tested, in order. Without a `lattice` they are regions.
    """

    design: Design
    method: str
    seed: int
    tiles: Callable[[], Iterable[Tile]]
    voxels: int
    lattice: Lattice | None

    def _columns(self, batch: int) -> Array:
        """The design's columns as each draw flips or permutes them: (scan, column x draw)."""
        random, basis = np.random.default_rng([self.seed, batch]), self.design.basis
        if self.method == WILD:
            signs = random.choice([-1, 1], (len(self.design.starts), BATCH))
            columns = basis[:, :, None] * signs[self.design.participant, None]
        else:
            columns = np.stack([random.permutation(basis) for _ in range(BATCH)], axis=2)
        return columns.astype(np.float32).reshape(len(basis), -1)

    def t(self, batches: range) -> Array:
        """(draw, voxel), from one pass over the tiles."""
        t = np.empty((len(batches), BATCH, self.voxels), np.float32)
        drawn = [self._columns(batch) for batch in batches]
        room = np.zeros((2, _BLOCK, self.design.basis.shape[1] * BATCH), np.float32)
        first = 0
        for tile in self.tiles():
            for start in range(0, len(tile.pattern), _BLOCK):
                block = slice(start, start + _BLOCK)
                count = len(pattern := tile.pattern[block])
                sums, crossed = room[0, :count], room[1, :count]
                for columns, out in zip(drawn, t, strict=True):
                    np.matmul(tile.residuals[block], columns, out=sums)
                    if self.method == WILD:
                        np.matmul(tile.crossing[block], columns, out=crossed)
                    drawn_t(sums, crossed, pattern, tile.inverse, tile.meat, out, first)
                first += count
        return t.reshape(-1, self.voxels)

    @one_thread()
    def largest(self, batches: range) -> Array:
        t = self.t(batches)
        return abs(t).max(axis=1) if self.lattice is None else self.lattice.largest(t)

    def statistic(self, t: Array) -> Array:
        """What `largest` takes the largest of."""
        return abs(t) if self.lattice is None else self.lattice.scores(t)


def batches_of(draws: int, at_once: int) -> Iterator[range]:
    every = range(math.ceil(draws / BATCH))
    return (every[first : first + at_once] for first in every[::at_once])
