"""Transforms that ANTs or FSL wrote, as functions from a template's points to a scan's.

Registration tools store that direction, since it is the one that resampling needs. Fields are
evaluated linearly, as ANTs and FSL do it; nitransforms would use cubic splines, and reads FSL's
fields rightly only for one orientation of the axes.
"""

import os
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from dkiscale.analysis.interpolation import Field, voxel_indices
from dkiscale.analysis.resample import itk
from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array
from dkiscale.dataset.grid import Grid, affine_problem
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import on_disk, readable_file
from dkiscale.io.nifti.header import NiftiImage, open_image, read_header
from dkiscale.io.nifti.images import read_image
from dkiscale.io.text import decode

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

PointMap = Callable[[Array], Array]


def _fsl_affine(grid: Grid) -> Array:
    """Voxels to FSL's millimetres, which run along the image's axes and are left-handed."""
    affine = np.diag([*grid.voxel_size, 1.0])
    if np.linalg.det(grid.affine) > 0:
        affine[0] = [-affine[0, 0], 0, 0, affine[0, 0] * (grid.shape[0] - 1)]
    return affine


def _positions(field: Array, affine: Array) -> Array:
    return apply_affine(affine, voxel_indices(field.shape[:3])).reshape(field.shape)


def _holds_positions(field: Array, affine: Array, margin: float = 1) -> bool:
    """Rather than displacements. Positions grow by about a millimetre each millimetre, so the
    reading that varies less, by a factor of `margin`, is the right one.
    """
    sample = field[::_STRIDE, ::_STRIDE, ::_STRIDE]
    moves = sample - _positions(sample, affine * [_STRIDE, _STRIDE, _STRIDE, 1])
    return bool(margin * moves.std(axis=(0, 1, 2)).sum() < sample.std(axis=(0, 1, 2)).sum())


def _check_fsl_unit(image: NiftiImage) -> None:
    if image.converted:
        raise InputError(
            "unclear-length-unit",
            image.path,
            "its lengths are not in mm, so FSL's transform could be in its unit or in mm.",
            "Convert the images to mm, and register them again.",
        )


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
    field, grid = read_image(path, Findings(), "--transform", 3)
    if not np.isfinite(field).all():
        cause = "the field has NaN or infinite values."
        raise InputError("unreadable-transform", path, cause, "Register the scan again.")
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
        moves = field if intent == _RAS_DISPLACEMENTS else field * itk.LPS_TO_RAS
        return ANTS, Field(moves, grid.affine, ends=True)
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
    _check_fsl_unit(open_image(path, Findings()))
    affine = _fsl_affine(grid)
    if _holds_positions(field, affine):  # FSL does not record which it wrote.
        field = field - _positions(field, affine)
    return FSL, Field(field, affine, ends=False)


def _read_steps(path: Location) -> tuple[str, list[itk.Step]]:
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
    return str(on_disk(name)), flag == "1"


def _read(transform: Any) -> tuple[str, list[PointMap]]:
    name, inverse = split_inverse(transform)
    try:
        tool, steps = _read_steps(OnDisk(name))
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
    return tool, [s if isinstance(s, Field) else partial(apply_affine, s) for s in steps]


def read_transforms(transforms: Sequence[Any], template: NiftiImage, scan: Grid) -> list[PointMap]:
    """The functions which, applied in turn, take the template's voxel indices to the scan's."""
    read = [_read(transform) for transform in transforms]
    tools = {tool for tool, _ in read}
    if len(tools) > 1:
        raise InputError(
            "mixed-transforms",
            ", ".join(map(str, transforms)),
            "some are ANTs' and some FSL's, whose coordinates depend on images that are not given.",
            "Convert them to one tool's format.",
        )
    if FSL in tools:
        _check_fsl_unit(template)
    start, end = (_fsl_affine(g) if FSL in tools else g.affine for g in (template.grid, scan))
    steps = [step for _, steps in read for step in steps]
    return [partial(apply_affine, start), *steps, partial(apply_affine, np.linalg.inv(end))]
