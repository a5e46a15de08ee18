"""Print the tables of docs/methods/estimator-accuracy.md and draw its figures.

python -m docs.scripts.estimators
"""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import dkiscale as dk
from dkiscale.options.estimators import ESTIMATORS
from docs.scripts import estimator_experiments as run

DOCS = Path(__file__).parents[1]
SCANS = Path(os.environ.get("DKISCALE_SHARED", DOCS.parents[1] / "shared")) / "data" / "scans"
TENSOR_FITS = [name for name, entry in ESTIMATORS.items() if "kurtosis_tensor" in entry.variables]
COMPARED = ("wls", "constrained")


def table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    for row in (heading, ["---"] * len(heading), *rows):
        print("| " + " | ".join(row) + " |")
    print()


def save(figure: Figure, name: str) -> None:
    (DOCS / "figures").mkdir(exist_ok=True)
    figure.savefig(DOCS / "figures" / f"estimators-{name}.png", dpi=80)


def papers() -> None:
    figure = Figure((13, 4), layout="constrained")
    zou, liu, kuder = figure.subplots(1, 3)
    names = ["wls-measured", "wls", "ols", "directional-pinv", "directional-kapp", "constrained"]
    at_20, at_15 = ([run.mean_kurtosis(run.zou_scan(snr), n) for n in names] for snr in (20, 15))
    table(
        ["Estimator", "Mean ± SD, SNR 20", "Median, SNR 20", "Median, SNR 15"],
        (
            [
                f"`{n}`",
                f"{np.nanmean(a):.2f} ± {np.nanstd(a):.2f}",
                *(f"{np.nanmedian(x):.2f}" for x in (a, b)),
            ]
            for n, a, b in zip(names, at_20, at_15, strict=True)
        ),
    )
    zou.boxplot([mk[np.isfinite(mk)] for mk in at_20], whis=(5, 95), showfliers=False)
    zou.set_xticks(range(1, len(names) + 1), names, rotation=20, ha="right")
    zou.axhline(1.4801, color="grey", linestyle=":")
    zou.set(title="Zou: weighting, at SNR 20", ylabel="MK (dotted: the truth)")

    names = ["ols", "wls", "irls", "robust", "constrained"]
    errors = np.array(
        [[np.nanmedian(run.liu_errors(n, share)) for share in (0, 0.05)] for n in names]
    )
    table(
        ["Estimator", "Clean", "With outliers"],
        ([f"`{n}`", f"{a:.3f}", f"{b:.3f}"] for n, (a, b) in zip(names, errors, strict=True)),
    )
    liu.bar(names, errors[:, 0], -0.4, align="edge", label="clean")
    liu.bar(names, errors[:, 1], 0.4, align="edge", label="5% outliers")
    liu.set(title="Liu: outliers", ylabel="Median error in MK")
    liu.legend()

    names = ["directional-pinv", "directional-kapp"]
    table(
        ["Estimator", "RMS difference in K"],
        ([f"`{n}`", f"{run.kuder_error(n):.2f}"] for n in names),
    )
    for name in names:
        from_tensors, own = run.kuder_kurtoses(name)
        kuder.plot(own.ravel(), from_tensors.ravel(), ".", markersize=2, label=name)
    kuder.axline((0, 0), slope=1, color="grey", linestyle=":")
    kuder.set(
        title="Kuder: strong anisotropy", xlabel="K of one direction", ylabel="K of the tensors"
    )
    kuder.set(xlim=(-0.5, 2), ylim=(-4, 6))
    kuder.legend(markerscale=5)
    save(figure, "papers")


def real_brain(name: str) -> xr.Dataset:
    mask = SCANS / name / "mask.nii.gz"
    return run.brain_of(
        dk.open_dwi(SCANS / name / "dwi.nii.gz", mask=mask if mask.exists() else None, gain="off")
    )


def black_voxels() -> None:
    names = sorted(folder.name for folder in SCANS.iterdir())
    maps = {name: [run.fitted_maps(real_brain(name), e) for e in COMPARED] for name in names}
    shares = {name: np.transpose(list(map(run.black_voxels, fits))) for name, fits in maps.items()}
    table(
        ["Scan", *(f"{what}, `{e}`" for what in ("Implausible", "Dark") for e in COMPARED)],
        ([name, *(f"{share:.1%}" for share in shares[name].ravel())] for name in names),
    )
    print("Simulated dark share:", *(f"{e} {run.dark_share(e):.1%}" for e in COMPARED))
    halves = (
        f"{e} {run.split_half_difference(real_brain('mdt-b1k-b2k'), e):.2f}" for e in COMPARED
    )
    print("Split halves:", *halves, "\n")

    regions = {name: run.isotropic_fa(*maps[name]) for name in names if name != "dipy-small101d"}
    table(
        ["Scan", *(f"{region}, `{e}`" for region in ("Grey matter", "CSF") for e in COMPARED)],
        (
            [name, *(f"{fa:.3f}" for pair in fas.values() for fa in pair)]
            for name, fas in regions.items()
        ),
    )


def phantom_picture() -> None:
    scan = dk.simulate("brain", snr=15, dtype="float64", **run.shells(2, 30, [1000, 2000]))
    scan = run.with_baseline_gain(scan.isel(k=[scan.sizes["k"] // 2]).compute(), 0.9)
    figure = Figure((9, 3.6), layout="constrained")
    panels = {"truth": scan, **{name: run.fitted_maps(scan, name) for name in COMPARED}}
    for axes, (title, maps) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        mk = np.nan_to_num(maps.mk.values[..., 0].T)
        image = axes.imshow(mk, cmap="gray", vmin=0, vmax=2, origin="lower")
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, label="MK", shrink=0.8)
    save(figure, "black-voxels")


def bias() -> None:
    rows = []
    for label, tissue, snr, gain in (
        ("Standard fibre", run.STANDARD_FIBRE, 30, 1),
        ("Standard fibre", run.STANDARD_FIBRE, 15, 1),
        ("Standard fibre, low baselines", run.STANDARD_FIBRE, 15, 0.9),
        ("Dense tract", run.DENSE_TRACT, 30, 1),
        ("Dense tract", run.DENSE_TRACT, 15, 1),
        ("Dense tract, low baselines", run.DENSE_TRACT, 15, 0.9),
        ("Grey matter", run.GREY_MATTER, 30, 1),
        ("Grey matter", run.GREY_MATTER, 15, 1),
        ("CSF", run.FREE_WATER, 30, 1),
        ("CSF", run.FREE_WATER, 15, 1),
    ):
        scan = run.two_shell_scan(tissue, snr, gain)
        fits = [scan, *(run.fitted_maps(scan, estimator) for estimator in COMPARED)]
        cells = (
            " / ".join(f"{scale * float(fit[name].median()):.2f}" for fit in fits)
            for name, scale in (("mk", 1), ("fa", 1), ("md", 1000))
        )
        rows.append([label, str(snr), *cells])
    table(["Tissue", "SNR", "MK", "FA", "MD (µm²/ms)"], rows)


def held_out() -> None:
    brain = real_brain("cfin-slice")
    white = run.fitted_maps(brain, "constrained").fa.values[brain.mask.values] > 0.4
    rows = []
    for name, errors in run.held_out_errors(brain, TENSOR_FITS).items():
        parts = (np.nanpercentile(part, [50, 95]) for part in (errors, errors[white]))
        rows.append([f"`{name}`", *(f"{value:.3f}" for part in parts for value in part)])
    table(
        [
            "Estimator",
            "Brain, median",
            "95th percentile",
            "White matter, median",
            "95th percentile",
        ],
        rows,
    )


if __name__ == "__main__":
    papers()
    black_voxels()
    phantom_picture()
    bias()
    held_out()
