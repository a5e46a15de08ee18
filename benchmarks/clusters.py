"""Small workers, object storage, and the scheduler's cost per scan. Run it on a quiet machine.

It needs SeaweedFS's `weed` on the PATH, as `.ci/install-tools` provides it.
"""

import asyncio
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.common import (
    DKISCALE,
    WORK,
    fit_command,
    print_heading,
    print_row,
    run,
    standard_scan,
)

# isort: split
import psutil
from distributed import Client, Worker

from dkiscale.cohort.run import process
from dkiscale.io.files.paths import locate
from tests.support import cohorts
from tests.support.cluster import DASK, LOOPBACK, background, wait_for
from tests.support.services import s3_service

COHORT = 10
MANY_WORKERS = 50
FEW_SCANS, MANY_SCANS = 50, 1050


@contextmanager
def scheduler(folder: Path) -> Iterator[tuple[Client, psutil.Process]]:
    file = Path(tempfile.mkdtemp(dir=folder), "scheduler.json")
    command = [*DASK, "scheduler", *LOOPBACK, "--port", "0", "--scheduler-file", file]
    with background(command) as started:
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        with Client(json.loads(file.read_text())["address"]) as client:
            yield client, psutil.Process(started.pid)


def start_workers(client: Client, folder: Path, stack: ExitStack, *options: str) -> None:
    worker = [*DASK, "worker", client.scheduler.address, *LOOPBACK, "--nthreads=1", *options]
    for _ in range(2):
        stack.enter_context(background([*worker, "--local-directory", folder]))
    client.wait_for_workers(2)


def small_workers(folder: Path) -> None:
    with scheduler(folder) as (client, _), ExitStack() as stack:
        address = client.scheduler.address
        start_workers(client, folder, stack, "--memory-limit=1GB")
        before = set(client.run(os.getpid).values())
        whole = run(fit_command(standard_scan(720), folder / "large", "--cluster", address), 2)
        restarted = len(before - set(client.run(os.getpid).values()))
        usage = client.run(resource.getrusage, resource.RUSAGE_SELF).values()
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count).values()
        client.retire_workers(list(client.nthreads()))
    figures = f"{whole.seconds:.0f} s; {' and '.join(map(str, tasks))} tasks"
    print_row("Tenfold scan on two 1 GB workers: restarts", figures, restarted, at_most=0)
    peak = max(used.ru_maxrss for used in usage) * 1024 / 1e6
    figures = f"the client: {whole.megabytes:.0f} MB"
    print_row("The same: a worker's peak memory (MB)", figures, peak, at_most=1000)


def object_store(folder: Path) -> None:
    scan, bids = standard_scan(), folder / "bids"
    cohorts.make_dataset(bids, 0)
    for number in range(COHORT):
        stem = bids / f"sub-{number}/dwi/sub-{number}"
        stem.parent.mkdir(parents=True)
        os.link(scan / "mask.nii.gz", f"{stem}_desc-brain_mask.nii.gz")
        for name in ("dwi.nii.gz", "dwi.bval", "dwi.bvec"):
            os.link(scan / name, f"{stem}_desc-preproc_{name}")
    with s3_service() as service:
        for key in locate(bids).walk():
            locate(f"s3://lab/bids/{key}").take(locate(bids / key))
        os.sync()
        server = psutil.Process(service.process.pid)

        def seconds(source: str | Path, target: str | Path) -> tuple[float, float]:
            """Of the command, and of the server's CPU."""
            before, places = _cpu(server), (f"{source}/bids", f"{target}/out")
            timing = run([*DKISCALE, "run", *places, "participant", "--overwrite"], 2)
            return timing.seconds, _cpu(server) - before

        routes = (folder, folder), ("s3://lab", folder), ("s3://lab", "s3://lab")
        (disk, _), *remote = (seconds(*route) for route in routes)
    for target, (s3, serving) in zip(("disk", "S3"), remote, strict=True):
        figures = f"{s3:.1f} s, {disk:.1f} s; the server used {serving:.0f} s of CPU"
        measure = f"{COHORT} standard scans on two cores, S3 to {target} over disk to disk"
        print_row(measure, figures, s3 / disk, at_most=1.3)


async def host_workers(address: str, folder: str) -> None:
    """Many workers in one process, taking turns at two fitting processes.

    To the scheduler they are as many separate workers, which one machine could not hold.
    """
    turns, fit = threading.Semaphore(2), process._of_this_worker.run

    def in_turn(*job: object) -> object:
        with turns:
            return fit(*job)

    process._of_this_worker.run = in_turn
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": folder}
    for _ in range(MANY_WORKERS):
        await Worker(address, nthreads=1, memory_limit=0, **options)
    await asyncio.Event().wait()


def _cpu(watched: psutil.Process) -> float:
    return sum(watched.cpu_times()[:2])


def scheduling(folder: Path) -> None:
    dwi = cohorts.add_scan(folder / "tiny", "sub-01")
    with scheduler(folder) as (client, watched), ExitStack() as stack:
        address = client.scheduler.address
        stack.enter_context(background([sys.executable, "-m", __spec__.name, address, folder]))
        client.wait_for_workers(MANY_WORKERS)
        start = _cpu(watched)
        time.sleep(6)
        idle = (_cpu(watched) - start) / 6

        def cost(scans: int) -> tuple[float, float]:
            """CPU seconds of the scheduler, less its idling, and of the client."""
            table = folder / f"{scans}.tsv"
            table.write_text("scan\tdwi\n" + "".join(f"s{n}\t{dwi}\n" for n in range(scans)))
            command = [*DKISCALE, "run", table, folder / f"out-{scans}", "participant"]
            command += cohorts.QUICK
            before = _cpu(watched), sum(os.times()[2:4]), time.perf_counter()
            subprocess.run([*command, "--cluster", address], check=True, capture_output=True)
            idling = idle * (time.perf_counter() - before[2])
            return _cpu(watched) - before[0] - idling, sum(os.times()[2:4]) - before[1]

        cost(FEW_SCANS // 2)  # The scheduler imports dkiscale for its first task.
        few, many = cost(FEW_SCANS), cost(MANY_SCANS)
        memory = f"{watched.memory_info().rss / 1e6:.0f} MB"
    for who, least, most in zip(("Scheduler", "Client"), few, many, strict=True):
        each = 1e3 * (most - least) / (MANY_SCANS - FEW_SCANS)
        measure = f"{who}'s CPU per trivial scan, {MANY_WORKERS} workers (ms)"
        print_row(measure, f"{least:.1f} s for {FEW_SCANS}, {most:.1f} s for {MANY_SCANS}", each)
    print_row(f"Scheduler with {MANY_WORKERS} idle workers (% of a core)", memory, 100 * idle)


def main(parts: list[str]) -> None:
    run(fit_command(standard_scan(), WORK / "warm"), 2)  # Fills the kernel cache.
    shutil.rmtree(WORK / "warm")
    print_heading()
    for part in (small_workers, object_store, scheduling):
        if not parts or part.__name__ in parts:
            with tempfile.TemporaryDirectory(dir=WORK) as folder:
                part(Path(folder))


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("tcp://"):
        asyncio.run(host_workers(*sys.argv[1:]))
    else:
        main(sys.argv[1:])
