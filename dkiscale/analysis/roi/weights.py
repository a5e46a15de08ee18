"""Atlases of probabilistic or overlapping regions: an image of weights for each."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dkiscale.analysis.roi.regions import Origin, Region, Target
from dkiscale.base.errors import Findings, InputError
from dkiscale.base.progress import advance
from dkiscale.base.types import Array
from dkiscale.dataset.grid import Turn
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import image_stem, is_nifti_name
from dkiscale.io.nifti.header import NiftiImage, open_image
from dkiscale.io.nifti.images import open_companion
from dkiscale.io.nifti.voxels import stream_voxels
from dkiscale.math.interpolation import linear

# Splines overshoot, so a resampled mask dips below zero by up to about this share of its peak.
_UNDERSHOOT = 0.25
# Under this share of its peak, an interpolated weight comes only from rounding in the affines.
_ROUNDING = 1e-4
_OWNER = re.compile(r"^((sub|ses)-[^_]+_)+")


class _Part(NamedTuple):
    """One region's weights, in the least box that has a rim of zeros within the image."""

    name: str
    origin: Origin
    shape: tuple[int, ...]  # of the whole image
    box: tuple[slice, ...]
    values: Array

    def on(self, target: Target) -> Array:
        """A weight for each of the scan's voxels."""
        way = target.way_from(self.origin, self.shape)
        if isinstance(way, Turn):
            whole = np.zeros(self.shape, np.float32, "F")
            whole[self.box] = self.values
            return way.apply(whole).ravel(order="F")
        moved = linear(self.values, way, tuple(span.start for span in self.box))
        return np.where(moved > _ROUNDING * self.values.max(), moved, 0)


def _span(used: ArrayLike) -> slice:
    found = np.flatnonzero(used).tolist() or [0]
    return slice(max(found[0] - 1, 0), found[-1] + 2)


def _part(values: Array, name: str, origin: Origin) -> _Part:
    low, high = (float(f.reduce(values, None, initial=0)) for f in (np.fmin, np.fmax))
    if high == math.inf or low < -_UNDERSHOOT * high:
        cause = f"holds {high if high == math.inf else low:g}, which cannot be a weight."
        raise InputError("not-weights", origin.name, cause, "Give masks or probabilities.")
    used = values > 0
    box = tuple(_span(used.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
    kept = np.where(used[box], values[box], 0).astype(np.float32, order="F")
    advance()
    return _Part(name, origin, values.shape, box, kept)


@dataclass(frozen=True, eq=False)
class Weights:
    parts: list[_Part]
    source: str

    def __post_init__(self) -> None:
        if not any(part.values.any() for part in self.parts):
            cause = "every weight is 0."
            raise InputError("not-weights", self.source, cause, "Give masks or probabilities.")

    def regions(self, target: Target) -> Iterator[Region]:
        """They are numbered from 1."""
        for label, part in enumerate(self.parts, 1):
            every = part.on(target)
            voxels = np.flatnonzero(every > 0).astype(np.int32)
            weights = every[voxels]
            differ = len(voxels) and weights.min() < weights.max()
            advance()
            yield Region(label, part.name, voxels, weights if differ else None)


def weights_from(values: Array, names: Sequence[str], origin: Origin) -> Weights:
    """From an (i, j, k, region) array."""
    volumes = np.moveaxis(np.ma.filled(values, 0), 3, 0)
    parts = [_part(v.astype("f4"), name, origin) for v, name in zip(volumes, names, strict=True)]
    return Weights(parts, origin.name)


def _volumes(image: NiftiImage, name: str = "") -> Iterator[_Part]:
    """One at a time: whole, an atlas of 1 mm voxels takes gigabytes."""
    origin, shape = Origin(image.grid, str(image.path), image), image.grid.shape
    with stream_voxels(image, Findings()) as stream:
        for _ in range(image.volumes):
            yield _part(stream.read(math.prod(shape)).reshape(shape, order="F"), name, origin)


def in_counting_order(name: str) -> list[str]:
    """A key for sorting, which puts CC_2 before CC_10."""
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name]


def masks_in(folder: Location) -> dict[str, Location]:
    """By the region's name, which is the file's without any subject and session."""
    found: dict[str, Location] = {}
    for name in folder.names():
        if is_nifti_name(name) and not name.startswith("."):
            file = folder / name
            if (other := found.setdefault(_OWNER.sub("", image_stem(file)), file)) != file:
                cause = f"{other.name} and {name} would name the same region."
                remedy = "Give a folder with one file for each region, of one scan."
                raise InputError("listed-twice", folder, cause, remedy)
    return {name: found[name] for name in sorted(found, key=in_counting_order)}


def read_weights(path: Location) -> Weights:
    """From an image with a volume for each region, or a folder with an image for each."""
    if not path.is_dir():
        return Weights(list(_volumes(open_image(path, Findings()))), str(path))
    if not (masks := masks_in(path)):
        remedy = "Give a folder with a .nii or .nii.gz file for each region, or a 4-D image."
        raise InputError("not-weights", path, "holds no NIfTI image.", remedy)
    images = {n: open_companion(file, Findings(), "--weights", 1) for n, file in masks.items()}
    return Weights([part for n, image in images.items() for part in _volumes(image, n)], str(path))
