"""The files that a cohort's options name, which serve every scan and may have moved."""

import os
from collections.abc import Iterator

from dkiscale.base.errors import InputError
from dkiscale.cohort.discover.scans import Scan
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.discover.source import discover
from dkiscale.cohort.ledger.records import Recorded
from dkiscale.cohort.ledger.remembered import Remembered, every_record
from dkiscale.io.files.location import Location, Memo
from dkiscale.io.files.paths import locate
from dkiscale.options.cohort import cohort_options
from dkiscale.options.option import Options


def _places(path: str, before: Remembered, source: str) -> Iterator[str]:
    """The path, and where the file would be had it moved along with the source."""
    yield path
    for old in before.sources:
        if all(map(os.path.isabs, (path, old, source))):
            yield os.path.normpath(os.path.join(source, os.path.relpath(path, old)))
        elif path.startswith(f"{old}/"):
            yield source + path.removeprefix(old)


def _own_files(scan: Scan) -> set[str | None]:
    tables = (path for s in scan.series for path in (s.bval, s.bvec, s.grad, *s.beside))
    return {scan.mask, scan.grad_dev, *tables}


def with_shared_files(before: Remembered, out: Location, source: str, memo: Memo) -> Remembered:
    """The first release did not say which files came from options.

    One did if every scan had it, and it is not some scan's own.
    """
    whole = discover(source, Selection(join=before.options.get("join")), memo)
    scans = {scan.stem: scan for scan in whole.scans if scan.series}
    roles = {option.name for option in cohort_options() if option.is_file}
    shared, foreign = None, set()
    for record in every_record(out, Recorded(out).done):
        files = {(role, record.inputs[role].path) for role in record.inputs.keys() & roles}
        shared = files if shared is None else shared & files
        for role, path in shared if record.stem in scans else ():
            if _own_files(scans[record.stem]).isdisjoint(_places(path, before, source)):
                foreign.add((role, path))
    return before._replace(options={**dict(foreign & (shared or set())), **before.options})


def found_again(options: Options, given: Options, before: Remembered, source: str) -> Options:
    """The options, with each remembered file where it is now."""
    for name, path in options.files().items():
        if name not in given.given:
            found = (place for place in _places(path, before, source) if locate(place).exists())
            if (place := next(found, None)) is None:
                flag = options.declared[name].flag
                cause = f"this cohort was made with it as {flag}, but it is no longer there."
                raise InputError("no-such-file", path, cause, f"Give its new place with {flag}.")
            options = options.replace(**{name: place})
    return options
