"""Label images, and putting them on a scan's grid."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.freesurfer.mghformat import MGHError

from dkiscale.analysis.roi.regions import Origin, Region, Target
from dkiscale.base.errors import Findings, InputError, warn
from dkiscale.base.types import Array
from dkiscale.dataset.grid import Grid, Turn
from dkiscale.io.files.location import Location
from dkiscale.io.files.scratch import local_copy
from dkiscale.io.nifti.images import open_companion
from dkiscale.io.nifti.voxels import stream_voxels
from dkiscale.math.interpolation import nearest

_EXACT_IN_FLOAT32 = 2**24
_FLOAT_ERROR = 1e-3


@dataclass(frozen=True, eq=False)
class Labels:
    """`present` lists every label but 0, the background; some may be lost in resampling."""

    image: Array
    present: Array
    origin: Origin

    @property
    def source(self) -> str:
        return self.origin.name

    def regions(self, target: Target) -> Iterator[Region]:
        way = target.way_from(self.origin, self.image.shape)
        every = (
            way.apply(self.image).ravel("F") if isinstance(way, Turn) else nearest(self.image, way)
        )
        voxels = np.flatnonzero(every != 0).astype(np.int32)
        voxels = voxels[np.argsort(every[voxels], kind="stable")]
        starts = np.searchsorted(every[voxels], self.present[1:])
        for label, own in zip(self.present.tolist(), np.split(voxels, starts), strict=True):
            yield Region(label, "", own)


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


def checked_labels(values: Array, origin: Origin) -> Labels:
    source = origin.name
    values = np.nan_to_num(np.ma.filled(values, 0), nan=0, posinf=0.5, neginf=0.5)
    found = np.unique(values.ravel("K"))
    if found.dtype.kind == "f":
        _check_whole(found, source)
    present = np.setdiff1d(np.rint(found.astype(float)).astype(np.int64), [0])
    if not len(present):
        raise InputError(
            "not-labels", source, "every voxel is 0, the background.", "Give a label image."
        )
    image = np.rint(values) if values.dtype.kind == "f" else values
    kind = np.int16 if abs(present).max() < 2**15 else np.int64  # NumPy sorts int16 by radix.
    return Labels(image.astype(kind, order="F"), present, origin)


def _read_exactly(path: Location) -> tuple[Array, Grid]:
    try:
        with local_copy(path) as file:
            image: Any = nib.load(file, mmap=False)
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
        values, grid = _read_exactly(path)
        return checked_labels(values, Origin(grid, str(path)))
    image = open_companion(path, Findings(), "--labels", 1)
    with stream_voxels(image, Findings()) as stream:
        values = stream.read(math.prod(image.grid.shape)).reshape(image.grid.shape, order="F")
    if (abs(values) >= _EXACT_IN_FLOAT32).any():  # The Allen atlases have such labels.
        values = _read_exactly(path)[0]
    return checked_labels(values, Origin(image.grid, str(path), image))
