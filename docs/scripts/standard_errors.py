"""Print the tables of docs/methods/standard-errors.md: python -m docs.scripts.standard_errors"""

import warnings
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import xarray as xr

import dkiscale as dk
from dkiscale.math.scheme import Scheme
from dkiscale.options.estimators import ESTIMATOR, ESTIMATORS
from dkiscale.pipeline.jobs.forecast import TISSUES, expected_errors, two_tissues
from docs.scripts import error_experiments as trials
from tests.support.files import REAL_SCANS, open_real

SNRS = (15, 30, 50)
MEANS, COVERED = ("md", "mk", "mkt", "msd", "msk"), ("md", "fa", "mk", "ka")
TWO_SHELLS = trials.PROTOCOLS["2 + 30 + 30"]
COMPARED = (ESTIMATOR.default, "constrained")


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def span(values: Iterable[float]) -> str:
    values = list(values)
    return f"{min(values):.2f} to {max(values):.2f}" if values else ""


def voxels() -> None:
    scenes = [trials.three_tissues(table, 40) for table in trials.PROTOCOLS.values()]
    heading("Estimator", "SNR", "MD, MK, MKT", "Other default maps", "Least coverage")
    for estimator in (name for name, method in ESTIMATORS.items() if method.errors):
        found: dict[str, list[list[float]]] = defaultdict(lambda: [[], [], []])
        for scene in scenes:
            for snr in SNRS:
                group = str(snr) if snr == SNRS[0] else "30, 50"
                one_shell = scene.isel(volume=scene.bval <= 1000) if estimator == "dti" else scene
                ratios, covered = trials.calibration(one_shell, snr, estimator)
                for (name, _), ratio in ratios.items():
                    found[group][name not in MEANS].append(ratio)
                if estimator != "dti":  # Kurtosis biases its diffusivities.
                    found[group][2] += [v for (name, _), v in covered.items() if name in COVERED]
        for group, (means, others, shares) in found.items():
            least = f"{100 * min(shares):.0f}%" if shares else ""
            row(f"`{estimator}`", group, span(means), span(others), least)


def real_scan(name: str) -> xr.Dataset:
    return open_real(name, max_b=3100, accept="may-be-denoised").compute()


def real_scans() -> None:
    heading("Scan", *(f"`{name}`: MD, MK" for name in COMPARED))
    for name in REAL_SCANS:
        scan = real_scan(name)
        shares = (trials.halves(scan, estimator).values() for estimator in COMPARED)
        row(f"`{name}`", *(", ".join(f"{100 * v:.1f}%" for v in pair) for pair in shares))


def regions() -> None:
    scene, maps = trials.three_tissues(TWO_SHELLS, 24, 8), ["md", "mk", "fa", "ak", "rk"]
    heading("Estimator", "Noise", *map(str.upper, maps))
    for estimator in COMPARED:
        for noise, smoothing in (("independent", 0), ("smoothed", 0.6)):
            ratios = trials.regions(scene, smoothing, estimator, maps, 8)
            cells = (span(ratios[name, tissue] for tissue in trials.TISSUES) for name in maps)
            row(f"`{estimator}`", noise, *cells)


def denoising() -> None:
    scans = {f"`{name}`": real_scan(name) for name in REAL_SCANS}
    scans["Simulated brain, SNR 20"] = dk.simulate("brain", (32, 36, 7), snr=20).compute()
    heading("Scan", "As it is", "Smoothed", "After MP-PCA", "After both")
    for name, scan in scans.items():
        scan = scan.isel(volume=slice(None, None, 1 + scan.sizes["volume"] // 120))
        denoised = dk.denoise(scan, "mppca").compute()
        forms = scan, trials.smoothed(scan), denoised, trials.smoothed(denoised)
        row(name, *(f"{trials.dispersion(form, ESTIMATOR.default):.2f}" for form in forms))


def forecast(snr: float = 20, scans: int = 6) -> None:
    """Each difference is in units of the scatter between simulated scans."""
    scheme = Scheme(*TWO_SHELLS.values())
    expected = expected_errors(scheme, snr, ESTIMATOR.default)
    found = defaultdict(list)
    for seed in range(1, 1 + scans):
        scan = two_tissues(scheme, snr, seed)
        maps = dk.derive_maps(dk.fit(scan)).compute()
        for tissue, inside in TISSUES.items():
            for name in expected[tissue]:
                errors = (maps[name] - scan[name]).values[inside]
                found[tissue, name, "bias"].append(errors.mean())
                found[tissue, name, "sd"].append(errors.std())
    scores = [
        (expected[tissue][name][kind] - np.mean(v)) / (np.std(v, ddof=1) * np.sqrt(1 + 1 / scans))
        for (tissue, name, kind), v in found.items()
    ]
    print(f"\nRMS of {len(scores)} differences: {np.sqrt(np.mean(np.square(scores))):.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for table in (voxels, regions, real_scans, denoising, forecast):
        table()
