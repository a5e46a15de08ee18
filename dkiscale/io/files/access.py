"""Keeping a copy no more readable than its source."""

import os
import stat
from collections.abc import Iterable
from pathlib import Path

from dkiscale.io.files.location import Location

_OWNER, _GROUP, _OTHERS = 0o700, 0o070, 0o007


def _admitted(path: Path, permission: int, group: int) -> int:
    """Whose permissions a copy in `group` may have. `permission` is the bit for others."""
    status = path.stat()
    if status.st_mode & permission:
        return _OWNER | _GROUP | _OTHERS
    return _OWNER | _GROUP * bool(status.st_mode & permission << 3 and status.st_gid == group)


def allowed_mode(sources: Iterable[Location], folder: Location) -> int:
    """The permissions that a file in `folder` may have if it holds what these sources hold.

    A source is also guarded by the folders above it, unless they are above `folder` too. Object
    stores have no modes: there the bucket's policy decides.
    """
    mode = _OWNER | _GROUP | _OTHERS
    if (target := folder.resolve().local) is None:
        return mode
    above = (target, *target.parents)
    nearest = next(path for path in above if path.exists()).stat()
    group = nearest.st_gid if nearest.st_mode & stat.S_ISGID else os.getegid()
    for source in sources:
        if (path := source.resolve().local) and path.exists():
            mode &= _admitted(path, stat.S_IROTH, group)
            for parent in set(path.parents).difference(above):
                mode &= _admitted(parent, stat.S_IXOTH, group)
    return mode


def restrict(path: Path, mode: int) -> None:
    """Take from a file, or a folder and all in it, any permission beyond `mode`."""
    for one in (path, *path.rglob("*")):
        held = stat.S_IMODE(one.stat().st_mode)
        if held & 0o777 & ~mode:
            one.chmod(held & (mode | 0o7000))
