"""Where work runs, and within what limits. None of these options changes a result."""

import os

from dkiscale.options.option import Option, Options
from dkiscale.options.parsers import number, path, size

# Large enough to hide Dask's cost per task, small enough to stay in a processor's cache.
CHUNK_BYTES = 20 * 2**20
# The most that one scan takes to gain speed, by being inflated early or kept out of scratch.
SPARE_BYTES = 192 * 2**20

CLUSTER = Option(
    "cluster",
    path,
    "WHERE",
    "threads, local (worker processes), a Dask scheduler's address, or a job queue's .yaml file.",
    "threads",
)
WORKERS = Option("workers", number(1, whole=True), "N", "Cores to use.", usual="all")
CHUNK_SIZE = Option(
    "chunk_size", size, "SIZE", "The most signal in a chunk.", usual=f"{CHUNK_BYTES >> 20}MiB"
)
LIMITS = (WORKERS, Option("memory", size, "SIZE", "Memory to use in all, such as 4GB."), CHUNK_SIZE)
SCRATCH = Option(
    "scratch",
    path,
    "DIR",
    "For temporary chunks, if they do not stay in memory.",
    usual="the output",
)
RESOURCES = (CLUSTER, *LIMITS, SCRATCH)


def chunk_bytes_of(chunk_size: int | str | None) -> int:
    return CHUNK_BYTES if chunk_size is None else CHUNK_SIZE.read(chunk_size)


def bytes_ahead(resources: Options) -> int:
    """How much of an image a second core may inflate before it is wanted."""
    if resources.workers == 1 or len(os.sched_getaffinity(0)) == 1:
        return 0
    return min(SPARE_BYTES, resources.memory // 8) if resources.memory else SPARE_BYTES
