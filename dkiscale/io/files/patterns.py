"""Finding the files that a pattern names, on a disk or in an object store."""

import fnmatch
import glob

from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.location import Location, each
from dkiscale.io.files.paths import as_given, is_url


def _inside(folder: Location, part: str) -> list[Location]:
    if not glob.has_magic(part):
        return [folder / part]
    names = fnmatch.filter(folder.names(), part)
    return [folder / name for name in names if part.startswith(".") or not name.startswith(".")]


def matching(pattern: str) -> list[Location]:
    """In order, by the rules of `glob`. Only the folders that could hold a match are listed."""
    whole = as_given(pattern)
    if not is_url(whole):
        return [OnDisk(path) for path in sorted(glob.glob(str(whole)))]
    protocol, _, rest = str(whole).partition("://")
    bucket, *parts = rest.split("/")
    found = [as_given(f"{protocol}://{bucket}")]
    for part in parts:
        found = [inner for folder in found for inner in _inside(folder, part)]
    there = each(lambda place: place.exists(), found, whole)
    return [place for place, exists in zip(found, there, strict=True) if exists]
