"""Draw the figures of docs/methods/fibres.md, and print its table: python -m docs.scripts.fibres"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import dkiscale as dk
from dkiscale.math.sphere import spiral
from tests.support.fibres import angular_errors, bundle_arms, passes_straight, read_streamlines
from tests.support.model import random_rotations

FIGURES = Path(__file__).parents[1] / "figures"
NAMES = {"pk": "pK", "odf": "ODF", "tensor": "Tensor"}
COLOURS = {"pk": "#0072b2", "odf": "#d55e00"}


def fibre(stick: float = 0.49, radial: float = 0.87) -> dict[str, Any]:
    return {"compartments": [(stick, 0.99e-3, 0), (1 - stick, 2.26e-3, radial * 1e-3)]}


def shells(count: int) -> dict[str, Any]:
    """Six baselines and 60 volumes, shared among evenly spaced shells up to b = 2000."""
    bvals = np.repeat(2000 / count * np.arange(1, count + 1), 60 // count)
    bvecs = [spiral(60 // count) @ turn for turn in random_rotations(count)]
    return {"bval": np.r_[np.zeros(6), bvals], "bvec": np.vstack([np.zeros((6, 3)), *bvecs])}


SWEEPS = {
    "Crossing angle (degrees)": {a: {"angle": a} for a in range(20, 91, 5)},
    "SNR": {snr: {"snr": snr} for snr in (10, 15, 20, 30, 40, 60, 80, 100)},
    "Number of shells": {count: shells(count) for count in (2, 3, 4, 5, 6)},
    "Stick fraction": {f: fibre(stick=f) for f in np.linspace(0.2, 0.8, 7)},
    "Extra-axonal radial diffusivity (µm²/ms)": {
        d: fibre(radial=d) for d in np.linspace(0.2, 1.4, 7)
    },
    "Share of the first fibre": {share: {"share": share} for share in np.linspace(0.5, 0.8, 7)},
}


def mean_errors(options: dict[str, Any]) -> list[list[float]]:
    """For each method, from the fitted tensors and from the true ones."""
    truth = dk.simulate("voxels", 2000, **{"angle": 60, "snr": 30, **options}).compute()
    sources = dk.fit(truth, "constrained").compute(), truth
    return [
        [angular_errors(dk.find_peaks(tensors, method), truth).mean() for tensors in sources]
        for method in COLOURS
    ]


def draw_errors() -> None:
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    panels = figure.subplots(2, 3, sharey=True)
    for panel, (label, cases) in zip(panels.flat, SWEEPS.items(), strict=True):
        errors = np.array([mean_errors(options) for options in cases.values()])
        for number, (method, colour) in enumerate(COLOURS.items()):
            fitted, true = errors[:, number].T
            panel.plot(list(cases), fitted, "o-", ms=3, c=colour, label=f"{NAMES[method]}, fitted")
            panel.plot(list(cases), true, "--", c=colour, label=f"{NAMES[method]}, true tensors")
        panel.set_xlabel(label)
        panel.grid(alpha=0.3)
    panels[0, 0].set_ylim(bottom=0)
    panels[0, 2].set_xticks(list(SWEEPS["Number of shells"]))
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supylabel("Mean angle from a fibre to the nearest peak (degrees)", fontsize="medium")
    figure.savefig(FIGURES / "fibres-errors.png", dpi=80)


def draw_crossings(scratch: Path) -> None:
    figure = Figure(figsize=(7.5, 5.2), layout="constrained")
    print("| Crossing | SNR | pK | ODF | Tensor |\n|---|---|---|---|---|")
    for angle, panels in zip((90, 60), figure.subplots(2, 3), strict=True):
        for snr in (30, None):
            phantom = dk.simulate("crossing", angle=angle, snr=snr).compute()
            tensors, cells = dk.fit(phantom, "constrained").compute(), []
            for method, panel in zip(NAMES, panels, strict=True):
                passed = []
                for bundle, colour in enumerate(COLOURS.values()):
                    seeds, path = bundle_arms(phantom, bundle), scratch / "bundle.tck"
                    dk.track(tensors, path, method, seeds=seeds, count=5000, min_length=0)
                    lines = read_streamlines(path)
                    path.unlink()
                    passed.append(passes_straight(lines, phantom, bundle).mean())
                    if snr:
                        shown = [line[:, :2] for line in lines[:70]]
                        panel.add_collection(LineCollection(shown, colors=colour, linewidths=0.5))
                cells.append(", ".join(f"{share:.1%}" for share in passed))
                panel.set(xlim=(-48, 48), ylim=(-48, 48), xticks=[], yticks=[], aspect=1)
                panel.set_title(f"{NAMES[method]}, {angle}°", fontsize="medium")
            print(f"| {angle}° | {snr or 'no noise'} | {' | '.join(cells)} |")
    figure.savefig(FIGURES / "fibres-crossings.png", dpi=70)


if __name__ == "__main__":
    draw_errors()
    with tempfile.TemporaryDirectory() as folder:
        draw_crossings(Path(folder))
