"""Which options reach which URLs, in a form that holds no secret and so may be pickled."""

import contextlib
import functools
import json
import os
import tempfile
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from dkiscale.base.errors import InputError

_MEMORY = "/dev/shm"
_GIVE_A_FILE = (
    "Give the storage options in a file that every worker can read at that path, or name a "
    "profile in place of the keys."
)


def parse_options(content: bytes, file: object) -> Any:
    """JSON or YAML. A parser's own message would quote the line, which may hold a secret."""
    import yaml

    with contextlib.suppress(ValueError):
        return json.loads(content)
    try:
        return yaml.safe_load(content)
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = f"not YAML or JSON in UTF-8{f' (see line {mark.line + 1})' if mark else ''}."
        remedy = "Indent with spaces, and put a space after each colon."
        raise InputError("bad-storage-options", file, cause, remedy) from None


class Holder(NamedTuple):
    """A file of options, which each process that needs them reads for itself."""

    path: str
    version: int  # a connection is made anew when this changes
    inode: int | None = None  # of a file that exists only on one machine

    def read(self) -> Any:
        try:
            if self.inode is None or os.stat(self.path).st_ino == self.inode:
                return parse_options(Path(self.path).read_bytes(), self.path)
        except OSError as error:
            if self.inode is None:
                cause = f"the storage options cannot be read here ({error.strerror})."
                raise InputError("no-credentials", self.path, cause, _GIVE_A_FILE) from None
        cause = "Keys that are given in Python stay on that machine, until that program ends."
        raise InputError("no-credentials", "", cause, _GIVE_A_FILE)


@functools.cache
def hold(text: str) -> Holder:
    """Keep options in a nameless private file, which this user's other processes can open."""
    descriptor, name = tempfile.mkstemp(dir=_MEMORY if os.access(_MEMORY, os.W_OK) else None)
    os.unlink(name)
    os.write(descriptor, text.encode())
    return Holder(f"/proc/{os.getpid()}/fd/{descriptor}", 0, os.fstat(descriptor).st_ino)


class Rule(NamedTuple):
    """The options for the URLs under `prefix`: JSON, or else the `key` to them in a `holder`."""

    prefix: str = ""
    plain: str = "{}"
    holder: Holder | None = None
    key: str = ""

    def options(self) -> dict[str, Any]:
        if self.holder is None:
            return json.loads(self.plain)
        held = self.holder.read()
        if not isinstance(held, dict) or (self.key and self.key not in held):
            cause = f"has no options for {self.prefix or 'any URL'} here."
            raise InputError("no-credentials", self.holder.path, cause, _GIVE_A_FILE)
        return held[self.key] if self.key else held


Rules = tuple[Rule, ...]  # the longest prefix first

_in_force: ContextVar[Rules] = ContextVar("storage rules", default=())


def rules_in_force() -> Rules:
    return _in_force.get()


@contextlib.contextmanager
def following(rules: Rules) -> Iterator[None]:
    """URLs that become locations within the block are reached by these rules, for good."""
    token = _in_force.set(rules)
    try:
        yield
    finally:
        _in_force.reset(token)


def rule_for(url: str, rules: Rules) -> Rule:
    return next((rule for rule in rules if f"{url}/".startswith(rule.prefix)), Rule())
