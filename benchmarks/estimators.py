"""The default command beside MRtrix3, and the iterative fits beside DIPY. Needs cvxpy.

Run it on a quiet machine: python -m benchmarks.estimators [SLICES]
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.common import (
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
from benchmarks.fit import masked_signal

# isort: split
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dki import DiffusionKurtosisModel

from dkiscale.options.estimators import ESTIMATORS

CHUNK_VOXELS = 18_000
BATCHES = 20
# Ours, the peer's name and options, how many voxels it fits, and the target.
PAIRS = (
    ("robust", "RWLS", {"fit_method": "RWLS"}, 3000, 40),
    ("nlls", "NLS", {"fit_method": "NLS"}, 3000, 20),
    ("monotonic", "constrained WLS", {"fit_method": "CWLS"}, 400, 100),
)


def commands(scan: Path, out: Path) -> None:
    ours = fit_command(scan, out / "ours", "--workers", "1")
    cached = ["env", f"DKISCALE_CACHE_DIR={out / 'kernels'}", *ours]
    cold = run(cached)
    warm, peer = race(cached, dwi2tensor_command(scan, out / "peer"), rounds=5)
    figures = f"{warm.seconds:.2f} s, {peer.seconds:.2f} s"
    print_row(
        "Default command over `dwi2tensor`", figures, warm.seconds / peer.seconds, at_most=0.6
    )
    print_row("Its first run, compiling (s)", "", cold.seconds, at_most=60)
    figures = f"{cold.megabytes:.0f} if compiling"
    print_row("Its peak memory (MB)", figures, warm.megabytes, at_most=600)
    large = run(fit_command(standard_scan(720), out / "large", "--workers", "1"))
    figures = f"{large.megabytes:.0f} MB"
    print_row("Tenfold scan, memory", figures, large.megabytes / warm.megabytes, at_most=1.25)
    tensor = fit_command(scan, out / "dti", "--workers", "1", "--estimator", "dti")
    plain = list(dwi2tensor_command(scan, out / "plain"))
    del plain[plain.index("-dkt") : plain.index("-dkt") + 2]
    run(tensor)
    warm, peer = race(tensor, plain, rounds=5)
    figures = f"{warm.seconds:.2f} s, {peer.seconds:.2f} s"
    print_row(
        "`dti` over `dwi2tensor` without -dkt", figures, warm.seconds / peer.seconds, at_most=1
    )


def kernels(scan: Path) -> None:
    signal, scheme = masked_signal(scan)
    voxels = signal.shape[1]
    parts = np.array_split(signal, 1 + voxels // CHUNK_VOXELS, axis=1)
    chunks = [np.ascontiguousarray(part) for part in parts]

    def seconds_each(estimator: str) -> float:
        fit = ESTIMATORS[estimator].function("kernel")
        fit(chunks[0], scheme)
        return timed(lambda: [fit(chunk, scheme) for chunk in chunks], 3, warm_up=False) / voxels

    print_row("`constrained` kernel (µs a voxel)", "", 1e6 * seconds_each("constrained"))
    table = gradient_table(scheme.bvals, bvecs=scheme.directions)
    for estimator, name, options, count, target in PAIRS:
        model = DiffusionKurtosisModel(table, **options)
        sample = signal[:, np.random.default_rng(0).choice(voxels, count)].T.astype(np.float64)
        model.fit(sample[:4])
        # The median of batches spares DIPY the few voxels on which its solver stalls for seconds.
        batches = np.split(sample, BATCHES)
        peer = np.median([timed(partial(model.fit, b), 1, warm_up=False) / len(b) for b in batches])
        ours = seconds_each(estimator)
        figures = f"{ours * 1e6:.2f} µs, {peer * 1e6:.0f} µs"
        print_row(f"`{estimator}` against DIPY's {name}", figures, peer / ours, at_least=target)


def main() -> None:
    scan = standard_scan(*map(int, sys.argv[1:]))
    print_heading()
    with np.errstate(all="ignore"), tempfile.TemporaryDirectory(dir=WORK) as folder:
        commands(scan, Path(folder))
        kernels(scan)


if __name__ == "__main__":
    main()
