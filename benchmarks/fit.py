"""The linear fits and default maps beside MRtrix3 and DIPY. Run it on a quiet machine."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.common import (
    DKISCALE,
    WORK,
    dwi2tensor_command,
    fit_command,
    print_heading,
    print_row,
    race,
    run,
    standard_scan,
    timed,
)

# isort: split
import dask
import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dki import DiffusionKurtosisFit, DiffusionKurtosisModel

import dkiscale as dk
from dkiscale.base.types import Array
from dkiscale.io.scan.files import ScanFiles
from dkiscale.math.scheme import Scheme
from dkiscale.ops.maps import _derive
from dkiscale.ops.open_scan import check_scan
from dkiscale.options.estimators import ESTIMATOR, ESTIMATORS
from dkiscale.options.maps import DEFAULT_MAPS

WLS = ("--estimator", "wls", "--workers", "1")
DIPY_VOXELS = 10_000


def masked_signal(scan: Path) -> tuple[Array, Scheme]:
    """The (volume, voxel) signal in the mask."""
    checked = check_scan(ScanFiles(scan / "dwi.nii.gz", mask=scan / "mask.nii.gz"))
    signal = np.asarray(nib.load(scan / "dwi.nii.gz").dataobj).T[:, checked.mask.T]
    return np.ascontiguousarray(signal), checked.scheme


def commands(scan: Path, out: Path) -> float:
    """Prints the whole-command rows. Returns dwi2tensor's seconds of fitting alone."""
    # With one voxel in its mask, dwi2tensor does all its reading and writing but no fitting.
    mask = nib.load(scan / "mask.nii.gz")
    lone = np.zeros(mask.shape, np.uint8)
    lone[50, 50, 0] = 1
    nib.save(nib.Nifti1Image(lone, mask.affine), scan / "lone.nii.gz")
    ours = fit_command(scan, out / "ours", *WLS)
    with tempfile.TemporaryDirectory() as empty:
        cold = run(["env", f"DKISCALE_CACHE_DIR={empty}", *ours])
    run(ours)
    peers = (dwi2tensor_command(scan, out / "peer", m) for m in ("mask.nii.gz", "lone.nii.gz"))
    warm, peer, idle = race(ours, *peers, rounds=5)
    figures = f"{warm.seconds:.2f} s, {peer.seconds:.2f} s"
    print_row("`wls` command over `dwi2tensor`", figures, warm.seconds / peer.seconds, at_most=0.6)
    print_row("First run, compiling (s)", "", cold.seconds, at_most=60)
    print_row("Peak memory (MB)", f"{cold.megabytes:.0f} if compiling", warm.megabytes, at_most=600)

    (large,) = race(fit_command(standard_scan(720), out / "large", *WLS))
    print_row("Tenfold scan, time", f"{large.seconds:.1f} s", large[0] / warm[0], at_most=10)
    print_row("Tenfold scan, memory", f"{large[1]:.0f} MB", large[1] / warm[1], at_most=1.25)
    return peer.seconds - idle.seconds


def kernels(scan: Path, dwi2tensor_seconds: float) -> None:
    signal, scheme = masked_signal(scan)
    chunks = [np.ascontiguousarray(part) for part in np.array_split(signal, 18, axis=1)]
    wls_kernel = ESTIMATORS["wls"].function("kernel")
    fits = [wls_kernel(chunk, scheme) for chunk in chunks]

    def fit_all(estimator: str) -> None:
        kernel = ESTIMATORS[estimator].function("kernel")
        for chunk in chunks:
            kernel(chunk, scheme)

    def derive_all() -> None:
        for fit in fits:
            _derive(fit, list(DEFAULT_MAPS), "exact")

    model = DiffusionKurtosisModel(gradient_table(scheme.bvals, bvecs=scheme.directions))
    sample = signal[:, :: signal.shape[1] // DIPY_VOXELS].T.astype(np.float64)
    parameters = model.fit(sample).model_params

    def dipy_maps() -> object:
        fit = DiffusionKurtosisFit(model, parameters)  # It has no KA.
        return fit.md, fit.ad, fit.rd, fit.fa, fit.mk(), fit.ak(), fit.rk(), fit.mkt()

    iwls = dwi2tensor_seconds / signal.shape[1]
    wls = timed(lambda: model.fit(sample), 3) / len(sample)
    maps = timed(dipy_maps, 3) / len(sample)
    for measure, ours, peer, target in (
        ("`iwls` kernel against `dwi2tensor`", partial(fit_all, "iwls"), iwls, 6),
        ("`wls` kernel against DIPY", partial(fit_all, "wls"), wls, 150),
        ("Default maps against DIPY", derive_all, maps, 150),
    ):
        each = timed(ours) / signal.shape[1]
        print_row(
            measure, f"{each * 1e6:.2f} µs, {peer * 1e6:.0f} µs", peer / each, at_least=target
        )


def scaling(scan: Path, out: Path) -> None:
    store = out / "dwi.zarr"
    files = [scan / "dwi.nii.gz", "--mask", scan / "mask.nii.gz", "--out", store, "--overwrite"]
    run([*DKISCALE, "convert", *files])
    os.sync()
    cores = sorted(os.sched_getaffinity(0))
    pools = {workers: ThreadPoolExecutor(workers) for workers in (1, 2)}
    signal, scheme = masked_signal(scan)
    chunks = [np.ascontiguousarray(part) for part in np.array_split(signal, 36, axis=1)]

    def graph(estimator: str) -> Callable[[], object]:
        return dk.derive_maps(dk.fit(dk.open_store(store), estimator))[list(DEFAULT_MAPS)].compute

    def bare_kernel() -> None:
        """No Dask and no reading: what the machine's second core can give at best."""
        kernel = partial(ESTIMATORS["wls"].function("kernel"), scheme=scheme)
        for _ in dask.config.get("pool").map(kernel, chunks):
            pass

    def seconds(job: Callable[[], object], workers: int) -> float:
        os.sched_setaffinity(0, cores[:workers])
        with dask.config.set(pool=pools[workers]):
            return timed(job, 1, warm_up=False)

    jobs = {
        "`wls` and maps from a store": (graph("wls"), 1.8),
        "The default fit and maps from a store": (graph(ESTIMATOR.default), 1.8),
        "The bare `wls` kernel": (bare_kernel, None),
    }
    turns = [[[seconds(job, n) for n in (1, 2)] for job, _ in jobs.values()] for _ in range(16)]
    for (name, (_, target)), (one, two) in zip(jobs.items(), np.median(turns[1:], 0), strict=True):
        figures = f"{one:.3f} s, {two:.3f} s"
        print_row(f"{name}, two cores against one", figures, one / two, at_least=target)


def help_imports() -> None:
    log = subprocess.run(
        [sys.executable, "-X", "importtime", *DKISCALE[1:], "--help"],
        capture_output=True,
        text=True,
    ).stderr
    loaded = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    numerical = loaded & {"numpy", "scipy", "numba", "dask", "xarray", "zarr", "pandas", "nibabel"}
    (quick,) = race([*DKISCALE, "--help"])
    print_row("Numerical imports by `--help`", f"{quick.seconds:.2f} s", len(numerical), at_most=0)


def main() -> None:
    scan = standard_scan()
    print_heading()
    with np.errstate(all="ignore"), tempfile.TemporaryDirectory(dir=WORK) as folder:
        scaling(scan, Path(folder))
        kernels(scan, commands(scan, Path(folder)))
        help_imports()


if __name__ == "__main__":
    main()
