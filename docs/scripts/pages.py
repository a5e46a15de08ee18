"""Takes the manual's pictures of the quality pages. Run: python -m docs.scripts.pages

The cohort is twelve copies of one real scan, each with noise of its own, and faults in a few.
"""

import io
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from tests.support import cohorts, files
from tests.support.browser import chromium, visit
from tests.support.faulty_scans import real_scan, write

FIGURES, WIDTH = files.ROOT / "docs" / "figures", 1000


def write_study(root: Path) -> None:
    cohorts.make_dataset(root, 0)
    real, rng = real_scan("mdt-b1k-b2k"), np.random.default_rng(0)
    for number in range(1, 13):
        noise = (40 if number == 9 else rng.uniform(3, 5)) * rng.normal(size=real.signal.shape)
        signal = abs(real.signal + noise).astype(np.float32)
        if number == 4:
            signal[..., 20] *= 0.4
            signal[:, :, 1, [58, 77]] *= 0.25
        name = f"sub-{number:02}"
        folder = root / name / "dwi"
        _, mask = write(real._replace(signal=signal), folder)
        mask.rename(folder / f"{name}_desc-brain_mask.nii")
        for path in folder.glob("dwi.*"):
            path.rename(folder / f"{name}_desc-preproc_{path.name}")
    (root / "sub-12/dwi/sub-12_desc-preproc_dwi.bval").write_text("0 1000 2000\n")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        study, out = Path(scratch, "study"), Path(scratch, "out")
        write_study(study)
        files.run("run", study, out, "participant", "--report", "--workers", 1, expect=1)
        files.run("run", study, out, "group")
        pages = {"scan": next(out.glob("sub-04/dwi/*.html")), "cohort": out / "report.html"}
        with chromium() as browser:
            for name, page in pages.items():
                with visit(browser, page) as tab:
                    tab.set_viewport_size({"width": WIDTH, "height": 720})
                    picture = Image.open(io.BytesIO(tab.screenshot())).convert("RGB")
                picture = picture.quantize(256, Image.Quantize.MAXCOVERAGE)
                picture.save(FIGURES / f"{name}-page.png", optimize=True)


if __name__ == "__main__":
    main()
