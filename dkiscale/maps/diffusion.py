"""Maps of the diffusion tensor alone."""

import numpy as np

from dkiscale.base.types import Array
from dkiscale.maps.eigenframe import eigensystem
from dkiscale.maps.registry import DIFFUSION, MAPS, VECTOR, Map, declare_map
from dkiscale.maps.voxels import Voxels

_BASSER = "Basser and Pierpaoli 1996, J Magn Reson B 111:209"
_WESTIN = "Westin et al. 1997, Proc ISMRM 5:1742"

MAPS.add(Map("s0", "a.u.", "Fitted signal without diffusion weighting", "", needs=("s0",)))


@declare_map("mm^2/s", "Mean diffusivity", _BASSER, DIFFUSION)
def md(voxels: Voxels) -> Array:
    return np.mean(voxels.shared(eigensystem).values, axis=0)


@declare_map("mm^2/s", "Axial diffusivity", _BASSER, DIFFUSION)
def ad(voxels: Voxels) -> Array:
    return voxels.shared(eigensystem).values[0]


@declare_map("mm^2/s", "Radial diffusivity", _BASSER, DIFFUSION)
def rd(voxels: Voxels) -> Array:
    return np.mean(voxels.shared(eigensystem).values[1:], axis=0)


@declare_map("mm^2/s", "Largest eigenvalue of D", _BASSER, DIFFUSION)
def l1(voxels: Voxels) -> Array:
    return voxels.shared(eigensystem).values[0]


@declare_map("mm^2/s", "Middle eigenvalue of D", _BASSER, DIFFUSION)
def l2(voxels: Voxels) -> Array:
    return voxels.shared(eigensystem).values[1]


@declare_map("mm^2/s", "Least eigenvalue of D", _BASSER, DIFFUSION)
def l3(voxels: Voxels) -> Array:
    return voxels.shared(eigensystem).values[2]


@declare_map("1", "Fractional anisotropy", _BASSER, DIFFUSION, length_of=4)
def fa(voxels: Voxels) -> Array:
    values = voxels.shared(eigensystem).values
    spread = np.sum((values - voxels.shared(md)) ** 2, axis=0)
    return np.sqrt(1.5 * spread / np.sum(values**2, axis=0))


@declare_map("1", "Principal direction in world axes", _BASSER, DIFFUSION, dims=VECTOR)
def v1(voxels: Voxels) -> Array:
    """Of the two signs, the one that makes the largest coordinate positive."""
    vector = voxels.shared(eigensystem).vectors[:3]
    return np.where(vector.max(axis=0) < -vector.min(axis=0), -vector, vector)


@declare_map(
    "1",
    "FA as red, green and blue, by the principal direction's world x, y and z",
    "Pajevic and Pierpaoli 1999, Magn Reson Med 42:526",
    DIFFUSION,
    dims=VECTOR,
)
def color_fa(voxels: Voxels) -> Array:
    return voxels.shared(fa) * abs(voxels.shared(eigensystem).vectors[:3])


@declare_map("1", "Linearity: (l1 - l2) / trace", _WESTIN, DIFFUSION)
def linearity(voxels: Voxels) -> Array:
    values = voxels.shared(eigensystem).values
    return (values[0] - values[1]) / (3 * voxels.shared(md))


@declare_map("1", "Planarity: 2 (l2 - l3) / trace", _WESTIN, DIFFUSION)
def planarity(voxels: Voxels) -> Array:
    values = voxels.shared(eigensystem).values
    return 2 * (values[1] - values[2]) / (3 * voxels.shared(md))


@declare_map("1", "Sphericity: 3 l3 / trace", _WESTIN, DIFFUSION)
def sphericity(voxels: Voxels) -> Array:
    return voxels.shared(eigensystem).values[2] / voxels.shared(md)
