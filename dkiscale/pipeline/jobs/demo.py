"""The job behind `dkiscale demo`."""

from pathlib import Path

from dkiscale.clusters.resources import Resources
from dkiscale.io.publish import staged_output
from dkiscale.io.scan.files import ScanFiles
from dkiscale.ops.simulate import centred_affine, simulate
from dkiscale.phantoms.brain import BRAIN
from dkiscale.pipeline.jobs.fit import fit_scan
from dkiscale.pipeline.recipe import Recipe
from dkiscale.pipeline.jobs.simulate import SCAN_FILES, write_scan

_SNR = 40.0
_VOXEL_MM = (2.0, 2.0, 3.0)


def run_demo(folder: Path, overwrite: bool = False) -> None:
    """Write a simulated scan into `folder`, and fit it from there as a user's scan would be."""
    scan = simulate("brain", snr=_SNR, affine=centred_affine(BRAIN.shape, _VOXEL_MM))
    with staged_output(folder.resolve(), SCAN_FILES, overwrite) as stage:
        write_scan(scan, stage)
    files = ScanFiles(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz")
    fit_scan(files, Recipe(), folder, Resources(), overwrite, report=True)
