"""Keeping to `--memory`. What resampling takes follows from the template, and not from a chunk."""

import math

from dask.system import CPU_COUNT

from dkiscale.base.errors import InputError
from dkiscale.base.words import format_size
from dkiscale.clusters.resources import memory_needed
from dkiscale.dataset.grid import Grid
from dkiscale.options.option import Options

# For each voxel of the template: a field, the mask, and where the half that a brain fills lands.
_VOXEL_BYTES = 12 + 1 + 24 // 2
_SLAB_BYTES = 50_000_000  # a thread's chunk of each map


def within_memory(running: Options, template: Grid, cohort: bool = False) -> Options:
    """With no more workers than fit. Those of a cohort each hold a scan; threads share one."""
    if running.memory is None or running.cluster not in ("threads", "local"):
        return running
    scan = _VOXEL_BYTES * math.prod(template.shape)

    def needed(workers: int) -> int:
        slabs = memory_needed("local" if cohort else "threads", workers, _SLAB_BYTES, 1)
        return slabs + scan * (workers if cohort else 1)

    if needed(1) > running.memory:
        raise InputError(
            "too-little-memory",
            "",
            f"--memory {format_size(running.memory)} is too little: with this template, one worker "
            f"needs {format_size(needed(1) * 1.005)}.",
            "Allow more memory, or give a coarser template.",
        )
    fitting = (n for n in range(running.workers or CPU_COUNT, 0, -1) if needed(n) <= running.memory)
    return running.replace(workers=next(fitting))
