"""A cohort's speed: beside MRtrix3, on more workers, with 10,000 scans, as it grows,
and in the commands that follow a fit.

    python -m benchmarks.cohort [--scale 0.1] [--only PART ...] [--verbs VERB ...]

Scans are hard links to one file, so reading comes from memory for us and for the peer alike.
The part `verbs` works through 2,000 scans seven times, and takes the longest.
"""

import argparse
import os
import shlex
import shutil
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from benchmarks.clusters import scheduler, start_workers
from benchmarks.common import (
    DKISCALE,
    WORK,
    Command,
    Run,
    dwi2tensor_command,
    print_heading,
    print_ratio,
    print_row,
    run,
    standard_scan,
)

# isort: split
import psutil

from dkiscale.cohort import names
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.discover.source import discover
from dkiscale.cohort.fitting.planning import fit_task, plan_cohort
from dkiscale.cohort.ledger import records
from dkiscale.io.files.location import Memo
from dkiscale.io.files.paths import locate
from dkiscale.ops.simulate import simulate
from dkiscale.options.cohort import cohort_options
from dkiscale.options.option import Options
from dkiscale.pipeline.jobs.simulate import write_scan
from tests.support.cluster import background, wait_for

HOME = WORK / "cohort"
FILES = {
    "dwi.nii.gz": "desc-preproc_dwi.nii.gz",
    "dwi.bval": "desc-preproc_dwi.bval",
    "dwi.bvec": "desc-preproc_dwi.bvec",
    "mask.nii.gz": "desc-brain_mask.nii.gz",
}
EARLY, LATE = 6, 60


def dataset(scan: Path, count: int, name: str) -> Path:
    root = HOME / name
    for number in range(count):
        folder = root / f"sub-{number:05}" / "dwi"
        folder.mkdir(parents=True)
        for source, ending in FILES.items():
            os.link(scan / source, folder / f"sub-{number:05}_{ending}")
    return root


def fit_cohort(bids: Path, *options: str, cores: int = 2) -> Run:
    out = HOME / "out"
    timing = run([*DKISCALE, "run", bids, out, "participant", *options], cores)
    shutil.rmtree(out)
    return timing


def peer_loops(scan: Path, count: int) -> Command:
    commands = (shlex.join(map(str, dwi2tensor_command(scan, HOME / side))) for side in "ab")
    first, second = (" && ".join([command] * (count // 2)) for command in commands)
    return ["sh", "-c", f"{first} & {second} && wait $!"]


def standard_scans(count: int) -> None:
    scan, out = standard_scan(), HOME / "standard-out"
    bids = dataset(scan, count, "standard")
    fit = [*DKISCALE, "run", bids, out, "participant"]
    usual, peer = run(fit, cores=2), run(peer_loops(scan, count), cores=2)
    label = f"{count} standard scans on two cores, over two `dwi2tensor` loops"
    print_ratio(label, usual, peer, at_most=0.35)
    print_ratio("`constrained`", fit_cohort(bids, "--estimator", "constrained"), peer, at_most=0.3)
    one, two = fit_cohort(bids, "--workers", "1").seconds, usual.seconds
    print_row("Two workers against one", f"{one:.1f} s, {two:.1f} s", one / two, at_least=1.8)
    for name, command, added in (("maps", [*DKISCALE, "maps", out], "kfa"), ("run", fit, "rtk")):
        adding = run([*command, "--maps", added], cores=2)
        print_ratio(f"Adding a map by `{name}`, over fitting", adding, usual, at_most=1 / 3)


def finished_cohort(tiny: Path, count: int, label: str = "many") -> tuple[Path, Path]:
    """One scan is fitted; the others get links to its files, and records of their own."""
    bids, out = dataset(tiny, count, label), HOME / f"{label}-out"
    run([*DKISCALE, "run", bids, out, "participant", "--participant-label", "00000"])
    first = records.read_record(locate(out), "sub-00000")
    assert first is not None
    memo, task = Memo(), fit_task(locate(out), str(bids), Options(cohort_options()))
    for entry, scan, inputs in plan_cohort(discover(bids, Selection(), memo), task, memo)[1:]:
        folder = out / names.folder_of(scan.stem)
        folder.mkdir(parents=True)
        files = {}
        for name, seen in first.files.items():
            files[own := name.replace(first.stem, scan.stem)] = seen
            os.link(f"{out}/{first.stem}/dwi/{name}", f"{folder}/{own}")
        changes = {"fingerprint": entry.fingerprint, "inputs": inputs, "files": files}
        replace(first, scan=scan.name, stem=scan.stem, **changes).write(locate(out))
    return bids, out


def many_scans(tiny: Path, count: int, limit: Run) -> None:
    bids, out = finished_cohort(tiny, count)
    opening = f"import dkiscale as dk; assert dk.open_cohort({str(out)!r}).sizes['scan'] == {count}"
    commands: dict[str, Command] = {
        "Planning": [*DKISCALE, "check", bids],
        "Finding done": [*DKISCALE, "run", bids, out, "participant"],
        "Opening": [sys.executable, "-c", opening],
    }
    for label, command in commands.items():
        ours = run(command, cores=2)
        figures = f"{ours.seconds:.1f} s; five standard scans {limit.seconds:.1f} s"
        print_row(f"{label} {count:,} scans", figures, ours.seconds / limit.seconds, at_most=1)
        print_row("Its memory, in GB", "", ours.megabytes / 1000, at_most=1)


def verb_commands(out: Path, atlas: Path) -> dict[str, Command]:
    """Those that add to the cohort come last."""
    made = out.with_name(f"{out.name}-made")
    return {
        "roi": ["roi", out, "--labels", atlas, "--out", made / "regions.tsv"],
        "stack": ["export", out, "--to", "stack", "--maps", "mk", "--out", made / "stack"],
        "resample": ["resample", out, "--template", atlas, "--maps", "mk", "--out", made / "moved"],
        "export": ["export", out, "--to", "mrtrix", "--out", made / "mrtrix"],
        "peaks": ["peaks", out, "--out", made / "peaks"],
        "maps": ["maps", out, "--maps", "kfa"],
        "report": ["report", out],
    }


def verbs(tiny: Path, count: int, chosen: list[str]) -> None:
    sizes = (1, max(1, count // 10), count)  # The first compiles the kernels.
    cohorts = [finished_cohort(tiny, scans, f"verbs-{n}")[1] for n, scans in enumerate(sizes)]
    for verb in chosen:
        commands = (verb_commands(out, tiny / "mask.nii.gz")[verb] for out in cohorts)
        _, few, many = (run([*DKISCALE, *command], cores=2) for command in commands)
        for what, unit, most, a, b in zip(
            ("time", "memory"), ("s", "MB"), (11, 1.25), many, few, strict=True
        ):
            label = f"`{verb}` on {count:,} tiny scans against {sizes[1]}: {what}"
            print_row(label, f"{a:.1f} {unit}; {b:.1f} {unit}", a / b, at_most=most)


def peak_megabytes(pid: int) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e6


def growth(tiny: Path, count: int) -> None:
    figures = []
    for scans in (count // 10, count):
        bids = dataset(tiny, scans, f"tiny-{scans}")
        with scheduler(HOME) as (client, watched), ExitStack() as stack:
            start_workers(client, HOME, stack, "--no-nanny")
            command = fit_cohort(bids, "--cluster", client.scheduler.address)
            figures.append((*command, peak_megabytes(watched.pid)))
    measures = (("time", "s", 11), ("client's memory", "MB", 1.25), ("scheduler's", "MB", 1.25))
    for (what, unit, most), few, many in zip(measures, *figures, strict=True):
        label = f"{count:,} tiny scans against {count // 10}: {what}"
        print_row(label, f"{many:.0f} {unit}; {few:.0f} {unit}", many / few, at_most=most)


def worker_memory(tiny: Path) -> None:
    """One worker process draws every report. A few more scans keep it alive to be looked at."""
    bids, out = dataset(tiny, LATE + 3, "reported"), HOME / "reported-out"
    fit_cohort(dataset(tiny, 1, "first-report"), "--report")  # Compiling would raise the peak.
    command = [*DKISCALE, "run", bids, out, "participant", "--report", "--workers", "1"]
    with background(command) as process:

        def peak_after(scans: int) -> float:
            record = Path(str(records.record_file(locate(out), f"sub-{scans - 1:05}")))
            wait_for(lambda: record.exists() or process.poll() is not None, 3600)
            (worker,) = psutil.Process(process.pid).children()
            return peak_megabytes(worker.pid)

        early, late = peak_after(EARLY), peak_after(LATE)
        process.wait()
    label = f"A worker's memory with `--report`, after {LATE} tiny scans over after {EARLY}"
    print_row(label, f"{late:.0f} MB; {early:.0f} MB", late / early, at_most=1.1)


def main() -> None:
    parts = ["standard", "many", "growth", "worker", "verbs"]
    every_verb = list(verb_commands(HOME, HOME))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="multiplies each number of scans")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--verbs", nargs="+", choices=every_verb, default=every_verb)
    options = parser.parse_args()
    shutil.rmtree(HOME, ignore_errors=True)
    tiny = HOME / "tiny"
    tiny.mkdir(parents=True)
    try:
        write_scan(simulate("brain", (8, 8, 6), snr=30, seed=0)[["dwi", "mask"]], tiny)
        fit_cohort(dataset(tiny, 1, "warm-up"), "--maps", "mk,kfa,rtk")
        print_heading()
        if "standard" in options.only:
            standard_scans(2 * max(1, round(10 * options.scale)))
        if "many" in options.only:
            five = fit_cohort(dataset(standard_scan(), 5, "five"))
            many_scans(tiny, round(10_000 * options.scale), five)
        if "growth" in options.only:
            growth(tiny, round(2000 * options.scale))
        if "worker" in options.only:
            worker_memory(tiny)
        if "verbs" in options.only:
            verbs(tiny, round(2000 * options.scale), options.verbs)
    finally:
        shutil.rmtree(HOME)


if __name__ == "__main__":
    main()
