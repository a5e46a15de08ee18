"""Asking a scheduler and its workers whether they can do the work."""

import asyncio
import os
import pkgutil
from collections.abc import Collection, Sequence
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
# One whose server is down does not answer at all.
_ANSWER_SECONDS = 120

# Some workers' addresses, or None for all.
Workers = Collection[str] | None


def _describe(package: str, answer: Any) -> str:
    if isinstance(answer, Exception):
        return f"no {package}"
    if package == "Python":
        return f"Python {answer >> 24}.{answer >> 16 & 255}"
    return f"{package} {answer}"


def answers(client: Any, workers: Workers, function: Any, *arguments: Any) -> dict[str, Any]:
    """By worker, leaving out those that have just gone."""
    chosen = None if workers is None else list(workers)
    found = client.run(function, *arguments, workers=chosen, on_error="return")
    return {worker: a for worker, a in found.items() if not isinstance(a, OSError)}


def _mismatch(who: str, package: str, answer: Any) -> InputError | None:
    ours = _describe(package, pkgutil.resolve_name(_SHARED_SOFTWARE[package]))
    if (theirs := _describe(package, answer)) == ours:
        return None
    cause = f"{who} has {theirs}, but this is {ours}."
    return InputError("other-software", "", cause, _SAME_SOFTWARE)


def software_faults(client: Any, workers: Workers = None) -> dict[str, InputError]:
    # The question comes from the standard library, so that any version can answer it.
    return {
        worker: fault
        for package, name in reversed(_SHARED_SOFTWARE.items())
        for worker, answer in answers(client, workers, pkgutil.resolve_name, name).items()
        if (fault := _mismatch(f"The worker at {worker}", package, answer))
    }


def check_versions(client: Any) -> None:
    for package, name in _SHARED_SOFTWARE.items():
        try:
            answer = client.run_on_scheduler(pkgutil.resolve_name, name)
        except ImportError as error:
            answer = error
        if fault := _mismatch(f"The scheduler at {client.scheduler.address}", package, answer):
            raise fault
    for fault in software_faults(client).values():
        raise fault


def _try_reading(place: Location) -> str | None:
    place.check_service()
    if not place.exists():
        return "it is not there"
    return None if place.local is None or os.access(place.local, os.R_OK) else "permission denied"


def _try_writing(probe: Location) -> str | None:
    """Finding the client's probe shows that this is the same folder, not one of the same name."""
    probe.check_service()
    if probe.local and not probe.exists():
        probe.parent.names()  # This refreshes a network file system's cache.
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
            fault = await asyncio.wait_for(asyncio.to_thread(action, place), _ANSWER_SECONDS)
        except TimeoutError:
            return "it does not answer"
        except (OSError, InputError) as error:
            return str(error).rstrip(".")
        if fault is None:
            break
    return fault


def can_read_here(place: Location) -> bool:
    try:
        return _try_reading(place) is None
    except (OSError, InputError):
        return False


def _faults(client: Any, workers: Workers, action: Any, place: Location) -> dict[str, str]:
    verb = "read" if action is _try_reading else "use"
    return {
        worker: f"the worker at {worker} cannot {verb} it ({fault})"
        for worker, fault in answers(client, workers, _attempt, action, place).items()
        if fault is not None
    }


def _read_faults(client: Any, place: Location, workers: Workers = None) -> dict[str, str]:
    return _faults(client, workers, _try_reading, place)


def _share_faults(client: Any, folder: Location, workers: Workers = None) -> dict[str, str]:
    probe = folder / f".dkiscale-probe-{os.urandom(8).hex()}"
    probe.write_bytes(b"")
    try:
        return _faults(client, workers, _try_writing, probe)
    finally:
        probe.unlink()


def cannot_read(client: Any, place: Location) -> str | None:
    """Why some worker cannot read a file or folder, or None if all can."""
    return next(iter(_read_faults(client, place).values()), None)


def cannot_share(client: Any, folder: Location) -> str | None:
    """Why some worker cannot exchange files with this process in a folder, or None if all can."""
    return next(iter(_share_faults(client, folder).values()), None)


def access_faults(
    client: Any, read: Sequence[Location], write: Sequence[Location], workers: Workers = None
) -> dict[str, InputError]:
    """Each worker's first, among files that it cannot read and folders that it does not share."""
    remedy = (
        "Use a file system that every node mounts at the same path, or an object store whose "
        "credentials the workers can find."
    )
    found: dict[str, InputError] = {}
    for check, places in ((_read_faults, read), (_share_faults, write)):
        for place in places:
            for worker, fault in check(client, place, workers).items():
                found.setdefault(worker, InputError("no-shared-folder", place, f"{fault}.", remedy))
    return found
