"""Transforms that ANTs or FSL wrote, as steps from the points of one image to those of another.

Points move against images: to bring a scan to a template, each of the template's points is sought
in the scan. Registration tools store that direction. Fields are evaluated linearly, as ANTs and FSL
do it; nitransforms would use cubic splines, and reads FSL's fields rightly only for one orientation
of the axes.
"""

import math
import os
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from nibabel.affines import apply_affine

from dkiscale.analysis.members import Member
from dkiscale.analysis.resample import itk
from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array
from dkiscale.dataset.grid import Grid, affine_problem
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import as_given, readable_file
from dkiscale.io.nifti.header import NiftiImage, read_header
from dkiscale.io.nifti.images import open_companion
from dkiscale.io.nifti.voxels import stream_voxels
from dkiscale.io.text import decode
from dkiscale.math.interpolation import Field, Step, carried

ANTS, FSL = "ANTs", "FSL"
_INVERTED = re.compile(r"\[\s*(.+?)\s*,\s*([01])\s*\]")
# NIfTI's intent codes
_RAS_DISPLACEMENTS, _VECTORS, _FNIRT_FIELD = 1006, 1007, 2006
_FNIRT_COEFFICIENTS = (2007, 2008, 2009)
_STRIDE = 3
_READABLE = (
    "Give an affine, a composite or a displacement field from ANTs, or a matrix or a field from "
    "FSL."
)
_PIECE_VALUES = 2**18
# Voxels that differ in size by more than this differ in their unit.
_MOST_ZOOM = 100


def _fsl_affine(grid: Grid) -> Array:
    """Voxels to FSL's millimetres, which run along the image's axes and are left-handed."""
    affine = np.diag([*grid.voxel_size, 1.0])
    if np.linalg.det(grid.affine) > 0:
        affine[0] = [-affine[0, 0], 0, 0, affine[0, 0] * (grid.shape[0] - 1)]
    return affine


def _subtract_positions(field: Array, affine: Array) -> None:
    """Slice by slice, as a whole image of positions would be twice the field's size."""
    first = apply_affine(affine, np.moveaxis(np.indices((*field.shape[:2], 1)), 0, -1))[:, :, 0]
    for k in range(field.shape[2]):
        field[:, :, k] -= first + k * affine[:3, 2]


def _holds_positions(field: Array, affine: Array, margin: float = 1) -> bool:
    """Rather than displacements. Positions grow by about a millimetre each millimetre, so the
    reading that varies less, by a factor of `margin`, is the right one.
    """
    sample = field[::_STRIDE, ::_STRIDE, ::_STRIDE]
    moves = sample.astype(np.float64)
    _subtract_positions(moves, affine * [_STRIDE, _STRIDE, _STRIDE, 1])
    return bool(margin * moves.std(axis=(0, 1, 2)).sum() < sample.std(axis=(0, 1, 2)).sum())


def _check_fsl_unit(image: NiftiImage) -> None:
    if image.converted:
        raise InputError(
            "unclear-length-unit",
            image.path,
            "its lengths are not in mm, so FSL's transform could be in its unit or in mm.",
            "Convert the images to mm, and register them again.",
        )


def _read_vectors(image: NiftiImage) -> Array:
    values = np.empty(3 * math.prod(image.grid.shape), np.float32)
    with stream_voxels(image, Findings()) as stream:
        for piece in np.split(values, range(_PIECE_VALUES, len(values), _PIECE_VALUES)):
            piece[:] = stream.read(len(piece))
            if not np.isfinite(piece).all():
                cause = "the field has NaN or infinite values."
                remedy = "Register the scan again."
                raise InputError("unreadable-transform", image.path, cause, remedy)
    return values.reshape((*image.grid.shape, 3), order="F")


def _read_field(path: Location) -> tuple[str, Field]:
    header = read_header(path)
    intent, as_itk = int(header["intent_code"]), header.get_data_shape()[3:] == (1, 3)
    if intent in _FNIRT_COEFFICIENTS:
        raise InputError(
            "unsupported-transform",
            path,
            "holds FNIRT's spline coefficients.",
            "Make a field of them: fnirtfileutils --in=FILE --ref=TEMPLATE --out=FIELD --withaff",
        )
    image = open_companion(path, Findings(), "--transform", 3)
    field, grid = _read_vectors(image), image.grid
    if intent == _RAS_DISPLACEMENTS or (as_itk and intent != _FNIRT_FIELD):
        # Within the margin lies a field of ANTs' that turns the head right round.
        positions = _holds_positions(field, grid.affine, margin=2)
        if positions or header["intent_name"].item().startswith(b"NREG"):
            raise InputError(
                "unsupported-transform",
                path,
                "is not a field of ANTs' displacements.",
                "SPM's and NiftyReg's fields are not read: give ANTs' or FSL's, or apply it to "
                "the NIfTI maps with its own tool.",
            )
        # As in ITK's NiftiImageIO, the vectors are in mm whatever the unit of the grid.
        if intent != _RAS_DISPLACEMENTS:
            field[..., :2] *= -1
        return ANTS, Field(field, grid.affine, ends=True)
    if header["descrip"].item().startswith(b"MRtrix"):
        cause = "is MRtrix3's, whose fields are not read."
        raise InputError("unsupported-transform", path, cause, "Give ANTs' or FSL's.")
    if intent == _VECTORS:
        raise InputError(
            "unclear-transform",
            path,
            "has the intent code of ANTs' fields, 1007, but the four dimensions of FSL's.",
            "If it is ANTs', give it the shape (X, Y, Z, 1, 3); if FSL's, the intent code 2006.",
        )
    _check_fsl_unit(image)
    affine = _fsl_affine(grid)
    if _holds_positions(field, affine):  # FSL does not record which it wrote.
        _subtract_positions(field, affine)
    return FSL, Field(field, affine, ends=False)


def _read_steps(path: Location) -> tuple[str, list[Step]]:
    """The tool that wrote a file, judged by its content, and its steps in the order applied."""
    with readable_file(path).open() as file:
        start = file.read(352)
        file.seek(0)
        if start.startswith(b"\x89HDF"):
            return ANTS, itk.read_hdf5(file)
        if start.startswith(b"\x1f\x8b") or b"n+1\0" in start or b"n+2\0" in start:
            tool, field = _read_field(path)
            return tool, [field]
        if start.startswith(b"MATLAB") or (b"\0" in start and b"Transform" in start):
            return ANTS, itk.read_matlab(file)
        text = decode(file.read(), path, _READABLE)
    if "#Insight" in text:
        return ANTS, itk.parse_text(text)
    # FLIRT's matrix takes the scan to the template, unlike everything else here.
    matrix = np.array(text.split(), float).reshape(4, 4)
    if not np.allclose(matrix[3], [0, 0, 0, 1], atol=1e-5):
        raise ValueError("its last row is not 0 0 0 1")
    return FSL, [np.linalg.inv(matrix)]


def split_inverse(transform: Any) -> tuple[str, bool]:
    """A file, and whether it was given as `[FILE,1]`, ANTs' way to ask for its inverse."""
    given = os.fspath(transform)
    inverted = _INVERTED.fullmatch(given)
    name, flag = inverted.groups() if inverted else (given, "0")
    return str(as_given(name)), flag == "1"


def spelt(transforms: Iterable[tuple[str, bool]]) -> list[str]:
    """The reverse of `split_inverse`."""
    return [f"[{path},1]" if inverse else path for path, inverse in transforms]


def transforms_of(member: Member, patterns: Iterable[str] | None) -> list[tuple[str, bool]]:
    """A scan's own files, and whether each is inverted."""
    split = map(split_inverse, patterns or ())
    return [(str(member.file(pattern).absolute()), inverse) for pattern, inverse in split]


def _read(transform: Any) -> tuple[str, list[Step]]:
    name, inverse = split_inverse(transform)
    try:
        tool, steps = _read_steps(as_given(name))
        matrices = [step for step in steps if not isinstance(step, Field)]
        if not steps or any(map(affine_problem, matrices)):
            raise ValueError("it is empty, singular or not finite")
    except InputError:
        raise
    except Exception as error:  # The parsers of five formats raise a dozen kinds.
        cause = f"not a transform that can be read ({error})."
        raise InputError("unreadable-transform", name, cause, _READABLE) from error
    if inverse:
        if len(matrices) < len(steps):
            remedy = "Give the inverse field instead."
            raise InputError("unsupported-transform", name, "a field cannot be inverted.", remedy)
        steps = [np.linalg.inv(matrix) for matrix in reversed(matrices)]
    return tool, steps


def transform_files(transforms: Any) -> list[str]:
    """From Python: no file, one, or several."""
    given = () if transforms is None else transforms
    files = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return [path_of(file, "Transforms") for file in files]


def path_of(file: Any, what: str) -> str:
    if not isinstance(file, str | os.PathLike):
        cause = f"{what} are read from files, not from a {type(file).__name__}."
        raise InputError("bad-argument", "", cause, "Give their paths.")
    return str(file)


class Chain(NamedTuple):
    """Transforms in the order that they are applied to points."""

    steps: list[Step]
    is_fsls: bool = False

    def between(self, fixed: Grid, moving: Grid, file: object) -> list[Step]:
        """The steps from the voxels of the grid that is to be filled to those of the one to read.

        `file` is the image that does not come from a fit.
        """
        start, end = (_fsl_affine(g) if self.is_fsls else g.affine for g in (fixed, moving))
        steps = [start, *self.steps, np.linalg.inv(end)]
        first, last = carried(np.array([[0, 0, 0], fixed.shape]), steps)
        zoom = np.linalg.norm(last - first) / np.linalg.norm(fixed.shape)
        if not 1 / _MOST_ZOOM < zoom < _MOST_ZOOM:
            raise InputError(
                "unclear-length-unit",
                file,
                f"its voxels and the scan's differ in size by a factor of {zoom:.3g}, so "
                f"their lengths cannot be in one unit.\n  from: {moving}\n  to: {fixed}\n",
                "Correct the unit in the header that is wrong. If it is the scan's, fit it again.",
            )
        return steps

    def check_unit(self, image: NiftiImage | None) -> None:
        if self.is_fsls and image:
            _check_fsl_unit(image)


def read_transforms(transforms: Sequence[str]) -> Chain:
    """They are in the order of antsApplyTransforms' -t."""
    read = [_read(transform) for transform in transforms]
    tools = {tool for tool, _ in read}
    if len(tools) > 1:
        raise InputError(
            "mixed-transforms",
            ", ".join(transforms),
            "some are ANTs' and some FSL's, whose coordinates depend on images that are not given.",
            "Convert them to one tool's format.",
        )
    return Chain([step for _, steps in read for step in steps], FSL in tools)
