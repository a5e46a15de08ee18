"""Remake the figures and table of docs/methods/maps.md: Liu 2011's Fig. 2 and Table II."""

import os
import re
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import dkiscale as dk
from dkiscale.base.types import Array
from dkiscale.math.tensors import quadratic_basis, quartic_basis
from tests.support.model import TABLE_D, TABLE_W

DOCS = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("DKISCALE_SHARED", DOCS.parents[1] / "shared"))
SCAN = SHARED / "data" / "scans" / "mdt-b1k-b2k"

RUNS = [
    ("d-eigenvalues", None),
    *(("adaptive", threshold) for threshold in (3e-3, 1e-3, 3e-4, 3e-5)),
    ("exact", None),
]
HEADINGS = [
    *("Integrator", "Threshold", "Median leaves", "Mean KA error", "Median KA error"),
    *("Mean MK error", "Noisy KA points", "Noisy MK points"),
]


def dense_rule(d: Array, w: Array, rings: int = 100) -> tuple[Array, Array]:
    """MK and KA by Gauss-Legendre in z and equal steps in azimuth, over half the sphere."""
    z, weights = (half[rings:] for half in np.polynomial.legendre.leggauss(2 * rings))
    azimuths = np.arange(4 * rings) * np.pi / (2 * rings)
    v = w * d[:, :3].mean(axis=1, keepdims=True) ** 2
    mean = mean_square = np.zeros(len(d))
    for height, weight in zip(z, weights, strict=True):
        circle = np.sqrt(1 - height**2) * np.c_[np.cos(azimuths), np.sin(azimuths)]
        ring = np.c_[circle, np.full(len(circle), height)]
        k = v @ quartic_basis(ring).T / (d @ quadratic_basis(ring).T) ** 2
        mean = mean + weight * k.mean(axis=1)
        mean_square = mean_square + weight * (k * k).mean(axis=1)
    with np.errstate(invalid="ignore"):  # KA is defined as 0 where there is no kurtosis.
        return mean, np.where(mean_square < 1e-12, 0, np.sqrt(1 - mean**2 / mean_square))


def fitted(estimator: str) -> xr.Dataset:
    """In float64, since float32 maps could not show an error under 1e-8."""
    fit = dk.fit(
        dk.open_dwi(SCAN / "dwi.nii.gz", mask=SCAN / "mask.nii.gz", gain="off"), estimator
    ).compute()
    return fit.assign({name: fit[name].astype(float) for name in fit if "tensor" in str(name)})


def derive(fit: xr.Dataset, integrator: str, threshold: float | None = None) -> xr.Dataset:
    names = ["mk", "ka", *["leaves"] * (integrator == "adaptive")]
    return dk.derive_maps(fit, names, integrator, threshold=threshold).compute()


def table(estimator: str) -> str:
    fit = fitted(estimator)
    usable = derive(fit, "exact").mk.notnull().values
    mk, ka = dense_rule(fit.diffusion_tensor.values[usable], fit.kurtosis_tensor.values[usable])
    rows, degenerate = [HEADINGS, ["---"] * len(HEADINGS)], 0
    for integrator, threshold in RUNS:
        maps = derive(fit, integrator, threshold)
        degenerate += int((maps.fit_flags & dk.FitFlag.DEGENERATE > 0).sum())
        error = abs(maps.ka.values[usable] - ka)
        mk_error = np.nanmean(abs(maps.mk.values[usable] - mk))
        effort = (
            [f"{threshold:g}", f"{np.median(maps.leaves.values[usable]):.0f}"]
            if threshold
            else ["", ""]
        )
        errors = [f"{value:.2g}" for value in (np.nanmean(error), np.nanmedian(error), mk_error)]
        noisy = [f"{dk.noisy_point_ratio(maps, name):.3%}" for name in ("ka", "mk")]
        rows.append([f"`{integrator}`", *effort, *errors, *noisy])
    caption = (
        f"`{estimator}` fit: {usable.sum():,} of {int(fit.mask.sum()):,} voxels have a positive "
        f"definite D, and `d-eigenvalues` flags {degenerate} as degenerate."
    )
    return "\n".join([caption, "", *(f"| {' | '.join(row)} |" for row in rows)])


def draw_convergence(path: Path) -> None:
    voxel = dk.create_dataset(diffusion_tensor=TABLE_D, kurtosis_tensor=TABLE_W)
    thresholds = np.geomspace(0.3, 1e-6, 60)
    runs = [derive(voxel, "adaptive", threshold) for threshold in thresholds]
    exact, baseline = derive(voxel, "exact"), derive(voxel, "d-eigenvalues")
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    *panels, errors = figure.subplots(1, 3, sharex=True)
    for panel, name, colour in zip(panels, ("mk", "ka"), ("C0", "C1"), strict=True):
        values = np.array([run[name].item() for run in runs])
        panel.semilogx(thresholds, values, ".-", color=colour, label="adaptive")
        panel.axhline(exact[name].item(), color="black", linewidth=0.8, label="exact")
        panel.set_title(f"{name.upper()} (d-eigenvalues: {baseline[name].item():.3f})")
        panel.legend()
        errors.loglog(thresholds, abs(values - exact[name].item()), ".-", label=name.upper())
    errors.set(title="Absolute error", xlim=(0.5, 7e-7))
    errors.legend()
    figure.supxlabel("Threshold", fontsize="medium")
    figure.savefig(path, dpi=80)


def draw_maps(path: Path) -> None:
    fit = fitted("constrained")
    figure = Figure(figsize=(7.5, 5.6), layout="constrained")
    panels = figure.subplots(2, 3)
    for column, integrator in zip(panels.T, ("d-eigenvalues", "adaptive", "exact"), strict=True):
        maps = derive(fit, integrator).isel(k=0)
        for panel, name, most in zip(column, ("mk", "ka"), (2, 1), strict=True):
            image = maps[name].dropna("i", how="all").dropna("j", how="all").fillna(0)
            shown = panel.imshow(image.T, cmap="gray", vmin=0, vmax=most, origin="lower")
            panel.set(title=f"{name.upper()}, {integrator}", xticks=[], yticks=[])
            if integrator == "exact":
                figure.colorbar(shown, ax=panel)
    figure.savefig(path, dpi=80)


def main() -> None:
    draw_convergence(DOCS / "figures" / "convergence.png")
    draw_maps(DOCS / "figures" / "integrators.png")
    page = DOCS / "methods/maps.md"
    tables = "\n\n".join(map(table, ("constrained", "wls")))
    between = r"(?s)(<!-- tables -->\n).*?(<!-- end -->)"
    page.write_text(re.sub(between, rf"\g<1>{tables}\n\g<2>", page.read_text()))
    print(tables)


if __name__ == "__main__":
    main()
