"""Sharing cores and memory among workers."""

import math
from dataclasses import dataclass

from dask.system import CPU_COUNT

from dkiscale.base.errors import InputError
from dkiscale.base.words import format_size
from dkiscale.dataset.chunking import LEAST_DEPTH
from dkiscale.options.option import Options
from dkiscale.options.resources import CHUNK_BYTES, RESOURCES, SPARE_BYTES

# What a process holds before any data, with room to compile a kernel.
PROCESS_BYTES = 420_000_000
# A worker's peak, in chunks: the signal, its gathered copy, results and buffers for writing.
_CHUNKS_PER_WORKER = 6
_LEAST_CHUNK_BYTES = 2**20
# Most of a worker's memory is its libraries, so pausing or spilling would only stall it.
MEMORY_STEPS = ("target", "spill", "pause")


@dataclass(frozen=True)
class Allocation:
    cluster: str
    workers: int
    chunk_bytes: int
    worker_memory: int | None
    scratch: str | None
    # With a job queue: the limit on its cores, while `workers` counts this process's threads.
    most_cores: int | None = None
    most_held: int = 0  # bytes that threads have to spare for holding a scan


def names_queue(cluster: str) -> bool:
    return cluster.lower().endswith((".yaml", ".yml"))


def memory_needed(
    cluster: str, workers: int, chunk_bytes: int, held: int = _CHUNKS_PER_WORKER
) -> int:
    processes = 1 + workers * (cluster == "local")
    return processes * PROCESS_BYTES + workers * held * chunk_bytes


def allocate(
    options: Options, stored_chunk: tuple[int, ...] | None = None, extra_chunks: int = 0
) -> Allocation:
    """Choose the workers and chunk size that the memory allows.

    Chunks shrink first, unless the user or a store's `stored_chunk` shape fixed their size.
    `extra_chunks` is how many more than a plain fit each worker holds.
    CPU_COUNT honours affinity and container limits.
    """
    resources = options.only(RESOURCES)
    cluster, memory = resources.cluster, resources.memory
    workers = resources.workers or CPU_COUNT
    chunk = resources.chunk_size or CHUNK_BYTES
    least = resources.chunk_size or _LEAST_CHUNK_BYTES
    if stored_chunk:
        chunk = least = 4 * math.prod(stored_chunk[:3]) * max(LEAST_DEPTH, stored_chunk[3])
    if cluster not in ("threads", "local"):
        # This process may be on a login node, and has only files to read and write.
        return Allocation(
            cluster, min(workers, CPU_COUNT, 4), chunk, None, resources.scratch, resources.workers
        )
    most_held = SPARE_BYTES * (cluster == "threads")
    if memory is None:
        return Allocation(cluster, workers, chunk, None, resources.scratch, most_held=most_held)

    held = _CHUNKS_PER_WORKER + extra_chunks
    if (smallest := memory_needed(cluster, 1, least, held)) > memory:
        raise InputError(
            "too-little-memory",
            "",
            f"--memory {format_size(memory)} is too little: one worker with chunks of "
            f"{format_size(least)} needs {format_size(smallest * 1.005)}.",
            "Allow more memory, or use smaller chunks.",
        )
    while memory_needed(cluster, workers, least, held) > memory:
        workers -= 1
    spare = memory - memory_needed(cluster, workers, 0, held)
    chunk = min(chunk, spare // (workers * held))
    most_held = min(most_held, spare - workers * held * chunk)
    each = (memory - PROCESS_BYTES) // workers
    return Allocation(cluster, workers, chunk, each, resources.scratch, most_held=most_held)
