"""One job of a queue: its script, which dask-jobqueue writes and submits, and its log."""

import os
import re
import shlex
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from dkiscale.base.blas import THREAD_VARIABLES
from dkiscale.clusters.queue_file import OWN_KEYS, QueueFile, bad_queue, job_class
from dkiscale.clusters.resources import MEMORY_STEPS

STARTED_VARIABLE = "DKISCALE_JOB_STARTED"
LAST_LINE = "The job has ended."
_NOT_FOR_JOBS = {"name", "log-directory", "shared-temp-directory", "scheduler-options", *OWN_KEYS}
_VARIABLE = re.compile(r"(\$[A-Za-z_]\w*|\$\{[A-Za-z_]\w*\})", re.ASCII)


class Launch(NamedTuple):
    """What all the jobs of one run have in common."""

    name: str
    scheduler: str
    keys: Path  # holds the TLS certificate and key
    logs: Path

    def log(self, job: str) -> Path:
        return self.logs / f"{self.name.replace('/', '-')}-{job}.log"


def node_path(path: str) -> str:
    """Quote a path for the shell, leaving only ~ and variables such as $TMPDIR to the node."""
    pieces = _VARIABLE.split(re.sub(r"^~(?=/|$)", "${HOME}", path))
    return "".join(f'"{p}"' if n % 2 else shlex.quote(p) for n, p in enumerate(pieces) if p)


def local_path(path: str) -> Path:
    return Path(os.path.expanduser(os.path.expandvars(path))).absolute()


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


def directive(queue: QueueFile, flags: str) -> str | None:
    """The value that the user's own directives give to one of these flags."""
    lines = " ".join(queue.get("job-extra-directives") or ())
    return next(reversed(re.findall(rf"(?<!\S)(?:{flags})[= ]*['\"]?([^\s'\"]+)", lines)), None)


def _directives(queue: QueueFile, avoided: Collection[str]) -> list[str]:
    lines = list(queue.get("job-extra-directives") or ())
    if not directive(queue, "-[oe]|--output|--error"):  # Or each job leaves two empty files.
        lines += ["-o /dev/null", "-e /dev/null"]
    if queue.kind == "sge" and not directive(queue, "-S"):  # It ignores #!, and may run csh.
        lines.append("-S /bin/bash")
    if queue.kind == "slurm" and avoided:
        nodes = filter(None, [directive(queue, "-x|--exclude(?=[= ])"), *avoided])
        lines.append(f"--exclude={','.join(nodes)}")
    return lines


def _python(queue: QueueFile) -> str:
    """A file, or a command of several words such as `apptainer exec image.sif python`."""
    given = queue.get("python") or sys.executable
    try:
        words = [given] if os.path.isfile(local_path(given)) else shlex.split(given)
    except ValueError:
        raise bad_queue(queue.path, f"python is {given!r}.", "Close its quotes.") from None
    return " ".join(map(node_path, words))


def make_job(queue: QueueFile, run: Launch, name: str, avoided: Collection[str] = ()) -> Any:
    """A job that is not yet submitted. It keeps off the `avoided` nodes, if its queue is SLURM."""
    options = {k.replace("-", "_"): v for k, v in queue.settings.items() if k not in _NOT_FOR_JOBS}
    certificate, key = str(run.keys / "certificate.pem"), str(run.keys / "key.pem")
    arguments = [
        *("--protocol", "tls", "--tls-ca-file", certificate),
        *("--tls-cert", certificate, "--tls-key", key),
        # A worker's HTTP port has no authentication and cannot be closed. It gets no pages.
        *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
    ]
    folder, log = queue.get("local-directory"), run.log(name)
    options.update(
        job_name=run.name,
        python=_python(queue),
        local_directory=node_path(folder) if folder else None,
        worker_extra_args=[shlex.join(arguments), *(queue.get("worker-extra-args") or ())],
        job_extra_directives=_directives(queue, avoided),
        job_script_prologue=[*_prologue(log), *(queue.get("job-script-prologue") or ())],
    )
    return job_class(queue.kind)(shlex.quote(run.scheduler), name=name, **options)
