"""Remake the tables and figure of docs/methods/denoising.md: python -m docs.scripts.denoising"""

import re
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import dkiscale as dk
from benchmarks.common import SHARED
from dkiscale.base.errors import InputWarning

DOCS = Path(__file__).resolve().parents[1]
SNRS = (10, 20, 40)
CHAINS = (None, "gaussian", "pca", "ica", "mppca", "mppca-strided", "mppca,rician", "gibbs")
PHANTOM = (36, 44, 16)
LIU_SHELLS = (600, 1000, 1600, 2000, 2600)


def cleaned(scan: xr.Dataset, chain: str | None) -> xr.Dataset:
    return dk.denoise(scan, chain).compute() if chain else scan


def mk_and_ka(
    scan: xr.Dataset, estimator: str = "constrained", integrator: str = "exact"
) -> np.ndarray:
    maps = dk.derive_maps(dk.fit(scan, estimator), "mk,ka", integrator)[["mk", "ka"]].compute()
    return np.stack([maps[name].values[scan.mask.values] for name in ("mk", "ka")])


def median_error(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """A voxel with no value counts as the worst."""
    return np.median(np.nan_to_num(abs(found - truth), nan=np.inf), axis=1)


def real_scan(name: str) -> xr.Dataset:
    folder = SHARED / "data" / "scans" / name
    if (folder / "mask.nii.gz").exists():
        return dk.open_dwi(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz", gain="off").compute()
    scan = dk.open_dwi(folder / "dwi.nii.gz", gain="off")[["dwi"]].compute()
    baseline = scan.dwi.where(scan.bval <= 100).mean("volume")
    return scan.assign(mask=baseline > 0.15 * float(baseline.quantile(0.99)))


def cpu_seconds(scan: xr.Dataset, chain: str | None) -> float:
    """Of a chain or, without one, of the fit."""
    start = time.process_time()
    dk.denoise(scan, chain).dwi.compute() if chain else mk_and_ka(scan)
    return time.process_time() - start


def accuracy_table(real: xr.Dataset) -> list[list[str]]:
    clean, *noisy = (
        dk.simulate("brain", PHANTOM, snr=snr, seed=1)[["dwi", "mask"]].compute()
        for snr in (None, *SNRS)
    )
    truth, order = mk_and_ka(clean), np.argsort(real.bval.values, kind="stable")
    rows = [["Method", "Signal, % of S0", "MK", "KA", "Split-half MK", "Split-half KA", "Cost"]]
    fit_seconds = cpu_seconds(real, None)
    for chain in CHAINS:
        errors = []
        for scan in noisy:
            result = cleaned(scan, chain)
            squares = (result.dwi - clean.dwi).values[clean.mask.values] ** 2
            errors.append([np.sqrt(squares.mean()) / 10, *median_error(mk_and_ka(result), truth)])
        halves = (mk_and_ka(cleaned(real.isel(volume=order[n::2]), chain)) for n in (0, 1))
        columns = zip(np.transpose(errors), (1, 3, 3), strict=True)
        rows.append(
            [
                f"`{chain}`" if chain else "none",
                *(" / ".join(f"{e:.{digits}f}" for e in column) for column, digits in columns),
                *(f"{difference:.3f}" for difference in median_error(*halves)),
                f"{cpu_seconds(real, chain) / fit_seconds:.2g}" if chain else "",
            ]
        )
    return rows


def liu_subset(scan: xr.Dataset, count: int) -> xr.Dataset:
    """The baseline and five shells, which take turns at the 33 directions."""
    shells = [np.flatnonzero(abs(scan.bval.values - b) < 50) for b in LIU_SHELLS]
    chosen = [shells[n % 5][n % 33] for n in range(count - 1)]
    return scan.isel(volume=[int(np.argmin(scan.bval.values)), *chosen])


def liu_table() -> list[list[str]]:
    scan = real_scan("cfin-slice")
    reference = mk_and_ka(scan)
    rows = [["Pipeline", "Volumes", "MK", "KA", "MK, own", "KA, own", "MK outside 0 to 3"]]
    for label, chain, *fitting in (
        ("`constrained`", None),
        ("`ica`, `irls`, `adaptive`", "ica", "irls", "adaptive"),
        ("`irls`, `adaptive`", None, "irls", "adaptive"),
        ("`ica`, then `constrained`", "ica"),
    ):
        own = mk_and_ka(cleaned(scan, chain), *fitting)
        for count in (58, 75):
            found = mk_and_ka(cleaned(liu_subset(scan, count), chain), *fitting)
            errors = [*median_error(found, reference), *median_error(found, own)]
            wild = 1 - np.mean((found[0] >= -0.01) & (found[0] <= 3))
            rows.append([label, str(count), *(f"{e:.3f}" for e in errors), f"{wild:.1%}"])
    return rows


def draw_residuals(scan: xr.Dataset) -> None:
    chains = ("gaussian", "pca", "ica", "mppca", "mppca-strided", "gibbs")
    volume, inside = int(np.argmax(scan.bval.values > 500)), scan.mask.values[:, :, 0]
    box = np.ix_(inside.any(axis=1), inside.any(axis=0))
    sigma = float(dk.denoise(scan, "mppca-strided").sigma.compute().median())
    figure = Figure(figsize=(9.6, 3.9), layout="constrained")
    axes = figure.subplots(2, len(chains))
    for column, chain in zip(axes.T, chains, strict=True):
        removed = (scan.dwi - cleaned(scan, chain).dwi).values[:, :, 0] / sigma
        images = removed[..., volume], np.sqrt(np.mean(removed**2, axis=-1))
        shown = []
        for panel, image, (low, high) in zip(column, images, ((-3, 3), (0, 2)), strict=True):
            picture = np.where(inside, image, np.nan)[box].T
            shown.append(panel.imshow(picture, "gray", vmin=low, vmax=high, origin="lower"))
            panel.set_axis_off()
        column[0].set_title(chain)
    for row, image, label in zip(axes, shown, ("One volume", "RMS of all"), strict=True):
        figure.colorbar(image, ax=row, label=f"{label}, in sigma", shrink=0.85)
    figure.savefig(DOCS / "figures" / "denoising-residuals.png", dpi=80)


def place_table(page: str, name: str, rows: list[list[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in rows]
    lines.insert(1, "|" + "---|" * len(rows[0]))
    table = "\n".join([f"<!-- {name} -->", *lines, "<!-- end -->"])
    return re.sub(f"<!-- {name} -->.*?<!-- end -->", table, page, count=1, flags=re.DOTALL)


def main() -> None:
    warnings.simplefilter("ignore", InputWarning)
    real, path = real_scan("mdt-b1k-b2k"), DOCS / "methods/denoising.md"
    draw_residuals(real)
    tables = {"accuracy": accuracy_table(real), "subsets": liu_table()}
    page = path.read_text(encoding="utf-8")
    for name, rows in tables.items():
        page = place_table(page, name, rows)
    path.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
