"""What a NIfTI header says, and whether it can be believed."""

import io
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from isal.isal_zlib import error as IsalError
from nibabel.spatialimages import HeaderDataError

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.words import format_size
from dkiscale.dataset.grid import Grid, Turn, affine_problem
from dkiscale.io.files.location import Location, Status
from dkiscale.io.files.paths import readable_file
from dkiscale.io.nifti.other_formats import not_nifti, refuse_dicom_folder
from dkiscale.options.reading import MOST_AXIS_VOXELS, MOST_VOLUMES, MOST_VOXELS

GZIP_MAGIC = b"\x1f\x8b\x08"
_HEADERS: dict[int, Any] = {348: nib.Nifti1Header, 540: nib.Nifti2Header}
_SINGLE, _PAIR = (b"n+1", b"n+2"), (b"ni1", b"ni2")
_START_BYTES = 4096
_DEFLATE_BEST_RATIO = 1032
_OTHER_LENGTH_UNITS = {1: ("metres", 1e3), 3: ("micrometres", 1e-3)}
# The shortest side of a voxel, from the finest atlas of a mouse to a coarse displacement field.
_LEAST_VOXEL_MM, _MOST_VOXEL_MM = 0.009, 15


@dataclass(frozen=True)
class NiftiImage:
    """A NIfTI file whose header has been read. Reading it applies `turn`, which gives `grid`."""

    path: Location
    grid: Grid
    volumes: int
    dtype: np.dtype[Any]
    offset: int
    slope: float
    intercept: float
    data_path: Location  # differs from `path` in a .hdr and .img pair
    gzipped: bool
    turn: Turn | None = None
    converted: bool = False  # whether the header has lengths in another unit than `grid`

    @property
    def end(self) -> int:
        """The inflated length of the data's file, by the header."""
        return self.offset + math.prod(self.grid.shape) * self.volumes * self.dtype.itemsize


def damaged(path: Location, cause: str) -> InputError:
    return InputError(
        "damaged-file", path, f"the file is cut short or damaged ({cause}).", "Copy it again."
    )


def is_gzipped(path: Location) -> bool:
    with readable_file(path).open() as file:
        return file.read(len(GZIP_MAGIC)) == GZIP_MAGIC


@contextmanager
def inflated(
    file: Any, path: Location, gzipped: bool, ahead: io.BufferedIOBase | None = None
) -> Iterator[io.BufferedIOBase]:
    """`ahead` is the content of a gzipped file, if that is being inflated already."""
    if not gzipped:
        yield file
        return
    try:
        with ahead or igzip.IGzipFile(None, "rb", 1, file) as stream:
            yield stream
    except (EOFError, igzip.BadGzipFile, IsalError) as error:  # type: ignore[misc]
        raise damaged(path, str(error)) from error


def _partner(path: Location, own: str, other: str) -> Location | None:
    """The other half of a .hdr and .img pair."""
    match = re.fullmatch(rf"(.*)\.{own}(\.gz)?", path.name, re.IGNORECASE)
    endings = (other, f"{other}.gz", other.upper()) if match else ()
    names = (path.with_name(f"{match[1]}.{ending}") for ending in endings if match)
    return next((name for name in names if name.exists()), None)


def read_header(path: Location) -> Any:
    """The nibabel header, unchecked. The file is judged by its content, whatever its name."""
    if path.local and os.path.isdir(path.local):
        refuse_dicom_folder(path)
    gzipped = is_gzipped(path)
    with path.open() as file, inflated(file, path, gzipped) as stream:
        start = stream.read(_START_BYTES)
    for order, symbol in (("little", "<"), ("big", ">")):
        size = int.from_bytes(start[:4], order)  # type: ignore[arg-type]
        if size in _HEADERS and len(start) >= size:
            header = _HEADERS[size](start[:size], endianness=symbol, check=False)
            if header["magic"].item() in _SINGLE + _PAIR:
                return header
    raise not_nifti(path, start)


def read_description(path: Location) -> str:
    return str(read_header(path)["descrip"].item().decode("ascii", "replace"))


def _forms(header: Any) -> dict[str, Any]:
    """The affines that are set, the preferred one first."""
    # The standard reads any qfac but a negative one as 1, and other readers forgive these sizes.
    pixdim = header["pixdim"]
    pixdim[0] = -1 if pixdim[0] < 0 else 1
    pixdim[1:4] = np.where(pixdim[1:4] == 0, 1, abs(pixdim[1:4]))
    forms = {"sform": header.get_sform()} if header["sform_code"] > 0 else {}
    if header["qform_code"] > 0:
        try:
            forms["qform"] = header.get_qform()
        except (HeaderDataError, ValueError):
            forms["qform"] = np.full((4, 4), np.nan)
    return forms


def _disagree(sform: Grid, qform: Grid) -> bool:
    if sform.matches(qform):
        return False
    # A qform cannot hold shear, so compare it with the nearest that the sform could have.
    nearest = nib.Nifti2Header()
    nearest.set_qform(sform.affine)
    return not Grid(sform.shape, nearest.get_qform()).matches(qform)


def _grid(header: Any, shape: tuple[int, ...], path: Location, findings: Findings) -> Grid:
    forms = _forms(header) or {"voxel size": header.get_base_affine()}
    faults = {name: affine_problem(affine) for name, affine in forms.items()}
    sound = [name for name in forms if not faults[name]]
    wrong = " and ".join(f"its {name} {fault}" for name, fault in faults.items() if fault)
    if not sound:
        raise InputError(
            "bad-affine", path, f"{wrong}.", "Repair the header's affine, or convert it again."
        )
    used = sound[0]
    grid = Grid(shape, forms[used], 0 if used == "voxel size" else int(header[f"{used}_code"]))
    if wrong:
        findings.warn("bad-affine", path, f"{wrong}, so its {used} is used.")
    elif used == "voxel size":
        findings.warn(
            "no-orientation",
            path,
            f"neither sform nor qform is set, so its orientation is a guess: {grid}.",
        )
    elif len(sound) == 2 and _disagree(grid, qform := Grid(shape, forms["qform"])):
        findings.warn(
            "affines-disagree",
            path,
            f"its sform and qform disagree, and the sform is used.\n  sform: {grid}\n  qform: "
            f"{qform}",
        )
    return grid


def _mm_per_unit(header: Any, grid: Grid, path: Location, findings: Findings) -> float:
    """The header is believed, unless its voxels are of a possible size only in mm."""
    unit, factor = _OTHER_LENGTH_UNITS.get(int(header["xyzt_units"]) & 7, ("mm", 1.0))
    if factor == 1:
        return 1.0
    side = grid.voxel_size.min()
    as_stated, as_mm = (_LEAST_VOXEL_MM <= mm <= _MOST_VOXEL_MM for mm in (side * factor, side))
    if as_mm and not as_stated:
        cause = f"its header gives voxels of {side:.4g} {unit}, so its lengths are taken as mm."
        findings.warn("false-length-unit", path, cause)
        return 1.0
    findings.warn("length-unit", path, f"its lengths are in {unit}, and are converted to mm.")
    return factor


def _shape(header: Any, path: Location) -> tuple[tuple[int, ...], int]:
    """The spatial shape and the number of volumes, which may lie along any later axis."""
    rank, *sizes = map(int, header["dim"])
    shape = (*sizes[:rank], 1, 1, 1)
    if not 1 <= rank <= 7 or min(shape) < 1 or sum(size > 1 for size in shape[3:]) > 1:
        raise InputError(
            "wrong-dimensions",
            path,
            f"its header gives {rank} dimensions, {tuple(sizes[:rank])}.",
            "Give an image with three axes of space and at most one of volumes.",
        )
    space, volumes = shape[:3], math.prod(shape[3:])
    for count, limit, what in (
        (volumes, MOST_VOLUMES, "volumes"),
        (math.prod(space), MOST_VOXELS, "voxels in a volume"),
        (max(space), MOST_AXIS_VOXELS, "voxels along an axis"),
    ):
        if count > limit:
            raise InputError(
                "image-too-large",
                path,
                f"its header claims {count:,} {what}, and the limit is {limit:,}.",
                "If the header is right, split the image; if not, convert it again.",
            )
    return space, volumes


def _dtype(header: Any, path: Location) -> np.dtype[Any]:
    try:
        dtype: np.dtype[Any] = header.get_data_dtype()
    except KeyError:
        dtype = np.dtype("V0")
    if dtype.kind not in "iuf":
        raise InputError(
            "wrong-data-type",
            path,
            f"holds {header.get_value_label('datatype')} data.",
            "Give a magnitude image of integers or floats; mrcalc FILE -abs NEW_FILE makes one "
            "from complex data.",
        )
    return dtype


def _scaling(header: Any) -> tuple[float, float]:
    slope, intercept = float(header["scl_slope"]), float(header["scl_inter"])
    if slope == 0 or not math.isfinite(slope):  # The standard's way of saying "not scaled".
        return 1.0, 0.0
    return slope, intercept if math.isfinite(intercept) else 0.0


def _check_size(image: NiftiImage) -> None:
    size = (image.data_path.stat() or Status(0, 0)).size
    if image.end > size * (_DEFLATE_BEST_RATIO if image.gzipped else 1):
        cause = (
            f"its header claims {format_size(image.end)}, more than a file of {size:,} bytes "
            "can hold"
        )
        raise damaged(image.data_path, cause)


def open_image(path: Location, findings: Findings) -> NiftiImage:
    header_path = _partner(path, "img", "hdr") or path
    header = read_header(header_path)
    data_path, least_offset = header_path, header.single_vox_offset
    if header["magic"].item() in _PAIR:
        partner = path if header_path != path else _partner(path, "hdr", "img")
        if partner is None:
            raise InputError(
                "no-such-file", path, "a header whose .img file is missing.", "Put it beside this."
            )
        data_path, least_offset = partner, 0
    with np.errstate(all="ignore"):
        space, volumes = _shape(header, path)
        dtype = _dtype(header, path)
        grid = _grid(header, space, path, findings)
        factor = _mm_per_unit(header, grid, path, findings)
        offset, scaling = float(header["vox_offset"]), _scaling(header)
    if not 0 <= offset < 2**53:
        raise damaged(path, f"its header puts the data at byte {offset:g}")
    image = NiftiImage(
        header_path,
        grid if factor == 1 else grid.scaled(factor),
        volumes,
        dtype,
        max(int(offset), least_offset),
        *scaling,
        data_path,
        is_gzipped(data_path),
        converted=factor != 1,
    )
    _check_size(image)
    return image
