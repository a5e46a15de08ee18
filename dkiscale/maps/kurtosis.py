"""Maps of the kurtosis K(n) = V(n) / D(n)^2. None is ever clipped."""

import numpy as np

from dkiscale.base.flags import FitFlag
from dkiscale.base.types import Array
from dkiscale.maps.diffusion import md, rd
from dkiscale.maps.eigenframe import eigensystem, rotated_v
from dkiscale.maps.registry import (
    BOTH_TENSORS,
    INTEGRATORS,
    LIU,
    NO_KURTOSIS,
    SphericalStatistics,
    declare_map,
)
from dkiscale.maps.voxels import Voxels
from dkiscale.math.tensors import W_COMPONENTS, W_ISOTROPIC, quartic_mean, quartic_norm

PLAUSIBLE_MK = (-0.01, 3.0)
# Eigenvalues this close, in ratio, differ only by the rounding of a stored tensor.
_TIE = 1e-6

_TABESH = "Tabesh et al. 2011, Magn Reson Med 65:823"
_HANSEN = "Hansen et al. 2013, Magn Reson Med 69:1754"


def spherical_statistics(voxels: Voxels) -> SphericalStatistics:
    return INTEGRATORS[voxels.integrator].integrate(voxels)


def _about_first_axis(voxels: Voxels) -> tuple[Array, Array, Array, Array]:
    """V's xxxx, yyyy, zzzz and yyzz, with x along the first eigenvector.

    Where the largest eigenvalues tie, each is its mean over every choice of that vector.
    """
    v, values = voxels.shared(rotated_v), voxels.shared(eigensystem).values
    names = ("xxxx", "yyyy", "zzzz", "xxyy", "xxzz", "yyzz")
    xxxx, yyyy, zzzz, xxyy, xxzz, yyzz = (v[W_COMPONENTS.index(name)] for name in names)
    planar, spherical = values[1:] >= (1 - _TIE) * values[0]
    if not planar.any():
        return xxxx, yyyy, zzzz, yyzz
    mean = quartic_mean(v)
    in_plane = np.where(spherical, mean, 3 / 8 * (xxxx + yyyy + 2 * xxyy))
    mixed = np.where(spherical, mean / 3, (xxzz + yyzz) / 2)
    return (
        np.where(planar, in_plane, xxxx),
        np.where(planar, in_plane, yyyy),
        np.where(spherical, mean, zzzz),
        np.where(planar, mixed, yyzz),
    )


@declare_map(
    "1",
    "Mean kurtosis",
    "Jensen et al. 2005, Magn Reson Med 53:1432",
    BOTH_TENSORS,
    integrated=True,
)
def mk(voxels: Voxels) -> Array:
    mean = voxels.shared(spherical_statistics).mean
    voxels.flag((mean < PLAUSIBLE_MK[0]) | (mean > PLAUSIBLE_MK[1]), FitFlag.IMPLAUSIBLE_MK)
    return mean


@declare_map("1", "Axial kurtosis", _TABESH, BOTH_TENSORS)
def ak(voxels: Voxels) -> Array:
    xxxx, *_ = voxels.shared(_about_first_axis)
    return xxxx / voxels.shared(eigensystem).values[0] ** 2


@declare_map("1", "Radial kurtosis", _TABESH, BOTH_TENSORS)
def rk(voxels: Voxels) -> Array:
    """The mean of K around the first eigenvector, in a form that allows equal eigenvalues."""
    _, yyyy, zzzz, yyzz = voxels.shared(_about_first_axis)
    p, q = np.sqrt(voxels.shared(eigensystem).values[1:])
    total = yyyy * (2 * p + q) / (p * p * p) + zzzz * (2 * q + p) / (q * q * q) + 6 * yyzz / (p * q)
    return total / (2 * (p + q) ** 2)


@declare_map("1", "Mean of the kurtosis tensor", _HANSEN, BOTH_TENSORS)
def mkt(voxels: Voxels) -> Array:
    return quartic_mean(voxels.shared(rotated_v)) / voxels.shared(md) ** 2


@declare_map("1", "Kurtosis anisotropy", LIU, BOTH_TENSORS, integrated=True, length_of=13)
def ka(voxels: Voxels) -> Array:
    return voxels.shared(spherical_statistics).anisotropy


@declare_map("1", "Standard deviation of the kurtosis", LIU, BOTH_TENSORS, integrated=True)
def ksd(voxels: Voxels) -> Array:
    return voxels.shared(spherical_statistics).deviation


@declare_map(
    "1",
    "Radial tensor kurtosis",
    "Hansen, Shemesh and Jespersen 2016, NeuroImage 142:381",
    BOTH_TENSORS,
)
def rtk(voxels: Voxels) -> Array:
    _, yyyy, zzzz, yyzz = voxels.shared(_about_first_axis)
    return 3 / 8 * (yyyy + zzzz + 2 * yyzz) / voxels.shared(rd) ** 2


@declare_map(
    "1", "Kurtosis fractional anisotropy", "Glenn et al. 2015, NMR Biomed 28:448", BOTH_TENSORS
)
def kfa(voxels: Voxels) -> Array:
    w = voxels.shared(rotated_v) / voxels.shared(md) ** 2
    size = quartic_norm(w)
    ratio = quartic_norm(w - voxels.shared(mkt) * W_ISOTROPIC[:, None]) / size
    return np.where(size * size < NO_KURTOSIS, 0, ratio)
