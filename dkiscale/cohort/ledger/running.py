"""The hidden files in OUT/records that say which scans are being worked on now.

A process that is killed cannot remove its marker, so a marker counts only while it is renewed.
"""

import contextlib
import os
import threading
import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import psutil

from dkiscale.base.errors import InputError
from dkiscale.cohort.ledger.documents import encode, read_document
from dkiscale.cohort.ledger.records import running_file
from dkiscale.cohort.ledger.usage import Place, this_place, utc_now
from dkiscale.io.files.location import Location, each
from dkiscale.io.files.scratch import this_machine

# A scan that is over sooner gets no marker.
_FIRST_SECONDS = 1.0
_RENEW_SECONDS = 30.0
# With room for two nodes' clocks to differ.
_STALE_SECONDS = 180.0


class Marker(NamedTuple):
    node: str
    job: str
    started: str
    machine: str
    process: int
    renewed: float

    def is_live(self) -> bool:
        if self.machine == this_machine() and not psutil.pid_exists(self.process):
            return False
        return time.time() - self.renewed < _STALE_SECONDS

    def __str__(self) -> str:
        return f"On {Place(self.node, self.job)} since {self.started}."


def _renew(file: Location, marker: Marker, over: threading.Event) -> None:
    over.wait(_FIRST_SECONDS)
    while not over.is_set():
        with contextlib.suppress(OSError, InputError):
            file.write_bytes(encode(marker._replace(renewed=time.time())._asdict()))
        over.wait(_RENEW_SECONDS)
    with contextlib.suppress(OSError, InputError):
        file.unlink()  # Or the marker of an earlier attempt, which was killed.


@contextlib.contextmanager
def marked(file: Location | None) -> Iterator[None]:
    """Keep a marker for the length of the block. No trouble with it stops the work."""
    if file is None:
        yield
        return
    marker, over = (
        Marker(*this_place(), utc_now(), this_machine(), os.getpid(), 0),
        threading.Event(),
    )
    thread = threading.Thread(target=_renew, args=(file, marker, over), daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join(_RENEW_SECONDS)


def _live_marker(file: Location) -> Marker | None:
    with contextlib.suppress(OSError):
        found = read_document(file) or {}
        with contextlib.suppress(KeyError, TypeError):
            if (marker := Marker(*(found[name] for name in Marker._fields))).is_live():
                return marker
        file.unlink()
    return None


def running_scans(out: Location, stems: Iterable[str]) -> dict[str, Marker]:
    """Of the scans that have a marker, those that are running. Other markers are removed."""
    files = {stem: running_file(out, stem) for stem in stems}
    markers = zip(files, each(_live_marker, files.values(), out), strict=True)
    return {stem: marker for stem, marker in markers if marker}
