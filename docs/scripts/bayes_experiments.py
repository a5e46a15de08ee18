"""The experiments behind the manual's figures for `bayes`. The tests run some of the same ones."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

import dkiscale as dk
from dkiscale.base.types import Array
from dkiscale.dataset.variables import scheme_of
from dkiscale.maps.registry import BOTH_TENSORS
from dkiscale.math.sphere import spiral
from dkiscale.math.tensors import W_ISOTROPIC, quartic_mean
from docs.scripts.estimator_experiments import shells

MAPS = ("md", "fa", "mk", "ak", "rk")
# From a scan to its maps, each as the values in the mask. Diffusivities are in um^2/ms.
Maps = dict[str, Array]
Fit = Callable[[xr.Dataset], Maps]
TWO_SHELLS = shells(2, 30, [1000, 2000])

_HALF, _GOLDEN = 0.5**0.5, (1 + 5**0.5) / 2
_BETWEEN_AXES = [np.roll([_HALF, sign * _HALF, 0], n) for n in range(3) for sign in (1, -1)]
_ICOSAHEDRON = [np.roll([0, sign, _GOLDEN], n) for n in range(3) for sign in (1, -1)]
SHORT_PROTOCOLS = {
    "6, icosahedral": np.array(_ICOSAHEDRON) / np.hypot(1, _GOLDEN),
    "6, between the axes": np.array(_BETWEEN_AXES),
    "9, as in 1-9-9": np.vstack([np.eye(3), _BETWEEN_AXES]),
    "12": spiral(12),
}


def maps_of(tensors: xr.Dataset, names: tuple[str, ...] = MAPS) -> Maps:
    maps = dk.derive_maps(tensors, names).compute()
    maps = maps.rename({name.replace("-", "_"): name for name in names if "-" in name})
    scale = {name: 1e3 if maps[name].attrs["units"] == "mm^2/s" else 1 for name in names}
    return {name: scale[name] * maps[name].values[maps.mask.values] for name in names}


def _tamed(maps: Maps) -> Maps:
    """With kurtosis held within 0 and 3, so that a few wild voxels decide no mean."""
    return {name: v.clip(0, 3) if name.endswith("k") else v for name, v in maps.items()}


def ours(estimator: str, names: tuple[str, ...] = MAPS, **options: str) -> Fit:
    return lambda scan: maps_of(dk.fit(scan, estimator, **options), names)


def with_noise(scan: xr.Dataset, sigma: float, seed: int) -> xr.Dataset:
    real, imaginary = sigma * np.random.default_rng(seed).standard_normal((2, *scan.dwi.shape))
    signal = np.hypot(scan.dwi.values + real, imaginary).astype(scan.dwi.dtype)
    return scan.assign(dwi=scan.dwi.copy(data=signal))


def inner_slice(brain: xr.Dataset, k: int) -> xr.Dataset:
    """One slice, without the two outermost voxels of its mask."""
    part = brain.isel(k=[k])
    eroded = ndimage.binary_erosion(part.mask.values[..., 0], iterations=2)[..., None]
    return part.assign(mask=part.mask.copy(data=eroded))


class Sites(NamedTuple):
    """One brain as a good and a poor site would scan it."""

    good: xr.Dataset
    poor: xr.Dataset
    white: Array
    grey: Array

    def gaps(self, fit: Fit) -> dict[str, tuple[float, float]]:
        """The poor site's mean less the good one's, in white and grey matter."""
        good, poor = (_tamed(fit(scan)) for scan in self[:2])
        return {
            name: tuple(float(np.nanmean((poor[name] - good[name])[part])) for part in self[2:])
            for name in good
        }


def two_sites(brain: xr.Dataset, poor_snr: float = 13) -> Sites:
    """The good site has every volume at SNR 40; the poor one 2 baselines and 20 of each shell."""
    found = ours("constrained", ("s0", "md", "fa"))(brain)
    white, grey = ((found["md"] < 1.2) & fa for fa in (found["fa"] > 0.3, found["fa"] < 0.2))
    s0, shell_of = np.median(found["s0"][white]), scheme_of(brain).shells
    few = [np.flatnonzero(shell_of == n)[: 20 if n else 2] for n in np.unique(shell_of)]
    poor = with_noise(brain, s0 / poor_snr, 2).isel(volume=np.concatenate(few))
    return Sites(with_noise(brain, s0 / 40, 1), poor, white, grey)


def brain_phantom(snr: float | None, signal: str = "model", **table: Array) -> xr.Dataset:
    whole = dk.simulate(
        "brain",
        (56, 64, 30),
        signal=signal,
        snr=snr,
        seed=1,
        chunk_size="1MiB",
        **(table or TWO_SHELLS),
    )
    return whole[["dwi", "mask", *BOTH_TENSORS]].isel(k=[14, 15]).compute()


def phantom_errors(fit: Fit, snr: float) -> dict[str, Maps]:
    """By tissue, each voxel's error."""
    scan = brain_phantom(snr)
    truth, found = maps_of(scan), fit(scan)
    tissues = {
        "white": (truth["fa"] > 0.3) & (truth["md"] < 1.2),
        "grey": (truth["fa"] < 0.1) & (truth["md"] < 1.0),
        "csf": truth["md"] > 2.9,
    }
    return {t: {n: (found[n] - truth[n])[part] for n in MAPS} for t, part in tissues.items()}


def dark_white_matter(maps: Maps) -> float:
    return float(np.mean(~(maps["mk"][(maps["fa"] > 0.4) & (maps["md"] < 1.5)] >= 0.3)))


def _less_anisotropic(tensor: Array, isotropic: Array) -> Array:
    return isotropic + 0.6 * (tensor - isotropic)


def _stroke(d: Array, w: Array) -> tuple[Array, Array]:
    return 0.6 * d, 1.5 * w


def _oedema(d: Array, w: Array) -> tuple[Array, Array]:
    mean_d = np.outer(d[:, :3].mean(axis=1), [1, 1, 1, 0, 0, 0])
    mean_w = np.outer(quartic_mean(w.T), W_ISOTROPIC)
    return 1.25 * _less_anisotropic(d, mean_d), 0.75 * _less_anisotropic(w, mean_w)


def _lower_kurtosis(d: Array, w: Array) -> tuple[Array, Array]:
    return d, 0.7 * w


LESIONS = {"stroke": _stroke, "oedema": _oedema, "kurtosis alone": _lower_kurtosis}


def lesion_contrasts(healthy: xr.Dataset, fit: Fit) -> Iterator[tuple[str, int, dict[str, float]]]:
    """For each lesion and its width in voxels, the share of each map's true change that is found.

    Lesions are planted on a grid, in the white matter of these tensors. The SNR is 20.
    """
    truth, mask = _tamed(maps_of(healthy)), healthy.mask.values
    white = (truth["md"] < 1.2) & (truth["fa"] > 0.3)
    sigma = np.median(healthy.s0.values[mask][white]) / 20

    def scanned(tensors: xr.Dataset) -> Maps:
        return _tamed(fit(with_noise(dk.predict(tensors, **TWO_SHELLS).compute(), sigma, 3)))

    before, (i, j, k) = scanned(healthy), np.nonzero(mask)
    for name, change in LESIONS.items():
        for width, spacing in ((1, 4), (3, 7), (9, 18)):
            inside = white & (i % spacing < width) & (j % spacing < width)
            ill, at = healthy.copy(deep=True), (i[inside], j[inside], k[inside])
            d, w = ill.diffusion_tensor.values, ill.kurtosis_tensor.values
            d[at], w[at] = change(d[at], w[at])
            true, found = _tamed(maps_of(ill)), scanned(ill)
            changes = {n: np.mean((true[n] - truth[n])[inside]) for n in MAPS}
            seen = {n: np.mean((found[n] - before[n])[inside]) for n in MAPS}
            yield name, width, {n: seen[n] / c for n, c in changes.items() if abs(c) > 0.02}


def short_table(directions: Array) -> dict[str, Array]:
    """One baseline, and the same directions at b = 1000 and 2500."""
    return {
        "bval": np.repeat([0.0, 1000, 2500], [1, len(directions), len(directions)]),
        "bvec": np.vstack([np.zeros(3), directions, directions]),
    }


def short_protocol_errors(
    healthy: xr.Dataset, directions: Array, names: tuple[str, ...]
) -> dict[str, float]:
    """What the missing directions cost, with no noise: the median absolute error in the white
    matter of these tensors, over the map's median there.
    """
    truth = maps_of(healthy, ("md", "fa", *names))
    white = (truth["md"] < 1.2) & (truth["fa"] > 0.3)
    fitted = dk.fit(dk.predict(healthy, **short_table(directions)).compute(), "bayes")
    # Without its record, the fit gives even the maps that it does not support.
    found = maps_of(fitted.assign_attrs(options={}), names)
    return {
        name: float(np.nanmedian(abs(found[name] - truth[name])[white]))
        / float(np.nanmedian(truth[name][white]))
        for name in names
    }
