"""Uses an installed dkiscale: fits a real scan, then finds a change planted in copies of it."""

import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np

import dkiscale

PATCH = np.s_[30:42, 44:56]


def run(*arguments: object) -> None:
    subprocess.run(["dkiscale", *map(str, arguments)], check=True)


def load(path: Path | str) -> np.ndarray:
    return nib.load(path).get_fdata(dtype="float32", caching="unchanged")


def write_study(scan: Path) -> None:
    """The patients' highest shell is dimmer in PATCH, which lowers their kurtosis there."""
    affine, high = nib.load(scan / "dwi.nii.gz").affine, np.loadtxt(scan / "dwi.bval") > 1500
    rows = ["scan\tdwi\tbval\tbvec\tmask\tgroup"]
    for number, group in enumerate(["control", "patient"] * 6):
        signal = load(scan / "dwi.nii.gz")
        signal *= np.random.default_rng(number).normal(1, 0.02, signal.shape)
        signal[PATCH][..., high] *= 0.85 if group == "patient" else 1
        nib.save(nib.Nifti1Image(signal, affine), f"{number}.nii")
        shared = (str(scan / name) for name in ("dwi.bval", "dwi.bvec", "mask.nii.gz"))
        rows.append("\t".join([f"sub-{number}", f"{number}.nii", *shared, group]))
    Path("scans.tsv").write_text("\n".join(rows) + "\n")


def main(scan: Path) -> None:
    assert Path(dkiscale.__file__).is_relative_to(sys.prefix), dkiscale.__file__
    run("fit", scan / "dwi.nii.gz", "--mask", scan / "mask.nii.gz", "--out=fit", "--report")
    white = load("fit/fa.nii.gz") > 0.4
    assert 0.9 < np.median(load("fit/mk.nii.gz")[white]) < 1.3

    write_study(scan)
    run("run", "scans.tsv", "cohort", "participant")
    run("stats", "cohort", "--model=group", "--test=group", "--maps=mk", "--out=stats")
    found = (load("stats/mk/p-fwe.nii.gz") < 0.05) & (load("stats/mk/effect.nii.gz") < 0)
    assert found[PATCH].mean() > 0.8 and found.sum() < 1.5 * found[PATCH].size
    assert Path("fit/report.html").exists() and Path("stats/report.html").exists()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
