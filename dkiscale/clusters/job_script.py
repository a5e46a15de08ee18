"""One job of a queue: its script, which dask-jobqueue writes and submits, and its log."""

import os
import re
import shlex
import sys
from pathlib import Path
from typing import Any

import dask

from dkiscale.base.blas import THREAD_VARIABLES
from dkiscale.base.extras import require_extra
from dkiscale.clusters.queue_file import QueueFile, walltime_seconds
from dkiscale.clusters.resources import MEMORY_STEPS

STARTED_VARIABLE = "DKISCALE_JOB_STARTED"
LAST_LINE = "The job has ended."
_NOT_FOR_JOBS = {
    *("name", "log-directory", "shared-temp-directory", "scheduler-options"),
    *("maximum-jobs", "start-timeout", "retire-before"),
}
_VARIABLE = re.compile(r"(\$[A-Za-z_]\w*|\$\{[A-Za-z_]\w*\})", re.ASCII)


def job_class(kind: str) -> Any:
    module = require_extra(f"dask_jobqueue.{kind}", "jobqueue", "A job queue")
    return getattr(module, f"{kind.upper()}Job")


def setting(queue: QueueFile, key: str) -> Any:
    """From the file, or else from Dask's own configuration, where a site may have put it."""
    job_class(queue.kind)  # Importing it loads its defaults.
    return queue.settings.get(key, dask.config.get(f"jobqueue.{queue.kind}.{key}", None))


def time_limit(queue: QueueFile) -> int:
    return walltime_seconds(queue.kind, str(setting(queue, "walltime")))


def node_path(path: str) -> str:
    """Quote a path for the shell, leaving only ~ and variables such as $TMPDIR to the node."""
    pieces = _VARIABLE.split(re.sub(r"^~(?=/|$)", "${HOME}", path))
    return "".join(f'"{p}"' if n % 2 else shlex.quote(p) for n, p in enumerate(pieces) if p)


def local_path(path: str) -> Path:
    return Path(os.path.expandvars(path)).expanduser().absolute()


def _prologue(log: Path) -> list[str]:
    """The log is opened here, not in the header, where not every queue can quote a path."""
    return [
        f"exec >>{shlex.quote(str(log))} 2>&1",
        f"trap 'echo {LAST_LINE}' EXIT",
        f"export {STARTED_VARIABLE}=$(date +%s)",
        *(f"export {name}=1" for name in THREAD_VARIABLES),
        *(f"export DASK_DISTRIBUTED__WORKER__MEMORY__{s.upper()}=False" for s in MEMORY_STEPS),
        "export DASK_DISTRIBUTED__WORKER__HTTP__ROUTES='[]'",
    ]


def _directives(queue: QueueFile) -> list[str]:
    """Unless told otherwise, a queue leaves two empty files for each job."""
    given = list(setting(queue, "job-extra-directives") or ())
    if any(re.search(r"(^|\s)(-[oe]|--output|--error)", line) for line in given):
        return given
    return ["-o /dev/null", "-e /dev/null", *given]


def make_job(queue: QueueFile, scheduler: str, name: str, keys: Path, log: Path) -> Any:
    """A job that is not yet submitted. `keys` holds the run's TLS certificate and key."""
    options = {k.replace("-", "_"): v for k, v in queue.settings.items() if k not in _NOT_FOR_JOBS}
    certificate, key = str(keys / "certificate.pem"), str(keys / "key.pem")
    arguments = [
        *("--protocol", "tls", "--tls-ca-file", certificate),
        *("--tls-cert", certificate, "--tls-key", key),
        # A worker's HTTP port has no authentication and cannot be closed. It gets no pages.
        *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
    ]
    python, folder = setting(queue, "python"), setting(queue, "local-directory")
    options.update(
        job_name=queue.settings.get("name", "dkiscale"),
        python=node_path(python) if python else shlex.quote(sys.executable),
        local_directory=node_path(folder) if folder else None,
        worker_extra_args=[shlex.join(arguments), *(setting(queue, "worker-extra-args") or ())],
        job_extra_directives=_directives(queue),
        job_script_prologue=[*_prologue(log), *(setting(queue, "job-script-prologue") or ())],
    )
    return job_class(queue.kind)(shlex.quote(scheduler), name=name, **options)
