"""What a second core gives to a fit and its maps from a store, in a process that has started."""

import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.common import DKISCALE, WORK, print_heading, print_row, run, standard_scan, timed

# isort: split
import dask
import numpy as np

import dkiscale as dk
from dkiscale.options.maps import DEFAULT_MAPS

ESTIMATORS, TURNS = ("wls", "constrained", "bayes"), 9


def gain(store: Path, estimator: str) -> None:
    job = dk.derive_maps(dk.fit(dk.open_store(store), estimator))[list(DEFAULT_MAPS)].compute
    turns = [[seconds(job, cores) for cores in (1, 2)] for _ in range(1 + TURNS)]
    one, two = np.median(turns[1:], axis=0)
    measure = f"`{estimator}` and maps from a store, two cores against one"
    print_row(measure, f"{one:.2f} s, {two:.2f} s", one / two, at_least=1.8)


def seconds(job: Callable[[], object], cores: int) -> float:
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:cores])  # New threads inherit this.
    with ThreadPoolExecutor(cores) as pool, dask.config.set(pool=pool):
        taken = timed(job, 1, warm_up=False)
    os.sched_setaffinity(0, allowed)
    return taken


def main() -> None:
    scan = standard_scan()
    print_heading()
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        store, mask = Path(folder, "dwi.zarr"), scan / "mask.nii.gz"
        run([*DKISCALE, "convert", scan / "dwi.nii.gz", "--mask", mask, "--out", store])
        os.sync()
        for estimator in ESTIMATORS:
            gain(store, estimator)


if __name__ == "__main__":
    main()
