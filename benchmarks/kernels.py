"""The estimators' kernels beside DIPY and MRtrix3, for each voxel. Needs cvxpy."""

import tempfile
from functools import partial
from pathlib import Path

from benchmarks.common import (
    WORK,
    dwi2tensor_command,
    print_heading,
    print_row,
    race,
    standard_scan,
    timed,
)

# isort: split
import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dki import DiffusionKurtosisModel

from dkiscale.base.types import Array
from dkiscale.io.scan.files import ScanFiles
from dkiscale.math.scheme import Scheme
from dkiscale.ops.open_scan import check_scan
from dkiscale.options.estimators import ESTIMATORS

CHUNK_VOXELS = 18_000
BATCHES = 20
# Ours, the peer's name and options, how many voxels it fits, and the target.
PAIRS = (
    ("wls", "WLS", {"fit_method": "WLS"}, 6000, 150),
    ("robust", "RWLS", {"fit_method": "RWLS"}, 3000, 40),
    ("nlls", "NLS", {"fit_method": "NLS"}, 3000, 20),
    ("monotonic", "constrained WLS", {"fit_method": "CWLS"}, 400, 100),
)


def masked_signal(scan: Path) -> tuple[Array, Scheme]:
    """The (volume, voxel) signal in the mask."""
    checked = check_scan(ScanFiles(scan / "dwi.nii.gz", mask=scan / "mask.nii.gz"))
    signal = np.asarray(nib.load(scan / "dwi.nii.gz").dataobj).T[:, checked.mask.T]
    return np.ascontiguousarray(signal), checked.scheme


def dwi2tensor_fitting(scan: Path) -> float:
    """Its seconds, less those that it takes to read and write when its mask has one voxel."""
    mask = nib.load(scan / "mask.nii.gz")
    lone = np.zeros(mask.shape, np.uint8)
    lone[50, 50, 0] = 1
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        out, file = Path(folder), Path(folder, "lone.nii.gz")
        nib.save(nib.Nifti1Image(lone, mask.affine), file)
        whole, idle = race(dwi2tensor_command(scan, out), dwi2tensor_command(scan, out, mask=file))
    return whole.seconds - idle.seconds


def kernels(scan: Path) -> None:
    signal, scheme = masked_signal(scan)
    voxels = signal.shape[1]
    parts = np.array_split(signal, 1 + voxels // CHUNK_VOXELS, axis=1)
    chunks = [np.ascontiguousarray(part) for part in parts]

    def seconds_each(estimator: str) -> float:
        fit = ESTIMATORS[estimator].function("kernel")
        fit(chunks[0], scheme)
        return timed(lambda: [fit(chunk, scheme) for chunk in chunks], 3, warm_up=False) / voxels

    def print_pair(estimator: str, name: str, peer: float, target: float) -> None:
        ours = seconds_each(estimator)
        figures = f"{ours * 1e6:.2f} µs, {peer * 1e6:.0f} µs"
        print_row(f"`{estimator}` against {name}", figures, peer / ours, at_least=target)

    print_pair("iwls", "`dwi2tensor -dkt`", dwi2tensor_fitting(scan) / voxels, 6)
    table = gradient_table(scheme.bvals, bvecs=scheme.directions)
    for estimator, name, options, count, target in PAIRS:
        model = DiffusionKurtosisModel(table, **options)
        sample = signal[:, np.random.default_rng(0).choice(voxels, count)].T.astype(np.float64)
        model.fit(sample[:4])
        # The median of batches spares DIPY the few voxels on which its solver stalls for seconds.
        batches = np.split(sample, BATCHES)
        peer = np.median([timed(partial(model.fit, b), 1, warm_up=False) / len(b) for b in batches])
        print_pair(estimator, f"DIPY's {name}", peer, target)


def main() -> None:
    print_heading()
    with np.errstate(all="ignore"):
        kernels(standard_scan())


if __name__ == "__main__":
    main()
