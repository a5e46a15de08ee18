"""Asking a scheduler and its workers whether they can do the work."""

import asyncio
import os
import pkgutil
from collections.abc import Sequence
from typing import Any

from dkiscale.base.errors import InputError
from dkiscale.io.files.location import Location

# Graphs are pickles, which only the same code is sure to read rightly.
_SHARED_SOFTWARE = {
    "dkiscale": "dkiscale:__version__",
    "distributed": "distributed:__version__",
    "Python": "sys:hexversion",
}
_SAME_SOFTWARE = "Install the same version on both, or run dkiscale from the cluster's own image."
# A network file system may take a moment to show a new file.
_APPEAR_SECONDS = 3


def _describe(package: str, answer: Any) -> str:
    if isinstance(answer, Exception):
        return f"no {package}"
    if package == "Python":
        return f"Python {answer >> 24}.{answer >> 16 & 255}"
    return f"{package} {answer}"


def _answers(client: Any, function: Any, *arguments: Any) -> dict[str, Any]:
    """By worker, leaving out those that have just gone."""
    answers = client.run(function, *arguments, on_error="return")
    return {worker: a for worker, a in answers.items() if not isinstance(a, OSError)}


def check_versions(client: Any) -> None:
    # The question comes from the standard library, so that any version can answer it.
    for package, name in _SHARED_SOFTWARE.items():
        ours = _describe(package, pkgutil.resolve_name(name))
        try:
            scheduler = client.run_on_scheduler(pkgutil.resolve_name, name)
        except ImportError as error:
            scheduler = error
        places = {f"The scheduler at {client.scheduler.address}": scheduler}
        for worker, answer in _answers(client, pkgutil.resolve_name, name).items():
            places[f"The worker at {worker}"] = answer
        for place, answer in places.items():
            if (theirs := _describe(package, answer)) != ours:
                raise InputError(
                    "other-software",
                    "",
                    f"{place} has {theirs}, but this is {ours}.",
                    _SAME_SOFTWARE,
                )


def _try_reading(place: Location) -> str | None:
    place.check_service()
    if not place.exists():
        return "it is not there"
    return None if place.local is None or os.access(place.local, os.R_OK) else "permission denied"


def _try_writing(probe: Location) -> str | None:
    """Finding the client's probe shows that this is the same folder, not one of the same name."""
    probe.check_service()
    if probe.local and probe.parent.exists():
        probe.parent.children()  # This refreshes a network file system's cache.
    if not probe.exists():
        return "what is written there does not appear"
    reply = probe.parent / f"{probe.name}-{os.urandom(8).hex()}"
    reply.write_bytes(b"")
    reply.unlink()
    return None


async def _attempt(action: Any, place: Location) -> str | None:
    """What went wrong, if anything. The worker keeps answering its scheduler meanwhile."""
    fault = None
    for pause in (0, _APPEAR_SECONDS):
        await asyncio.sleep(pause)
        try:
            fault = await asyncio.to_thread(action, place)
        except (OSError, InputError) as error:
            return str(error).rstrip(".")
        if fault is None:
            break
    return fault


def _first_fault(client: Any, action: Any, place: Location, verb: str) -> str | None:
    for worker, fault in _answers(client, _attempt, action, place).items():
        if fault is not None:
            return f"the worker at {worker} cannot {verb} it ({fault})"
    return None


def cannot_read(client: Any, place: Location) -> str | None:
    """Why some worker cannot read a file or folder, or None if all can."""
    return _first_fault(client, _try_reading, place, "read")


def cannot_share(client: Any, folder: Location) -> str | None:
    """Why some worker cannot exchange files with this process in a folder, or None if all can."""
    probe = folder / f".dkiscale-probe-{os.urandom(8).hex()}"
    probe.write_bytes(b"")
    try:
        return _first_fault(client, _try_writing, probe, "use")
    finally:
        probe.unlink()


def require_access(client: Any, read: Sequence[Location], write: Sequence[Location]) -> None:
    for check, places in ((cannot_read, read), (cannot_share, write)):
        for place in places:
            if fault := check(client, place):
                raise InputError(
                    "no-shared-folder",
                    place,
                    f"{fault}.",
                    "Use a file system that every node mounts at the same path, or an object "
                    "store whose credentials are in the workers' environment.",
                )
