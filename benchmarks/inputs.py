"""What checking the input costs: python -m benchmarks.inputs

The checks are timed where they run, since the difference between two whole commands would be
lost in their noise.
"""

import gc
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

from benchmarks.common import (
    DKISCALE,
    WORK,
    fit_command,
    print_heading,
    print_row,
    race,
    run,
    standard_scan,
)
from dkiscale.io.scan import convert
from dkiscale.ops import open_scan

CHECKS = (
    (open_scan, "check_scan"),  # It includes reading the headers, tables and mask.
    (open_scan, "require_space"),
    (convert._ChunkWriter, "observe"),
    (open_scan, "judge_volumes"),
    (open_scan, "series_factors"),
    (open_scan, "check_signal"),
)
# Their import counts as checking, though some of it serves reading too.
PACKAGES = ("dkiscale.checks", "dkiscale.io.gradients", "dkiscale.io.nifti", "dkiscale.io.scan")


def checking_seconds(folder: Path) -> float:
    gc.set_threshold(200_000, 20, 20)  # as the command does
    spent = []

    def clocked(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **named: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments, **named)
            spent.append(time.perf_counter() - start)
            return result

        return call

    with ExitStack() as stack:
        for owner, name in CHECKS:
            stack.enter_context(patch.object(owner, name, clocked(getattr(owner, name))))
        open_scan.open_dwi(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz")
    return sum(spent)


def import_seconds() -> float:
    code = "import gc; gc.disable(); import dkiscale.ops.open_scan"  # as the command all but does
    command = [sys.executable, "-X", "importtime", "-c", code]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    rows = (line.removeprefix("import time:").split("|") for line in log.splitlines())
    ours = (own for own, _, name in rows if name.strip().startswith(PACKAGES))
    return sum(map(int, ours)) / 1e6


def main() -> None:
    folder = standard_scan()
    print_heading()
    with tempfile.TemporaryDirectory(dir=WORK) as out:
        fit = fit_command(folder, Path(out), "--estimator", "wls")
        check = [*DKISCALE, "check", folder / "dwi.nii.gz", "--mask", folder / "mask.nii.gz"]
        run(fit)
        fitting, checking = race(fit, check)
    # Each round has a new process, as a command does, so that first-call costs count.
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        rounds = list(pool.map(checking_seconds, [folder] * 3))
    seconds = statistics.median(spent + import_seconds() for spent in rounds)
    figures = f"{1e3 * seconds:.0f} ms of {fitting.seconds:.2f} s"
    share = 100 * seconds / (fitting.seconds - seconds)
    print_row("What the input checks add to the `wls` command (%)", figures, share, at_most=3)
    print_row("`dkiscale check` (s)", "", checking.seconds, at_most=2)


if __name__ == "__main__":
    main()
