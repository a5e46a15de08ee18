"""Draw the figures of docs/how-to/draw-figures.md. Run: python -m docs.scripts.plots"""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import dkiscale as dk

FIGURES = Path(__file__).resolve().parents[1] / "figures"


def save(figure: Figure, name: str) -> None:
    file = io.BytesIO()
    figure.savefig(file, dpi=80)
    small = Image.open(file).convert("RGB").quantize(256)
    small.save(FIGURES / f"{name}.png", optimize=True)


def main() -> None:
    brain = dk.derive_maps(
        dk.fit(dk.simulate("brain", snr=40).sel(k=slice(24, 32))), "md,color-fa,mk"
    )
    save(dk.plot.slices(brain, "md,color-fa,mk"), "plot-slices")
    scan = dk.simulate("voxels", 1, angle=90, snr=80, orientation="fixed")
    tensors = dk.fit(scan)
    save(dk.plot.signal(scan, tensors, (0, 0, 0)), "plot-signal")
    save(dk.plot.glyphs(tensors, (0, 0, 0), scan=scan), "plot-glyphs")


if __name__ == "__main__":
    main()
