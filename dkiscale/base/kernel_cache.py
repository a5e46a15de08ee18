"""A disk cache for compiled kernels.

numba's own cache misses edits to a callee in another file, and shares one index among
processes, which a crash or a race can damage. Here each kernel and signature has one
checksummed file, named by a hash of the processor, the compiler and every source file that
the kernel's module imports. A file that cannot be read is compiled and written again.

This and `jit.py` use numba's private interface, which is why `pyproject.toml` caps its version.
"""

import contextlib
import fcntl
import hashlib
import os
import pickle
import re
import sys
import tempfile
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from stat import S_IWGRP, S_IWOTH
from typing import IO, Any

import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys
from platformdirs import user_cache_path

from dkiscale.base.progress import advance, notice

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (dkiscale[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
# A process waits so long for another to compile a kernel, and then does so itself.
_PATIENCE_SECONDS = 300


def _trusted(status: os.stat_result) -> bool:
    """Cached files are executed, so only this user and root may be able to change them."""
    return status.st_uid in (0, os.geteuid()) and not status.st_mode & (S_IWGRP | S_IWOTH)


@cache
def cache_folder() -> Path | None:
    """The first folder that can hold a cache which is this user's alone; None if there is none."""
    chosen = os.environ.get("DKISCALE_CACHE_DIR")
    shared = []
    with contextlib.suppress(OSError, RuntimeError):  # A container's user may have no home.
        usual = Path(chosen or user_cache_path("dkiscale")).expanduser()
        shared.append(usual)
        usual.mkdir(0o755, parents=True, exist_ok=True)
        # A chosen folder may be read-only, having been filled when an image was built.
        if _trusted(usual.stat()) and (chosen or os.access(usual, os.W_OK)):
            return usual
    with contextlib.suppress(OSError):
        shared.append(Path(tempfile.gettempdir()))
    for parent in shared:
        with contextlib.suppress(OSError):
            own = parent / f"dkiscale-kernels-{os.geteuid()}"
            own.mkdir(0o700, exist_ok=True)
            # A link, which anybody may have left there, counts as writable by all.
            if _trusted(own.lstat()) and os.access(own, os.W_OK):
                return own
    return None


def _read_trusted(path: Path) -> bytes:
    """Judges the file once it is open, so that it cannot be swapped after the check."""
    with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW), "rb") as file:
        if not _trusted(os.fstat(file.fileno())):
            raise PermissionError(path)
        return file.read()


def can_cache(function: Callable[..., Any]) -> bool:
    """Only within the package can we see all the source that a kernel is compiled from."""
    file = getattr(sys.modules.get(function.__module__), "__file__", None)
    return file is not None and Path(file).is_relative_to(_PACKAGE)


@cache
def _source(module: str) -> str:
    stem = _PACKAGE.parent.joinpath(*module.split("."))
    for path in (stem.with_suffix(".py"), stem / "__init__.py"):
        if path.is_file():
            return path.read_text(encoding="utf-8")
    return ""


@cache
def source_hash(module: str) -> str:
    """A hash of a module and all that it imports, however indirectly, from dkiscale."""
    found, waiting = set(), [module]
    while waiting:
        name = waiting.pop()
        if name not in found:
            found.add(name)
            for parent, names in _IMPORT.findall(_source(name)):
                waiting += [parent, *(f"{parent}.{word}" for word in re.findall(r"\w+", names))]
    return hashlib.sha256("".join(map(_source, sorted(found))).encode()).hexdigest()


@cache
def _first_compiled() -> float:
    notice("Compiling kernels for this processor. Later runs reuse them.")
    return time.monotonic()


@cache
def _announce(module: str) -> None:
    started = _first_compiled()
    notice(f"  {module.removeprefix('dkiscale.')} ({time.monotonic() - started:.0f} s so far)")


@contextlib.contextmanager
def _turn_at(path: Path | None) -> Iterator[None]:
    """Where files cannot be made or locked, each process compiles for itself."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            if path is not None:
                lock = stack.enter_context(path.with_suffix(".lock").open("w"))
                stack.callback(_remove, Path(lock.name))
                deadline = time.monotonic() + _PATIENCE_SECONDS
                while not _locked(lock) and not path.exists() and time.monotonic() < deadline:
                    advance()
                    time.sleep(0.1)
        yield


def _locked(file: IO[str]) -> bool:
    with contextlib.suppress(BlockingIOError):
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


class KernelCache(caching.NullCache):
    """Takes the place of a numba dispatcher's cache."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module = function.__module__
        self._name = function.__qualname__

    def _path(self, signature: Any, context: Any) -> Path | None:
        folder = cache_folder()
        if folder is None:
            return None
        compiler_key = (sys.version, numba.__version__, np.__version__, numba.config.BOUNDSCHECK)
        processor = context.codegen().magic_tuple()
        key = repr((source_hash(self._module), str(signature), compiler_key, processor))
        digest = hashlib.sha256(key.encode()).hexdigest()[:24]
        return folder / f"{self._module}.{self._name}-{digest}.kernel"

    @contextlib.contextmanager
    def making(self, signature: Any, context: Any) -> Iterator[None]:
        """Around loading or compiling. Of processes that lack a kernel, one compiles it for all."""
        path = self._path(signature, context)
        if path is not None and path.exists():
            yield
        else:
            _announce(self._module)
            with _turn_at(path):
                yield

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        path = self._path(sig, target_context)
        if path is not None:
            with contextlib.suppress(OSError, zlib.error):
                parts = pickle.loads(zlib.decompress(_read_trusted(path)))
                # numba's cache would load its whole compiler here, which takes 0.25 s.
                # Finished code needs only the run-time library.
                rtsys.initialize(target_context)
                return compiler.CompileResult._rebuild(target_context, *parts)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        advance()
        path = self._path(sig, cres.target_context)
        if path is None or cres.library.has_dynamic_globals:
            return
        partial = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644), "wb") as file:
                file.write(zlib.compress(serialize.dumps(cres._reduce()), 1))
            partial.replace(path)
        except OSError:  # A full or read-only cache costs time, never a result.
            _remove(partial)
