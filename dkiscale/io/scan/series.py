"""The series of a scan: each image with its table, and whether they may be joined."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dkiscale.base.errors import Findings, InputError
from dkiscale.dataset.grid import Grid
from dkiscale.io.files.location import Location
from dkiscale.io.gradients.axes import settle_axes
from dkiscale.io.gradients.reading import (
    ECHO_TOLERANCE,
    find_tables,
    read_tables,
    used_volumes,
    world_scheme,
)
from dkiscale.io.nifti.header import NiftiImage, open_image
from dkiscale.io.nifti.images import both_grids, onto_grid
from dkiscale.io.scan.files import SeriesFiles
from dkiscale.io.scan.sidecars import read_sidecar, shared_fields, turned
from dkiscale.math.scheme import Scheme
from dkiscale.options.option import Options


@dataclass(frozen=True)
class Series:
    """As much of a series as could be read."""

    image: NiftiImage | None
    scheme: Scheme | None
    paths: dict[str, Location]  # the text files used, by role
    table_kind: str | None
    echo_time: float | None  # seconds
    sidecar: dict[str, Any] = field(default_factory=dict)
    frame: str | None = None  # the axes of its table's vectors


def read_series(
    files: SeriesFiles,
    reading: Options,
    first_volume: int,
    joining: bool,
    findings: Findings,
    inherited: bool = False,
) -> Series:
    """`first_volume` is the series' place in the whole scan, where --exclude counts."""
    image = scheme = kind = echo_time = frame = None
    paths: dict[str, Location] = {}
    if files.dwi.local is None:
        files.dwi.parent.children()  # One request answers for every file beside the image.
    with findings.caught():
        image = open_image(files.dwi, findings)
    volumes = image.volumes if image else None
    if volumes == 1 and not joining:
        findings.add(
            "single-volume",
            files.dwi,
            "a single 3-D image.",
            "Give the 4-D diffusion series, or all of the scan's images together.",
        )
        return Series(image, None, {}, None, None)
    with findings.caught():
        paths = find_tables(files, volumes) if files.dwi.name else {}
        if volumes == 1 and not paths:
            findings.warn(
                "assumed-baseline",
                files.dwi,
                "one volume with no table, so it is taken as b = 0.",
            )
            scheme = Scheme(np.zeros(1), np.zeros((1, 3)))
        elif image or paths:  # Of a missing image, it is no news that its table is missing too.
            table = read_tables(files.dwi, paths, volumes)
            ignored = [int(volume) - first_volume for volume in reading.exclude or ()]
            affine = image.grid.affine if image else np.eye(4)
            used, evidence = used_volumes(table, ignored), dict[str, Location]()
            if image and "bvec" in paths and not reading.grad_frame:
                named = bool(files.bval or files.bvec) and not inherited
                table, evidence = settle_axes(
                    table, files.dwi, paths["bvec"], named, affine, reading, used, findings
                )
            scheme = world_scheme(table, paths, affine, reading, findings, ignored)
            kind, paths = table.kind, paths | evidence
            frame = reading.grad_frame or table.frame
            if table.echo_times is not None and used.any():
                echo_time = float(table.echo_times[used][0])
    if image is None:
        return Series(image, scheme, paths, kind, echo_time)
    sidecar = read_sidecar(files.dwi)
    with findings.caught() if joining else suppress(InputError):
        echo_time = sidecar.echo_time() or echo_time
    paths |= {"sidecar" + "+" * above: path for above, path in enumerate(sidecar.paths)}
    return Series(image, scheme, paths, kind, echo_time, sidecar.fields, frame)


def joined_sidecar(series: list[Series]) -> dict[str, Any]:
    """The fields that hold for the whole scan."""
    fields = shared_fields([one.sidecar for one in series])
    fields.pop("EchoTime", None)
    time = next((one.echo_time for one in series if one.echo_time), None)
    return {**fields, "EchoTime": time} if time else fields


def _placed(series: Series, grid: Grid, first: str, findings: Findings) -> Series:
    if series.image is None:
        return series
    image = onto_grid(series.image, grid)
    if image is None:
        findings.add(
            "grid-mismatch",
            series.image.path,
            f"is on another grid than {first}, so they cannot be "
            f"joined.{both_grids(series.image, grid, first)}",
            "Preprocess the series together, so that they are aligned and share a grid, or fit "
            "them apart.",
        )
    elif image.turn:
        cosines = np.linalg.solve(grid.affine[:3, :3], series.image.grid.affine[:3, :3])
        series = replace(series, sidecar=turned(series.sidecar, abs(cosines).argmax(0).tolist()))
    return replace(series, image=image or series.image)


def joined(series: list[Series], findings: Findings) -> list[Series]:
    """The series, each to be read in the first one's voxel order."""
    images = [one.image for one in series if one.image]
    seen = set()
    for image in images:
        if (real := image.data_path.resolve()) in seen:
            findings.add("repeated-series", image.path, "is given twice.", "Name each series once.")
        seen.add(real)
    timed = sorted((s.echo_time, str(s.image.path)) for s in series if s.echo_time and s.image)
    if timed and timed[-1][0] - timed[0][0] > ECHO_TOLERANCE:
        (short, one), (long, other) = timed[0], timed[-1]
        findings.add(
            "echo-times-differ",
            "",
            f"{one} has an echo time of {1e3 * short:g} ms and {other} of {1e3 * long:g} ms, so "
            "they cannot be joined: each tissue fades at its own rate, which no one factor can "
            "repair.",
            "Join only series that share an echo time.",
        )
    if not images:
        return series
    return [_placed(one, images[0].grid, str(images[0].path), findings) for one in series]
