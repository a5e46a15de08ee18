"""The experiments that calibrate standard errors. The tests run small ones of the same."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

import dkiscale as dk
from dkiscale.base.types import Array
from dkiscale.checks.error_bars import dispersion_of
from dkiscale.dataset.variables import scheme_of
from dkiscale.options.estimators import ESTIMATORS
from dkiscale.options.maps import DEFAULT_MAPS
from dkiscale.phantoms.compartments import GREY_MATTER, STANDARD_FIBRE
from docs.scripts.estimator_experiments import shells

PROTOCOLS = {"2 + 30 + 30": shells(2, 30, [1000, 2000]), "5 + 50 + 50": shells(5, 50, [1000, 2000])}
TISSUES: dict[str, dict[str, Any]] = {
    "white": {"compartments": STANDARD_FIBRE},
    "crossing": {"compartments": STANDARD_FIBRE, "angle": 60},
    "grey": {"compartments": GREY_MATTER},
}
S0 = 1000
Table = Mapping[str, Any]


def three_tissues(table: Table, side: int, slices: int = 1) -> xr.Dataset:
    """Squares of each tissue side by side, without noise. Their fibres turn slowly."""
    shape = side, side, slices
    i, j, _ = np.indices(shape) / side
    blocks = [
        dk.simulate(
            "voxels",
            shape,
            **table,
            signal="model",
            orientation="fixed",
            compartments=[(*part[:3], 90 * i, 60 * j) for part in tissue["compartments"]],
            angle=tissue.get("angle"),
        ).compute()
        for tissue in TISSUES.values()
    ]
    joined = {
        name: np.concatenate([b[name].values for b in blocks]) for name in ("dwi", *DEFAULT_MAPS)
    }
    scan = dk.create_dataset(joined.pop("dwi"), **table)
    return scan.assign({f"true_{name}": (scan.mask.dims, v) for name, v in joined.items()})


def by_tissue(image: Any) -> dict[str, Array]:
    return dict(zip(TISSUES, np.split(np.asarray(image), len(TISSUES)), strict=True))


def noisy(scan: xr.Dataset, snr: float, seed: int, smoothing: float = 0) -> xr.Dataset:
    """With Rician noise, smoothed by a Gaussian of that many voxels but no weaker for it."""
    noise = np.random.default_rng(seed).standard_normal((2, *scan.dwi.shape), np.float32)
    if smoothing:
        noise = ndimage.gaussian_filter(noise, smoothing, axes=(1, 2, 3), mode="wrap")
        noise /= noise.std()
    real, imaginary = S0 / snr * noise
    return scan.assign(dwi=scan.dwi.copy(data=np.hypot(scan.dwi.values + real, imaginary)))


def with_errors(scan: xr.Dataset, estimator: str, maps: Any = None) -> xr.Dataset:
    return dk.derive_maps(dk.fit(scan, estimator), maps, se=True).compute()


def calibration(
    scene: xr.Dataset, snr: float, estimator: str
) -> tuple[dict[tuple[str, str], float], dict[tuple[str, str], float]]:
    """By map and tissue: the median standard error over the SD between two scans, and the share
    of 95% intervals that hold the truth.
    """
    first, second = (with_errors(noisy(scene, snr, seed), estimator) for seed in (1, 2))
    ratios, covered = {}, {}
    for name in (str(name)[:-3] for name in first if str(name).endswith("_se")):
        errors, gaps = by_tissue(first[f"{name}_se"]), by_tissue(first[name] - second[name])
        for tissue in TISSUES:
            sd = np.nanstd(gaps[tissue]) / np.sqrt(2)
            ratios[name, tissue] = float(np.nanmedian(errors[tissue]) / sd)
        if (truth := scene.get(f"true_{name}")) is not None:
            # The truth is rounded to float32, so that an FA of zero may be 1e-8.
            limits = (dk.interval(fit, name) for fit in (first, second))
            held = sum(
                1.0 * ((low <= truth + 1e-6 * (name in ("fa", "ka"))) & (truth <= high))
                for low, high in limits
            )
            covered |= {(name, t): float(v.mean() / 2) for t, v in by_tissue(held).items()}
    return ratios, covered


def halves(scan: xr.Dataset, estimator: str) -> dict[str, float]:
    """The share of voxels in which alternate volumes of each shell agree within 1.96 errors."""
    scheme = scheme_of(scan)
    order = np.argsort(scheme.shells, kind="stable")
    order = order[1:] if scheme.baselines.sum() == 1 else order  # It cannot be in both.
    first, second = (
        with_errors(scan.isel(volume=np.sort(order[start::2])), estimator, ["md", "mk"])
        for start in (0, 1)
    )
    tissue = scan.mask & (first.fit_flags & dk.FitFlag.BACKGROUND.value == 0)
    shares = {}
    for name in ("md", "mk"):
        z = (first[name] - second[name]) / np.hypot(first[f"{name}_se"], second[f"{name}_se"])
        found = z.values[tissue.values & np.isfinite(z.values)]
        shares[name] = float(np.mean(abs(found) < 1.96))
    return shares


def regions(
    scene: xr.Dataset, smoothing: float, estimator: str, maps: list[str], scans: int
) -> dict[tuple[str, str], float]:
    """By map and tissue, the `se` of cubes of 64 voxels over the SD of their means, at SNR 30."""
    i, j, k = np.indices(scene.mask.shape) // 4
    labels = 1 + np.ravel_multi_index((i, j, k), (i.max() + 1, j.max() + 1, k.max() + 1))
    fits = (dk.fit(noisy(scene, 30, seed, smoothing), estimator) for seed in range(scans))
    tables = [
        dk.roi_table(dk.derive_maps(fit, maps).compute(), labels, maps=maps, se=True)
        for fit in fits
    ]
    ratios = {}
    for name in maps:
        rows = np.stack([table[table["map"] == name][["mean", "se"]] for table in tables], axis=2)
        for tissue, found in by_tissue(rows).items():
            sd = np.sqrt(found[:, 0].var(axis=1, ddof=1).mean())
            ratios[name, tissue] = float(np.median(found[:, 1]) / sd)
    return ratios


def dispersion(scan: xr.Dataset, estimator: str) -> float:
    """The measure by which a scan is judged to have been denoised."""
    return float(dispersion_of(dk.fit(scan, estimator), ESTIMATORS[estimator]).compute().item())


def smoothed(scan: xr.Dataset, voxels: float = 0.6) -> xr.Dataset:
    """As interpolation would leave it, and rather more."""
    signal = ndimage.gaussian_filter(np.nan_to_num(scan.dwi.values), voxels, axes=(0, 1, 2))
    return scan.assign(dwi=scan.dwi.copy(data=signal))
