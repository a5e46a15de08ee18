"""Where a Dataset's voxels lie in the world.

The scalar coordinate `grid` holds the affine as JSON text. Being a value and not an attribute,
it survives arithmetic, and xarray drops it when two grids that differ are combined. The
coordinates i, j and k keep each voxel's original index, so slicing can be accounted for.
"""

import itertools
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array

SPACE = ("i", "j", "k")
SCANNER_SPACE = 1  # NIfTI's code for scanner coordinates

# Grids match if no voxel is further than this from its twin, as a share of the smallest voxel
# side. It covers affines rounded to float32, or to four decimals, by another tool.
_TOLERANCE = 0.05
_LONGEST_MM = 1e7


@dataclass(frozen=True)
class Turn:
    """A permutation of an image's axes, and then a reversal of those whose sign is negative."""

    shape: tuple[int, ...]  # before turning
    axes: tuple[int, ...]
    signs: tuple[int, ...]

    def apply(self, volume: Array) -> Array:
        turned = volume.transpose(*self.axes, *range(3, volume.ndim))
        return turned[tuple(slice(None, None, sign) for sign in self.signs)]


@dataclass(frozen=True, eq=False)
class Grid:
    shape: tuple[int, ...]
    affine: Array  # (4, 4): voxel indices to world millimetres, RAS+
    space_code: int = SCANNER_SPACE

    @property
    def voxel_size(self) -> Array:
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    def scaled(self, factor: float) -> "Grid":
        return Grid(self.shape, np.diag([factor] * 3 + [1]) @ self.affine, self.space_code)

    def coordinates(self) -> dict[str, Any]:
        text = json.dumps({"affine": self.affine.tolist(), "space_code": self.space_code})
        indices = {dim: np.arange(size) for dim, size in zip(SPACE, self.shape, strict=True)}
        return {**indices, "grid": np.array(text, dtype=object)}

    def matches(self, other: "Grid") -> bool:
        if self.shape != other.shape:
            return False
        corners = np.array(list(itertools.product(*((0, n) for n in self.shape), (1,))))
        shifts = np.linalg.norm(corners @ (self.affine - other.affine).T, axis=1)
        return bool(shifts.max() <= _TOLERANCE * self.voxel_size.min())

    def turn_onto(self, other: "Grid") -> "Turn | None":
        """How to reorder this grid's voxels into the other's, if both have the same voxels.

        Most tools copy a scan's affine to its mask but not its unit. So voxels that would
        coincide, but for a factor between NIfTI's units of length, are the same voxels.
        """
        steps = np.linalg.solve(self.affine[:3, :3], other.affine[:3, :3])
        axes = tuple(map(int, abs(steps).argmax(axis=0)))
        if len(set(axes)) < 3:
            return None
        signs = tuple(1 if steps[axis, place] > 0 else -1 for place, axis in enumerate(axes))
        selection = np.diag([0.0, 0, 0, 1])
        for place, (axis, sign) in enumerate(zip(axes, signs, strict=True)):
            selection[axis, [place, 3]] = sign, (self.shape[axis] - 1) * (sign < 0)
        turned = Grid(tuple(self.shape[axis] for axis in axes), self.affine @ selection)
        same = any(turned.scaled(factor).matches(other) for factor in (1, 1e-3, 1e3))
        return Turn(self.shape, axes, signs) if same else None

    def __str__(self) -> str:
        from nibabel.orientations import aff2axcodes

        sizes = " x ".join(f"{size:.4g}" for size in self.voxel_size)
        origin = ", ".join(f"{x:.2f}" for x in self.affine[:3, 3])
        axes = "".join(map(str, aff2axcodes(self.affine)))
        cosine = (abs(self.affine[:3, :3]).max(axis=0) / self.voxel_size).min()
        tilt = np.degrees(np.arccos(min(cosine, 1)))
        return (
            f"{' x '.join(map(str, self.shape))} voxels of {sizes} mm, axes {axes} tilted "
            f"{tilt:.1f} degrees, first voxel at ({origin})"
        )


def affine_problem(affine: Array) -> str | None:
    if affine.shape != (4, 4) or not np.isfinite(affine).all():
        return "is not a finite 4 x 4 matrix"
    if abs(affine).max() > _LONGEST_MM:
        return f"has an entry of {abs(affine).max():.3g} mm"
    if np.linalg.svd(affine[:3, :3], compute_uv=False).min() < 1 / _LONGEST_MM:
        return "is singular"
    return None


def grid_of(data: xr.Dataset | xr.DataArray) -> Grid:
    """The grid of the voxels that `data` holds now, after any slicing."""
    if "grid" not in data.coords or data["grid"].ndim:
        raise InputError(
            "lost-grid",
            "",
            "This Dataset has no `grid` coordinate, which xarray drops when images on "
            "different grids are combined, and in a few operations such as `quantile`.",
            "If all its images were on one grid, put it back with "
            "`.assign_coords(grid=original.grid)`. If not, resample them first.",
        )
    record = json.loads(data["grid"].values.item())
    selection = np.eye(4)
    shape = []
    for axis, dim in enumerate(SPACE):
        if dim not in data.coords:
            raise InputError(
                "lost-grid",
                "",
                f"This Dataset has lost its `{dim}` coordinate.",
                "Keep i, j and k.",
            )
        indices = np.atleast_1d(data[dim].values)
        steps = np.unique(np.diff(indices))
        if len(steps) > 1 or not len(indices) or 0 in steps:
            raise InputError(
                "lost-grid",
                "",
                f"The voxels selected along `{dim}` are not evenly spaced, so no affine describes "
                "them.",
                "Select with slices.",
            )
        selection[axis, axis] = steps[0] if len(steps) else 1
        selection[axis, 3] = indices[0]
        shape.append(len(indices))
    return Grid(tuple(shape), np.array(record["affine"]) @ selection, record["space_code"])


def restore_space(dataset: xr.Dataset) -> xr.Dataset:
    """Give back, with length one, any of i, j and k that indexing by a number removed."""
    lost = [dim for dim in SPACE if dim in dataset.coords and dim not in dataset.dims]
    return dataset.expand_dims(lost) if lost else dataset
