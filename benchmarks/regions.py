"""`roi` and `resample`, on one core, beside an earlier dkiscale, SciPy and ANTs.

    python -m benchmarks.regions [--scans 20] [--earlier REVISION] [--only PART ...]

ANTs is run by the Python that DKISCALE_PEERS_PYTHON names. `benchmarks.cohort` measures how both
commands grow with the number of scans.
"""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks.cohort import HOME, finished_cohort
from benchmarks.common import DKISCALE, print_heading, print_row, race, run, standard_scan

# isort: split
import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial import KDTree

MAPS = "s0,md,ad,rd,fa,mk,ak,rk,mkt,ka"
TEMPLATE_SHAPE = (193, 229, 193)  # as MNI152NLin2009cAsym's
MEMORY_MB = 700

SCIPY_LOOP = """
import sys, glob, nibabel as nib, numpy as np
from scipy import ndimage
cohort, atlas, maps, out = sys.argv[1:]
labels = np.asarray(nib.load(atlas).dataobj)
index, rows = np.unique(labels)[1:], []
for folder in sorted(glob.glob(f"{cohort}/sub-*/dwi")):
    for name in maps.split(","):
        values = nib.load(*glob.glob(f"{folder}/*param-{name}_*.nii.gz")).get_fdata()
        each = ndimage.mean, ndimage.standard_deviation, ndimage.median
        rows.append([statistic(values, labels, index) for statistic in each])
np.save(out, rows)
"""
ANTS_LOOP = """
import sys, glob, ants
folder, template, field, maps, out = sys.argv[1:]
fixed = ants.image_read(template)
for name in maps.split(","):
    moving = ants.image_read(*glob.glob(f"{folder}/*param-{name}_*.nii.gz"))
    ants.image_write(ants.apply_transforms(fixed, moving, [field]), f"{out}/{name}.nii.gz")
"""


def parcels(mask: nib.Nifti1Image) -> Path:
    """A hundred labels that fill the mask."""
    voxels = np.argwhere(mask.get_fdata() > 0)
    centres = voxels[np.random.default_rng(0).choice(len(voxels), 100, replace=False)]
    labels = np.zeros(mask.shape, np.int16)
    labels[*voxels.T] = 1 + KDTree(centres).query(voxels)[1]
    nib.save(nib.Nifti1Image(labels, mask.affine), HOME / "labels.nii.gz")
    return HOME / "labels.nii.gz"


def earlier_dkiscale(revision: str) -> list[str]:
    (folder := HOME / "earlier").mkdir()
    archive = subprocess.check_output(["git", "archive", revision, "dkiscale"])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return ["env", f"PYTHONPATH={folder}", sys.executable, "-P", "-m", "dkiscale"]


def tables(cohort: Path, mask: nib.Nifti1Image, revision: str) -> None:
    labels, count = parcels(mask), len(list(cohort.glob("sub-*")))
    options = ["roi", cohort, "--labels", labels, "--maps", MAPS, "--workers", "1", "--overwrite"]
    ours = [*DKISCALE, *options, "--out", HOME / "ours.tsv"]
    earlier = [*earlier_dkiscale(revision), *options, "--out", HOME / "earlier.tsv"]
    for command in (ours, earlier):  # They compile their kernels.
        run([*command, "--shard", f"1/{count}"])
    loop = [sys.executable, "-c", SCIPY_LOOP, cohort, labels, MAPS, HOME / "scipy.npy"]
    now, before, peer = (timing.seconds for timing in race(ours, earlier, loop, rounds=1))
    label = f"`roi` on {count} standard scans, 100 labels and ten maps"
    print_row(
        f"{label}: speed-up", f"{now:.1f} s; {revision} {before:.1f} s", before / now, at_least=4
    )
    figures = f"{now:.1f} s; the loop, with no quartiles or errors, {peer:.1f} s"
    print_row("The same, over a nibabel and SciPy loop", figures, now / peer, at_most=1)
    means = pd.read_table(HOME / "ours.tsv")["mean"].to_numpy().reshape(count, 100, -1)
    expected = np.load(HOME / "scipy.npy")[:, 0].reshape(count, -1, 100).transpose(0, 2, 1)
    np.testing.assert_allclose(means, expected, rtol=1e-6)


def registration(mask: nib.Nifti1Image) -> tuple[Path, Path]:
    """A template of 1 mm voxels around the head, and a smooth field on it as ANTs writes one."""
    centre = nib.affines.apply_affine(mask.affine, ndimage.center_of_mass(mask.get_fdata()))
    affine = nib.affines.from_matvec(np.eye(3), centre - np.divide(TEMPLATE_SHAPE, 2))
    nib.save(nib.Nifti1Image(np.ones(TEMPLATE_SHAPE, np.uint8), affine), HOME / "template.nii.gz")
    i, j, k = np.indices(TEMPLATE_SHAPE, np.float32) / 20
    moves = 3 * np.stack([np.sin(j + k / 3), np.cos(k + i / 3), np.sin(i + j / 3)], axis=-1)
    field = nib.Nifti1Image(moves[:, :, :, None] + 0.01 * (i * j * k)[..., None, None] / 20, affine)
    field.header.set_intent("vector")
    nib.save(field, HOME / "warp.nii.gz")
    return HOME / "template.nii.gz", HOME / "warp.nii.gz"


def resampling(scan: Path, mask: nib.Nifti1Image) -> None:
    (template, field), (store,) = registration(mask), scan.glob("*.zarr.zip")
    ours = [*DKISCALE, "resample", store, "--template", template, "--transform", field]
    ours += ["--maps", MAPS, "--memory", f"{MEMORY_MB}MB", "--out", HOME / "moved", "--overwrite"]
    (HOME / "ants").mkdir()
    peer = ["env", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS=1", os.environ["DKISCALE_PEERS_PYTHON"]]
    run(ours)
    now, ants = race(
        ours, [*peer, "-c", ANTS_LOOP, scan, template, field, MAPS, HOME / "ants"], rounds=1
    )
    label = "`resample` of ten maps to a 1 mm template through a field, over ANTs"
    figures = f"{now.seconds:.1f} s; {ants.seconds:.1f} s"
    print_row(label, figures, now.seconds / ants.seconds, at_most=1)
    print_row(
        f"Its memory in MB, with `--memory {MEMORY_MB}MB`", "", now.megabytes, at_most=MEMORY_MB
    )
    moved, theirs, inside = (
        nib.load(HOME / name).get_fdata()
        for name in ("moved/mk.nii.gz", "ants/mk.nii.gz", "moved/mask.nii.gz")
    )
    inner = ndimage.binary_erosion(inside > 0, np.ones((3, 3, 3)), 3)  # ANTs darkens the edge.
    np.testing.assert_allclose(moved[inner], theirs[inner], atol=1e-3)


def main() -> None:
    parts = ["roi", "resample"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=20)
    parser.add_argument("--earlier", default="e5cf649", help="the commit to compare `roi` with")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    shutil.rmtree(HOME, ignore_errors=True)
    try:
        cohort = finished_cohort(standard_scan(), options.scans)[1]
        mask = nib.load(standard_scan() / "mask.nii.gz")
        print_heading()
        if "roi" in options.only:
            tables(cohort, mask, options.earlier)
        if "resample" in options.only:
            resampling(cohort / "sub-00000" / "dwi", mask)
    finally:
        shutil.rmtree(HOME)


if __name__ == "__main__":
    main()
