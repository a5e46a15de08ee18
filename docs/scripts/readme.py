"""Draws the README's picture, from a real scan. Run: python -m docs.scripts.readme"""

import numpy as np
from matplotlib.figure import Figure

import dkiscale as dk
from docs.scripts.plots import save
from tests.support.files import open_real

# Each panel's title, estimator and map, and the value shown as white.
PANELS = [
    ("MD", "bayes", "md", 3e-3),
    ("Colour FA", "bayes", "color_fa", 0.8),
    ("RK", "bayes", "rk", 2.5),
    ("MK", "bayes", "mk", 1.5),
    ("MK from a plain fit", "wls", "mk", 1.5),
]


def main() -> None:
    scan = open_real("mdt-b1k-b2k")
    inside = scan.mask.isel(k=0).compute()
    figure = Figure(figsize=(12, 3.9), layout="constrained", facecolor="black")
    for axes, (title, estimator, name, white) in zip(figure.subplots(1, 5), PANELS, strict=True):
        image = dk.derive_maps(dk.fit(scan, estimator), name)[name]
        image = image.isel(k=0, i=inside.any("j"), j=inside.any("i")).transpose("j", "i", ...)
        axes.imshow(np.clip(image.fillna(0) / white, 0, 1), "gray", vmin=0, vmax=1, origin="lower")
        axes.set_title(title, color="white", fontsize=15)
        axes.set_axis_off()
    save(figure, "readme-maps")


if __name__ == "__main__":
    main()
