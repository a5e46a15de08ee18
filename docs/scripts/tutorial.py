"""Draws the pictures of docs/tutorials/one-scan.md. Run: python -m docs.scripts.tutorial"""

import contextlib
import tempfile
from pathlib import Path

import dkiscale as dk
from docs.scripts.plots import FIGURES, save
from tests.support.browser import chromium, visit
from tests.support.files import run


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run("simulate", "--out=scan", "--snr=30")
        run("fit", "scan/dwi.nii.gz", "--mask=scan/mask.nii.gz", "--out=results", "--report")
        save(dk.plot.slices(dk.open_store("results"), "md,fa,mk"), "tutorial-maps")
        with chromium() as browser, visit(browser, Path("results/report.html").resolve()) as tab:
            tab.set_viewport_size({"width": 1000, "height": 900})
            tab.screenshot(path=FIGURES / "tutorial-report.png")


if __name__ == "__main__":
    main()
