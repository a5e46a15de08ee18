"""The YAML file that describes a job queue, in dask-jobqueue's own keys."""

import difflib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import yaml
from dask.utils import parse_bytes, parse_timedelta

from dkiscale.base.errors import InputError
from dkiscale.base.extras import require_extra

_WORDS = {"name", "queue", "account", "project", "walltime", "job-mem", "interface", "lsf-units"}
_COUNTS = {"cores", "processes", "job-cpu", "ncpus", "mem", "maximum-jobs"}
_LISTS = {"worker-extra-args", "job-extra-directives", "job-directives-skip", "job-script-prologue"}
_DURATIONS = {"death-timeout", "start-timeout", "retire-before"}
OWN_KEYS = {"maximum-jobs", "start-timeout", "retire-before"}
# dask-jobqueue would ignore these old names, since the keys that replace them are always set.
_OLD_KEYS = {"extra", "env-extra", "job-extra", "header-skip"}
_SCHEDULER_KEYS = {"host", "port", "interface", "contact_address", "dashboard_address"}
# Each queue has its own rules for quoting in a job's header, so a word must need none.
_WORD = re.compile(r"\w[\w.,:@+=/-]*", re.ASCII)
_UNSET: tuple[Any, ...] = ("", "null", "Null", "NULL", "~", [], {})
_EXAMPLE = "jobqueue: {slurm: {cores: 8, memory: 8GB, walltime: '01:00:00'}}"
# Seconds in each field of a time limit, by the number of fields.
_TIME_FIELDS = {
    "slurm": {1: (60,), 2: (60, 1), 3: (3600, 60, 1)},
    "lsf": {1: (60,), 2: (3600, 60)},
    "pbs": {1: (1,), 2: (60, 1), 3: (3600, 60, 1)},
    "sge": {1: (1,), 3: (3600, 60, 1)},
}


@dataclass(frozen=True)
class QueueFile:
    path: Path
    kind: str
    settings: dict[str, Any]

    def get(self, key: str) -> Any:
        """From the file, or else from Dask's own configuration, where a site may have put it."""
        return self.settings.get(key, dask.config.get(f"jobqueue.{self.kind}.{key}", None))


def bad_queue(path: Path, cause: str, remedy: str = f"For example: {_EXAMPLE}") -> InputError:
    return InputError("bad-queue-file", path, cause, remedy)


def job_class(kind: str) -> Any:
    module = require_extra(f"dask_jobqueue.{kind}", "jobqueue", "A job queue")
    return getattr(module, f"{kind.upper()}Job")


def walltime_seconds(kind: str, text: str) -> int:
    """A time limit, read as the queue reads it: to SLURM 1:30 is 90 s, and to LSF 90 minutes."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text)
    if match:
        fields = [int(field) for field in match[2].split(":")]
        units = _TIME_FIELDS[kind].get(len(fields))
        if match[1]:
            units = (3600, 60, 1) if kind == "slurm" else None
        seconds = sum(field * unit for field, unit in zip(fields, units or (), strict=False))
        if units and (seconds := seconds + 86400 * int(match[1] or 0)):
            return seconds
    raise ValueError(f"a time limit such as {'01:30' if kind == 'lsf' else '01:30:00'}")


def _line(value: Any) -> str:
    if not isinstance(value, str) or not value.isprintable():
        raise ValueError("one line of text")
    return value


def _scheduler_options(value: Any) -> dict[str, Any]:
    options = {k.replace("-", "_"): v for k, v in value.items()} if isinstance(value, dict) else {}
    if not options or options.keys() - _SCHEDULER_KEYS:
        raise ValueError(f"a mapping with some of {', '.join(sorted(_SCHEDULER_KEYS))}")
    return {k: _convert("", "cores", v) if k == "port" else _line(v) for k, v in options.items()}


def _convert(kind: str, key: str, value: Any) -> Any:
    """Raises ValueError with what the value should have been."""
    if key == "scheduler-options":
        return _scheduler_options(value)
    if key in _LISTS:
        if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
            raise ValueError("a list of lines")
        return value if key == "job-script-prologue" else [_line(item) for item in value]
    text = _line(value)
    if key in _WORDS and not _WORD.fullmatch(text):
        raise ValueError("one word of letters, digits and . , : @ + = / _ -")
    if key in _COUNTS:
        if not text.isdecimal() or not int(text):
            raise ValueError("a whole number above 0")
        return int(text)
    if key in _DURATIONS:
        if not re.fullmatch(r"\d+(\.\d+)? ?(s|m|h|d|seconds?|minutes?|hours?|days?)?", text):
            raise ValueError("a time such as 90s, 10m or 6h")
        return parse_timedelta(text)
    if key == "memory" and not (
        re.fullmatch(r"\d+(\.\d+)? ?[kmgt]i?b?", text, re.IGNORECASE) and parse_bytes(text)
    ):
        raise ValueError("a size such as 8GB")
    if key == "walltime":
        walltime_seconds(kind, text)
    return text.lower() in ("true", "yes") if key == "use-stdin" else text


def _section(path: Path) -> tuple[str, dict[str, Any]]:
    try:
        # As text, since YAML would read the time 10:00:00 as 36000, and the account 0123 as 83.
        document = yaml.load(path.read_bytes(), Loader=yaml.BaseLoader)
    except yaml.YAMLError as error:
        cause = f"not valid YAML ({' '.join(str(error).split())})."
        raise bad_queue(path, cause, "Correct it.") from error
    queues = document.get("jobqueue", document) if isinstance(document, dict) else None
    found = queues.items() if isinstance(queues, dict) else ()
    sections = {kind: s for kind, s in found if kind in _TIME_FIELDS and isinstance(s, dict)}
    if len(sections) > 1:  # Dask's template lists every queue, and leaves `cores` unset.
        sections = {kind: s for kind, s in sections.items() if s.get("cores", "") not in _UNSET}
    if len(sections) != 1:
        raise bad_queue(path, f"must describe exactly one queue, of {', '.join(_TIME_FIELDS)}.")
    return sections.popitem()


def read_queue_file(path: Path) -> QueueFile:
    kind, section = _section(path)
    job_class(kind)  # Importing it puts its keys in Dask's configuration.
    known = {key.replace("_", "-") for key in dask.config.get(f"jobqueue.{kind}")} - _OLD_KEYS
    known, settings = known | OWN_KEYS, {}
    for spelling, value in section.items():
        key = spelling.replace("_", "-").replace("job-name", "name")
        if value in _UNSET:
            continue
        if key not in known:
            near = difflib.get_close_matches(key, known, 1)
            hint = f"Did you mean {near[0]}?" if near else f"Use: {', '.join(sorted(known))}."
            raise bad_queue(path, f"{spelling} is not a setting for {kind}.", hint)
        try:
            settings[key] = _convert(kind, key, value)
        except ValueError as error:
            raise bad_queue(path, f"{spelling} is {value!r}.", f"Make it {error}.") from None
    if not {"cores", "memory"} <= settings.keys():
        raise bad_queue(path, "needs a job's cores and memory.")
    # With a process to a core, a scan that crashes takes no other with it.
    if settings["cores"] % settings.setdefault("processes", settings["cores"]):
        raise bad_queue(path, "processes does not divide cores.", "Leave processes out.")
    return QueueFile(path, kind, settings)
