"""The job behind `dkiscale demo`."""

from dkiscale.io.files.location import Location
from dkiscale.io.scan.files import ScanFiles
from dkiscale.ops.simulate import centred_affine, simulate
from dkiscale.options.option import Options
from dkiscale.options.resources import RESOURCES
from dkiscale.phantoms.brain import BRAIN
from dkiscale.pipeline.jobs.fit import fit_scan
from dkiscale.pipeline.jobs.simulate import SCAN_FILES, stage_scan
from dkiscale.pipeline.recipe import Recipe
from dkiscale.pipeline.save import save

_SNR = 40.0
_VOXEL_MM = (2.0, 2.0, 3.0)


def run_demo(folder: Location, overwrite: bool = False) -> None:
    """Write a simulated scan into `folder`, and fit its files as a user's would be."""
    scan = simulate("brain", snr=_SNR, affine=centred_affine(BRAIN.shape, _VOXEL_MM))
    # The scan is published last, so that a fit that is refused leaves the folder as it was.
    with save(folder, SCAN_FILES, overwrite) as saving:
        stage_scan(scan, saving)
        files = ScanFiles(saving.stage / "dwi.nii.gz", mask=saving.stage / "mask.nii.gz")
        fit_scan(files, Recipe(Options(())), folder, Options(RESOURCES), overwrite, report=True)
