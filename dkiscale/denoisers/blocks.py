"""What the denoisers share in working on a (volume, k, j, i) block of the signal."""

import math

import numpy as np

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.options.method import Setup

Blocks = dict[str, Array]
Region = tuple[range, ...]  # the chunk's voxels along k, j and i

_LEAST_VOLUMES = 6


def take_voxels(block: Array, voxels: Array) -> Array:
    return np.take(block.reshape(-1, math.prod(block.shape[-3:])), voxels, axis=1)


def put_voxels(block: Array, voxels: Array, values: Array) -> Array:
    """A copy of a (volume, k, j, i) block, with new (volume, voxel) values."""
    out = np.array(block, order="C")
    for volume, row in zip(out.reshape(len(out), -1), values, strict=True):
        volume[voxels] = row
    return out


def check_volumes(setup: Setup, name: str) -> None:
    if (volumes := len(setup.scheme.bvals)) < _LEAST_VOLUMES:
        cause = (
            f"has {volumes} volumes, but {name} needs {_LEAST_VOLUMES} or more to tell signal "
            "from noise."
        )
        raise InputError("too-few-volumes", setup.source, cause, "Give the whole series.")
