"""An atlas as the user gave it, and what it is for each scan."""

import contextlib
import os
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
import xarray as xr

from dkiscale.analysis.members import Member
from dkiscale.analysis.roi.labels import Labels, checked_labels, read_labels
from dkiscale.analysis.roi.regions import Origin
from dkiscale.analysis.roi.weights import (
    Weights,
    in_counting_order,
    masks_in,
    read_weights,
    weights_from,
)
from dkiscale.base.errors import InputError
from dkiscale.dataset.grid import SPACE, grid_of
from dkiscale.dataset.named_axes import arranged, has_grid, is_named, last_axis
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import locate

LABELS, WEIGHTS = "labels", "weights"


@lru_cache(maxsize=1)
def _read(kind: str, file: Location, table: uuid.UUID) -> Labels | Weights:
    """A process reads an atlas that scans share just once for each `table`."""
    return read_labels(file) if kind == LABELS else read_weights(file)


forget_atlases = _read.cache_clear


@dataclass(frozen=True, eq=False)
class Atlas:
    """`given` is a pattern, an array, or None for the cohort's own column of labels."""

    kind: str
    given: Any
    table: uuid.UUID = field(default_factory=uuid.uuid4)

    @classmethod
    def of(cls, labels: Any, weights: Any) -> Self:
        if labels is not None and weights is not None:
            cause = "Both --labels and --weights were given."
            raise InputError("bad-option", "", cause, "Make a table of each.")
        kind, given = (LABELS, labels) if weights is None else (WEIGHTS, weights)
        if isinstance(given, str | os.PathLike):
            return cls(kind, str(locate(given)))  # Workers have another working folder.
        if not isinstance(given, xr.DataArray | np.ndarray | None):
            cause = f"`{kind}` is a {type(given).__name__}."
            remedy = "Give an image's file, a pattern, a DataArray or a NumPy array."
            raise InputError("bad-argument", "", cause, remedy)
        if isinstance(given, xr.DataArray) and "scan" not in given.dims:
            # It may have been derived from every scan, so it must not be computed for each.
            return cls(kind, given.compute())
        return cls(kind, given)

    def share_of(self, member: Member) -> Self:
        """Without other scans' images, so that a job stays small."""
        given = self.given
        if isinstance(given, xr.DataArray) and member.name in given.indexes.get("scan", ()):
            return replace(self, given=given.sel(scan=member.name))
        return self

    def file_of(self, member: Member) -> Location | None:
        if isinstance(self.given, xr.DataArray | np.ndarray):
            return None
        if not (pattern := self.given or member.fields.get(LABELS)):
            remedy = "Name one with --labels, or give --weights."
            raise InputError("no-labels", member.name, "has no label image.", remedy)
        return member.file(pattern)

    def _in_memory(self, scan: xr.Dataset, name: str, scheduler: str | None) -> Labels | Weights:
        given, origin, names = self.given, Origin(None, f"`{self.kind}`"), None
        lost = [d for d in SPACE if d in getattr(given, "coords", ()) and d not in given.dims]
        if "scan" in getattr(given, "dims", ()) or given.ndim + len(lost) > 3 + (
            self.kind == WEIGHTS
        ):
            raise InputError(
                "bad-argument",
                "",
                f"`{self.kind}` has the dimensions {getattr(given, 'dims', given.shape)}, and no "
                f"one image for {name}.",
                "Give it i, j and k, and `scan` if each scan has its own. Only `weights` may have "
                "one more, of regions.",
            )
        if isinstance(given, xr.DataArray):
            given = given.expand_dims(lost).compute(scheduler=scheduler)
            own = str(last_axis(given, self.kind, "region", SPACE)) if given.ndim > 3 else None
            if own in given.indexes and given[own].dtype.kind in "OUT":
                names = list(map(str, given[own].values))
            if has_grid(given) and is_named(given):
                origin = origin._replace(grid=grid_of(given))
                given = given.transpose(*SPACE, ...).values
            else:
                given = arranged(given, self.kind, scan, own)
        if given.dtype.kind not in "biuf" or given.ndim < 3:
            cause = f"`{self.kind}` holds {given.dtype} in the shape {given.shape}."
            raise InputError("bad-argument", "", cause, "Give numbers along i, j and k.")
        if self.kind == LABELS:
            return checked_labels(given, origin)
        given = given.reshape(*given.shape[:3], -1)
        return weights_from(given, names or [""] * given.shape[3], origin)

    def read(self, member: Member, scan: xr.Dataset, scheduler: str | None) -> Labels | Weights:
        if file := self.file_of(member):
            return _read(self.kind, file, self.table)
        return self._in_memory(scan, member.name, scheduler)

    def numbers(self, members: Sequence[Member]) -> dict[str, int]:
        """For folders of masks, each name's label. One scan's folder may lack what others have."""
        names: set[str] = set()
        for member in members if self.kind == WEIGHTS else ():
            with contextlib.suppress(InputError):  # That scan will be refused.
                if (place := self.file_of(member)) is None or place.exists() != place.is_dir():
                    break
                names.update(masks_in(place))
                if str(place) == self.given:
                    break
        return {name: n for n, name in enumerate(sorted(names, key=in_counting_order), 1)}
