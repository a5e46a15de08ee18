"""Images that go with a scan, such as masks and noise maps, read whole."""

import math
import shlex
from dataclasses import replace

import numpy as np

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array
from dkiscale.dataset.grid import Grid
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import is_nifti_name
from dkiscale.io.nifti.header import NiftiImage, open_image
from dkiscale.io.nifti.voxels import stream_voxels


def onto_grid(image: NiftiImage, grid: Grid) -> NiftiImage | None:
    """The image, to be read in this grid's order; None if its voxels lie elsewhere."""
    if image.grid.matches(grid):
        return image
    turn = image.grid.turn_onto(grid)
    if turn and (turn.axes, turn.signs) == ((0, 1, 2), (1, 1, 1)):  # Only its unit differs.
        return replace(image, grid=grid)
    return replace(image, grid=grid, turn=turn) if turn else None


def both_grids(image: NiftiImage, grid: Grid, scan: str) -> str:
    return f"\n  {image.path.name}: {image.grid}\n  {scan.rpartition('/')[2]}: {grid}\n"


def open_companion(
    path: Location,
    findings: Findings,
    option: str,
    volumes: int,
    on: tuple[Grid, str] | None = None,
) -> NiftiImage:
    """The header of the image given with `option`. `on` is a grid to match, and its file.

    A single volume may be stored with its axes in another order or direction. Several may not,
    since they may be components along those axes.
    """
    image = open_image(path, findings)
    grids = both_grids(image, *on) if on else ""
    if image.volumes != volumes:
        raise InputError(
            "count-mismatch",
            path,
            f"has {image.volumes} volume{'s' * (image.volumes > 1)}, but {option} needs "
            f"{volumes}.{grids}",
            f"Check the file given with {option}.",
        )
    if on is None:
        return image
    placed = onto_grid(image, on[0])
    if placed is None:
        # A store, or a Dataset made from arrays, is nothing that mrgrid could read.
        template = on[1] if is_nifti_name(on[1]) else "fa.nii.gz"
        raise InputError(
            "grid-mismatch",
            path,
            f"is on another grid than {on[1]}.{grids}",
            f"Give this scan's own file with {option} or, if the two are aligned, resample it: "
            f"mrgrid {shlex.quote(str(path))} regrid -template {shlex.quote(template)} -interp "
            "nearest new.nii.gz",
        )
    if placed.turn and volumes > 1:
        raise InputError(
            "axes-mismatch",
            path,
            f"has its axes in another order or direction than {on[1]}, so its components could be "
            f"along either's.{grids}",
            f"Give {option} a file stored as the scan is.",
        )
    return placed


def read_image(
    path: Location,
    findings: Findings,
    option: str,
    volumes: int,
    on: tuple[Grid, str] | None = None,
) -> tuple[Array, Grid]:
    """An (i, j, k, volume) float32 array, and its grid."""
    image = open_companion(path, findings, option, volumes, on)
    shape = (*image.grid.shape, volumes)
    with stream_voxels(image, findings) as stream:
        values = np.require(stream.read(math.prod(shape)), requirements="W")
    return values.reshape(shape, order="F"), image.grid
