"""What the benchmarks share: the standard scan, timers, and a table of targets."""

import os
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from dkiscale.base.blas import start_with_one_thread

start_with_one_thread()  # Peers get one BLAS thread too. This must precede importing NumPy.

SHARED = Path(os.environ.get("DKISCALE_SHARED", Path(__file__).resolve().parents[2] / "shared"))
WORK = Path(
    os.environ.get("DKISCALE_BENCHMARK_DIR", Path(tempfile.gettempdir()) / "dkiscale-bench")
)
DKISCALE = [sys.executable, "-m", "dkiscale"]

Command = Sequence[str | Path]


class Run(NamedTuple):
    seconds: float
    megabytes: float


def standard_scan(slices: int = 72) -> Path:
    """A folder with dwi.nii.gz, dwi.bval, dwi.bvec and mask.nii.gz, made on first use."""
    folder = WORK / f"scan-{slices}"
    if not (folder / "dwi.bvec").exists():
        tool = SHARED / "tools" / "make_scan.py"
        subprocess.run([sys.executable, tool, folder, "--slices", str(slices)], check=True)
    return folder


def fit_command(scan: Path, out: Path, *options: str) -> Command:
    files = [scan / "dwi.nii.gz", "--mask", scan / "mask.nii.gz", "--out", out]
    return [*DKISCALE, "fit", *files, "--overwrite", *options]


def dwi2tensor_command(scan: Path, out: Path, cores: int = 1, mask: Path | None = None) -> Command:
    out.mkdir(parents=True, exist_ok=True)
    inputs = [scan / "dwi.nii.gz", "-fslgrad", scan / "dwi.bvec", scan / "dwi.bval"]
    outputs = [out / "dt.nii", "-dkt", out / "dkt.nii", "-force", "-quiet"]
    inputs += ["-mask", mask or scan / "mask.nii.gz"]
    return ["dwi2tensor", *inputs, *outputs, "-nthreads", str(cores)]


def run(command: Command, cores: int = 1) -> Run:
    """Wall time and peak memory of a command confined to this many cores. Needs GNU time."""
    allowed = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    start = time.perf_counter()
    done = subprocess.run(
        [shutil.which("time") or "time", "-f", "%M", "taskset", "-c", allowed, *command],
        capture_output=True,
        text=True,
    )
    seconds = time.perf_counter() - start
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    return Run(seconds, int(done.stderr.split()[-1]) * 1024 / 1e6)


def race(
    *commands: Command, rounds: int = 3, cores: int = 1, outputs: Path | None = None
) -> list[Run]:
    """Each command's median time and largest memory, taking turns so that all share any drift.

    The folder of `outputs` is emptied before each, so that none has earlier results to replace.
    """

    def afresh(command: Command) -> Run:
        if outputs:
            shutil.rmtree(outputs, ignore_errors=True)
            outputs.mkdir()
        return run(command, cores)

    turns = [list(map(afresh, commands)) for _ in range(rounds)]
    return [
        Run(statistics.median(r.seconds for r in runs), max(r.megabytes for r in runs))
        for runs in zip(*turns, strict=True)
    ]


def timed(function: Callable[[], object], rounds: int = 5, warm_up: bool = True) -> float:
    """The median seconds of a call."""
    if warm_up:
        function()
    seconds = []
    for _ in range(rounds):
        start = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)


def print_heading() -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    print(f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Measure | Figures | Result | Target | |\n|---|---|---|---|---|", flush=True)


def print_row(
    measure: str,
    figures: str,
    result: float,
    *,
    at_least: float | None = None,
    at_most: float | None = None,
) -> None:
    target, verdict = "", ""
    if at_least is not None:
        target, verdict = f"≥ {at_least:g}", "met" if result >= at_least else "MISSED"
    if at_most is not None:
        target, verdict = f"≤ {at_most:g}", "met" if result <= at_most else "MISSED"
    shown = f"{result:.0f}" if result >= 100 else f"{result:.3g}"
    print(f"| {measure} | {figures} | {shown} | {target} | {verdict} |", flush=True)


def print_ratio(
    measure: str, first: Run, second: Run, at_most: float, memory: bool = False
) -> None:
    """A row for the first run's time, or its memory, over the second's."""
    one, other = (own.megabytes if memory else own.seconds for own in (first, second))
    figures = f"{one:.0f} MB, {other:.0f} MB" if memory else f"{one:.2f} s, {other:.2f} s"
    print_row(measure, figures, one / other, at_most=at_most)
