"""The experiments behind docs/methods/estimator-accuracy.md. The tests run the same ones."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import dkiscale as dk
from dkiscale.base.types import Array
from dkiscale.dataset.variables import scheme_of
from dkiscale.math.sphere import spiral

# Compartments: fraction, then axial and radial diffusivity in mm^2/s.
STANDARD_FIBRE = [(0.49, 0.99e-3, 0.0), (0.51, 2.26e-3, 0.87e-3)]
DENSE_TRACT = [(0.7, 1.5e-3, 0.0), (0.3, 2.17e-3, 0.5e-3)]
GREY_MATTER = [(0.5, 0.4e-3, 0.4e-3), (0.5, 1.4e-3, 1.4e-3)]
FREE_WATER = [(1.0, 3e-3, 3e-3)]


def shells(baselines: int, directions: int, bvals: Iterable[float]) -> dict[str, Array]:
    """A table with the same spiral on every shell."""
    bvals = list(bvals)
    return {
        "bval": np.concatenate([np.zeros(baselines), np.repeat(bvals, directions)]),
        "bvec": np.vstack([np.zeros((baselines, 3)), *[spiral(directions)] * len(bvals)]),
    }


def voxels(count: int = 1000, signal: str = "model", **options: Any) -> xr.Dataset:
    return dk.simulate("voxels", count, signal=signal, seed=1, dtype="float64", **options).compute()


def fitted_maps(scan: xr.Dataset, estimator: str) -> xr.Dataset:
    return dk.derive_maps(dk.fit(scan, estimator), "md,fa,mk").compute()


def mean_kurtosis(scan: xr.Dataset, estimator: str) -> Array:
    return fitted_maps(scan, estimator).mk.values.ravel()


def zou_scan(snr: float) -> xr.Dataset:
    return voxels(snr=snr, **shells(4, 32, [500, 1000, 1500, 2000]))


def liu_errors(estimator: str, outliers: float) -> Array:
    """Absolute errors in MK."""
    bval = np.concatenate([np.zeros(5), 500.0 * (1 + np.arange(70) % 5)])
    scan = voxels(
        snr=30, outliers=outliers, bval=bval, bvec=np.vstack([np.zeros((5, 3)), spiral(70)])
    )
    return np.abs(mean_kurtosis(scan, estimator) - scan.mk.values.ravel())


def fitted_axes(fit: xr.Dataset) -> Array:
    return np.stack([fit[f"fitted_n{axis}"].values for axis in "xyz"], axis=1)


def kuder_kurtoses(estimator: str) -> tuple[Array, Array]:
    """(orientation, direction) K from the tensors, and from each direction's own fit."""
    table = shells(30, 30, np.linspace(0, 10_000, 16)[1:])
    tissue = [(0.5, 2e-3, 0.03e-3), (0.5, 2e-3, 0.13e-3)]
    scan = voxels(100, "exact", snr=100, averages=7, compartments=tissue, **table)
    fit = dk.fit(scan.assign(sigma=10.0), estimator).compute()
    from_tensors = dk.along(fit, fitted_axes(fit), "kurtosis").kurtosis
    return from_tensors.values[:, 0, 0], fit.directional_kurtosis.values[:, 0, 0]


def kuder_error(estimator: str) -> float:
    from_tensors, own = kuder_kurtoses(estimator)
    return float(np.median(np.sqrt(np.nanmean((from_tensors - own) ** 2, axis=1))))


def with_baseline_gain(scan: xr.Dataset, gain: float) -> xr.Dataset:
    return scan.assign(dwi=scan.dwi * xr.where(scan.bval == 0, gain, 1.0))


def two_shell_scan(tissue: Any, snr: float, baseline_gain: float = 1.0) -> xr.Dataset:
    scan = voxels(4000, snr=snr, compartments=tissue, **shells(2, 30, [1000, 2000]))
    return with_baseline_gain(scan, baseline_gain)


def dark_share(estimator: str) -> float:
    """Of simulated fibres with low baselines, the share whose MK is under half the truth."""
    scan = two_shell_scan(STANDARD_FIBRE, 15, 0.9)
    return float(np.mean(~(mean_kurtosis(scan, estimator) >= scan.mk.values.ravel() / 2)))


def brain_of(scan: xr.Dataset) -> xr.Dataset:
    """The scan within its mask, or else where baselines pass 15% of their 99th percentile."""
    scan = scan.compute()
    if "mask" not in scan.attrs["inputs"]:
        baseline = scan.dwi.isel(volume=scheme_of(scan).baselines).mean("volume")
        scan = scan.assign(mask=baseline > 0.15 * np.nanpercentile(baseline, 99))
    return scan


class BlackVoxels(NamedTuple):
    """Shares of voxels. One with no MK at all counts as both."""

    implausible: float  # of the brain, with MK outside [-0.01, 3]
    dark: float  # of white matter, with MK under 0.3


def black_voxels(maps: xr.Dataset) -> BlackVoxels:
    mk, fa = (maps[name].values[maps.mask.values] for name in ("mk", "fa"))
    return BlackVoxels(np.mean(~((mk >= -0.01) & (mk <= 3))), np.mean(~(mk[fa > 0.4] >= 0.3)))


def isotropic_fa(first: xr.Dataset, second: xr.Dataset) -> dict[str, list[float]]:
    """Each fit's median FA in grey matter and CSF, chosen by both so as to favour neither."""
    md, fa = (first.md + second.md) / 2, (first.fa + second.fa) / 2
    regions = {"grey matter": (md > 0.7e-3) & (md < 1.2e-3) & (fa < 0.2), "CSF": md > 2.5e-3}
    return {
        name: [float(fit.fa.where(region).median()) for fit in (first, second)]
        for name, region in regions.items()
    }


def split_half_difference(brain: xr.Dataset, estimator: str) -> float:
    """The 95th percentile of the difference in MK between alternate volumes of each shell."""
    shell_of = scheme_of(brain).shells
    members = [np.flatnonzero(shell_of == shell) for shell in np.unique(shell_of)]
    halves = (np.concatenate([volumes[first::2] for volumes in members]) for first in (0, 1))
    one, other = (mean_kurtosis(brain.isel(volume=half), estimator) for half in halves)
    differences = np.abs(one - other)[brain.mask.values.ravel()]
    return float(np.percentile(np.nan_to_num(differences, nan=1e9), 95))


def held_out_errors(brain: xr.Dataset, estimators: Iterable[str]) -> dict[str, Array]:
    """(voxel, direction) errors in K along every third direction, of tensors fitted to the rest.

    The reference is the fit along each of those directions, to samples that the tensors never saw.
    """
    reference = dk.fit(brain, "directional-pinv").isel(fitted_direction=slice(None, None, 3))
    axes, scheme, mask = fitted_axes(reference), scheme_of(brain), brain.mask.values
    held_out = ~scheme.baselines & (np.abs(scheme.directions @ axes.T).max(axis=1) > 0.999)
    measured = reference.directional_kurtosis.values[mask]
    rest = brain.isel(volume=~held_out)
    predictions = {name: dk.along(dk.fit(rest, name), axes, "kurtosis") for name in estimators}
    return {name: np.abs(k.kurtosis.values[mask] - measured) for name, k in predictions.items()}
