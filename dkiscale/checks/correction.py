"""What is done to a scan's signal as it is read, once its sample has been judged."""

from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np

from dkiscale.base.types import Array
from dkiscale.checks.gain.field import Field
from dkiscale.checks.survey import Plane


@dataclass(frozen=True, eq=False)
class Correction:
    """Arrays have an entry for each volume as it was read. No voxel affects another."""

    kept: Array  # whether the volume is used
    baselines: Array
    gain: Array  # what it is divided by
    limits: Array | None = None  # (2, volume): samples at or beyond these are damaged
    edges: list[tuple[Plane, Array]] = field(default_factory=list)  # and so are these
    fields: list[tuple[Field, Array]] = field(default_factory=list)  # also divided by

    @property
    def drops_samples(self) -> bool:
        return self.limits is not None or bool(self.edges)

    @property
    def changes_signal(self) -> bool:
        return bool(
            self.drops_samples or self.fields or not self.kept.all() or (self.gain != 1).any()
        )

    def _drop_damaged(self, values: Array, places: Array) -> None:
        damaged = np.zeros(values.shape, bool)
        if self.limits is not None:
            floors, ceilings = self.limits[..., None]
            damaged |= (values <= floors) | (values >= ceilings)
        for plane, volumes in self.edges:
            damaged[np.ix_(volumes, places[plane.axis] == plane.place)] = True
        # S0 would be a guess from the weighted volumes, where the signal is least like the model.
        if (baselines := self.baselines & self.kept).any():
            damaged[:, damaged[baselines].all(axis=0)] = True
        values[damaged] = np.nan

    def of_voxels(self, values: Array, voxels: Array | None, region: tuple[slice, ...]) -> Array:
        """`values` is (volume, voxel), for these `voxels` of a region, or all, with i fastest."""
        if not self.changes_signal:
            return values
        places = np.empty((3, 0), int)
        if self.edges or self.fields:
            shape, corner = np.array([(p.stop - p.start, p.start) for p in region[:3]]).T
            voxels = np.arange(values.shape[1]) if voxels is None else voxels
            places = np.array(np.unravel_index(voxels, shape, order="F")) + corner[:, None]
        return self.at(values, places)

    def of_block(self, block: Array, region: tuple[slice, ...]) -> Array:
        """`block` is that region of an (i, j, k, volume) scan."""
        values = self.of_voxels(block.T.reshape(block.shape[3], -1), None, region)
        return values.reshape(-1, *block.shape[2::-1]).T

    def _of_chunk(self, block: Array, block_info: dict[int, Any]) -> Array:
        return self.of_block(block, tuple(slice(*ends) for ends in block_info[0]["array-location"]))

    def of_signal(self, signal: da.Array) -> da.Array:
        """Lazily, as each chunk is read."""
        if not self.changes_signal:
            return signal
        chunks, meta = (
            (*signal.chunks[:3], (int(self.kept.sum()),)),
            np.empty((0,) * 4, signal.dtype),
        )
        return da.map_blocks(
            self._of_chunk, signal.rechunk({3: -1}), chunks=chunks, meta=meta, token="correct"
        )

    def at(self, values: Array, places: Array) -> Array:
        """`values` is (volume, voxel), for (3, voxel) indices. Damaged samples become NaN."""
        if self.drops_samples:
            self._drop_damaged(values := values.copy(), places)
        with np.errstate(over="ignore", invalid="ignore"):
            values = values / self.gain.astype(values.dtype)[:, None]
            for smooth, volumes in self.fields:
                values[volumes] /= smooth.at(places).astype(values.dtype)
        return values if self.kept.all() else values[self.kept]
