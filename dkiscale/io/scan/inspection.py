"""All that can be learnt of a scan, and found wrong with it, before its signal is read."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array
from dkiscale.dataset.grid import Grid
from dkiscale.dataset.provenance import new_record
from dkiscale.dataset.selection import kept_volumes
from dkiscale.io.gradients.reading import to_world
from dkiscale.io.nifti.checksum import describe_file, describe_input
from dkiscale.io.nifti.header import NiftiImage
from dkiscale.io.nifti.mask import read_mask
from dkiscale.io.scan.files import ScanFiles
from dkiscale.io.scan.history import add_history
from dkiscale.io.scan.series import Series, joined, joined_sidecar, read_series
from dkiscale.io.scan.sidecars import kept_fields
from dkiscale.math.scheme import Scheme
from dkiscale.options.reading import MOST_VOLUMES


@dataclass
class Inspection:
    """What could not be read is None, and `findings` says why."""

    series: list[Series] = field(default_factory=list)
    grid: Grid | None = None
    scheme: Scheme | None = None  # of the kept volumes
    kept: Array | None = None
    mask: Array | None = None
    table_name: str = ""
    findings: Findings = field(default_factory=Findings)


@dataclass(frozen=True)
class CheckedScan:
    """A scan whose headers, tables and mask are sound. Its signal is still unread."""

    files: ScanFiles
    images: tuple[NiftiImage, ...]
    kept: Array  # the volumes to read, counted through all the series
    scheme: Scheme  # of those volumes
    table_name: str
    mask: Array | None
    attrs: dict[str, Any]
    sidecar: dict[str, Any]
    table_axes: Array  # the matrix that takes the first table's vectors to world axes

    @property
    def grid(self) -> Grid:
        return self.images[0].grid

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.grid.shape, len(self.kept))

    @property
    def series_of_volume(self) -> Array:
        counts = [image.volumes for image in self.images]
        return np.repeat(np.arange(len(counts)), counts)[self.kept]


def role_of(role: str, series: int) -> str:
    """The key in a scan's record of inputs: dwi, dwi_2, dwi_3 and so on."""
    return f"{role}_{series + 1}" if series else role


def _join_schemes(found: Inspection, schemes: list[Scheme], files: ScanFiles) -> None:
    bvals = np.concatenate([scheme.bvals for scheme in schemes])
    directions = np.concatenate([scheme.directions for scheme in schemes])
    if len(bvals) > MOST_VOLUMES:
        raise InputError(
            "too-many-volumes",
            found.table_name,
            f"{len(bvals):,} volumes in all, and the limit is {MOST_VOLUMES:,}.",
            "Join fewer series.",
        )
    exclude = [int(volume) for volume in files.reading.exclude or ()]
    kept = kept_volumes(
        Scheme(bvals, directions), exclude, files.reading.max_b, str(files.images[0])
    )
    found.kept, found.scheme = kept, Scheme(bvals[kept], directions[kept])


def inspect_scan(files: ScanFiles) -> Inspection:
    """Carries on past each problem, to find the others."""
    found = Inspection()
    findings = found.findings
    first_volume, joining = 0, len(files.images) > 1
    with findings.caught():
        for named in files.series():
            series = read_series(
                named, files.reading, first_volume, joining, findings, files.inherited
            )
            first_volume += series.image.volumes if series.image else 0
            found.series.append(series)
    found.series = joined(found.series, findings)
    tables = (one.paths.get("bval") or one.paths.get("grad") for one in found.series)
    found.table_name = " + ".join(dict.fromkeys(str(path) for path in tables if path))
    schemes = [one.scheme for one in found.series if one.scheme]
    if schemes and len(schemes) == len(found.series):
        with findings.caught():
            _join_schemes(found, schemes, files)
    if image := next((one.image for one in found.series if one.image), None):
        found.grid = image.grid
        if files.mask:
            with findings.caught():
                found.mask = read_mask(files.mask, image.grid, str(image.path), findings)
    return found


def _inputs(series: list[Series], files: ScanFiles) -> dict[str, Any]:
    """Each image gets its checksum later, as it is read."""
    inputs = {}
    for number, one in enumerate(series):
        assert one.image is not None
        inputs[role_of("dwi", number)] = describe_file(one.image.data_path)
        header = {"header": one.image.path} if one.image.path != one.image.data_path else {}
        for role, path in {**header, **one.paths}.items():
            inputs[role_of(role, number)] = describe_input(path)
    if files.mask:
        inputs["mask"] = describe_input(files.mask)
    return inputs


def checked_scan(files: ScanFiles, found: Inspection) -> CheckedScan:
    """Refuses with every problem found."""
    found.findings.refuse()
    assert found.scheme is not None and found.kept is not None
    images = tuple(one.image for one in found.series if one.image)
    attrs = new_record(_inputs(found.series, files), found.findings)
    attrs["options"] = files.reading.chosen()
    add_history(attrs, [(one.image.path, one.sidecar) for one in found.series if one.image])
    sidecar = joined_sidecar(found.series)
    if acquisition := kept_fields(sidecar):
        attrs["acquisition"] = acquisition
    left_out = np.setdiff1d(np.arange(sum(image.volumes for image in images)), found.kept)
    if len(left_out):
        attrs["options"]["excluded_volumes"] = left_out.tolist()
    frame = next((one.frame for one in found.series if one.table_kind), None)
    axes = to_world(np.eye(3), frame, images[0].grid.affine).T
    return CheckedScan(
        files, images, found.kept, found.scheme, found.table_name, found.mask, attrs, sidecar, axes
    )
