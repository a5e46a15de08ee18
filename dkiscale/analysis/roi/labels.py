"""Label images, and putting them on a scan's grid."""

import zlib
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.freesurfer.mghformat import MGHError

from dkiscale.analysis.interpolation import nearest, voxel_indices
from dkiscale.base.errors import Findings, InputError, warn
from dkiscale.base.types import Array
from dkiscale.dataset.grid import Grid
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import readable_file
from dkiscale.io.nifti.images import read_image

_EXACT_IN_FLOAT32 = 2**24
_FLOAT_ERROR = 1e-3


@dataclass(frozen=True, eq=False)
class Labels:
    """`present` lists every label but 0, the background; some may be lost in resampling."""

    image: Array
    present: Array
    grid: Grid
    source: str

    def on(self, grid: Grid, scan: str, resample: bool) -> Array:
        if self.grid.matches(grid):
            return self.image
        if turn := self.grid.turn_onto(grid):
            return turn.apply(self.image)
        if not resample:
            raise InputError(
                "grid-mismatch",
                self.source,
                f"is on another grid than {scan}.\n  labels: {self.grid}\n  scan: {grid}\n",
                "If both are in the same space, add --resample (resample=True in Python). If "
                "not, register the labels to the scan first.",
            )
        places = nib.affines.apply_affine(
            np.linalg.inv(self.grid.affine) @ grid.affine, voxel_indices(grid.shape)
        )
        image = nearest(self.image, places).reshape(grid.shape)
        if not image.any():
            raise InputError(
                "grid-mismatch",
                self.source,
                f"no label lies within {scan}, so they are not in the same space.",
                "Register the labels to the scan first.",
            )
        return image


def _rounding_error(span: float) -> float:
    """How far from whole a label can be after a header scaled it into 8 or 16 bits."""
    if span < 2**8:
        return min(max(span / 500, 0.05), 0.45)
    return min(span / 2**16, 0.45) if span < 2**15 else _FLOAT_ERROR


def _check_whole(found: Array, source: str) -> None:
    """Rounding moves all the voxels of a label alike. Interpolation spreads them."""
    whole, label, counts = np.unique(np.rint(found), return_inverse=True, return_counts=True)
    errors = abs(found - whole[label])
    span = found.max(initial=0) - found.min(initial=0)
    fractions = found[errors > np.where(counts[label] > 1, _FLOAT_ERROR, _rounding_error(span))]
    if len(fractions):
        raise InputError(
            "not-labels",
            source,
            f"holds {fractions[0]:g}, but labels are whole numbers.",
            "Give a label image, and if you resample it, use nearest neighbours.",
        )
    if errors.max(initial=0) > _FLOAT_ERROR:
        cause = f"holds {found[errors.argmax()]:g}, so its labels were rounded to whole numbers."
        warn("labels-rounded", source, cause)


def checked_labels(values: Array, grid: Grid, source: str) -> Labels:
    values = np.nan_to_num(np.ma.filled(values, 0), nan=0, posinf=0.5, neginf=0.5)
    found = np.unique(values)
    if found.dtype.kind == "f":
        _check_whole(found, source)
    present = np.setdiff1d(np.rint(found.astype(float)).astype(np.int64), [0])
    if not len(present):
        raise InputError(
            "not-labels", source, "every voxel is 0, the background.", "Give a label image."
        )
    image = np.rint(values) if values.dtype.kind == "f" else values
    return Labels(image.astype(np.int64), present, grid, source)


def _read_exactly(path: Location) -> tuple[Array, Grid]:
    try:
        image: Any = nib.load(str(readable_file(path)))
        shape = tuple(map(int, image.shape[:3]))
        return np.asarray(image.dataobj).reshape(shape), Grid(shape, image.affine)
    except InputError:
        raise
    except (
        nib.filebasedimages.ImageFileError,
        MGHError,
        EOFError,
        KeyError,
        OSError,
        TypeError,
        ValueError,
        zlib.error,
    ) as error:
        raise InputError(
            "damaged-file",
            path,
            f"not a readable 3-D image ({error}).",
            "Copy it again, or convert it to NIfTI.",
        ) from error


def read_labels(path: Location) -> Labels:
    """From NIfTI, or FreeSurfer's MGZ."""
    if path.suffix.lower() in (".mgz", ".mgh"):
        return checked_labels(*_read_exactly(path), str(path))
    values, grid = read_image(path, Findings(), "--labels", 1)
    if (abs(values) >= _EXACT_IN_FLOAT32).any():  # The Allen atlases have such labels.
        values = _read_exactly(path)[0]
    return checked_labels(values.reshape(grid.shape), grid, str(path))
