"""A quick look at b-values, enough to plan with."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dkiscale.base.errors import InputError
from dkiscale.cohort.discover.scans import SeriesPaths
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.paths import locate
from dkiscale.io.gradients.formats import bvals_in, interpret
from dkiscale.io.gradients.numbers import parse_table
from dkiscale.io.text import read_text
from dkiscale.math.scheme import Scheme
from dkiscale.options.reading import B_UNITS

# With a coarser step, b=750 would lie on a boundary, and jitter would split one protocol in two.
_STEP = 50


class Protocol(NamedTuple):
    volumes: int
    weighted: int
    shells: int  # The baselines count as one.
    text: str


@lru_cache(maxsize=256)
def _parse(text: str, is_grad: bool) -> Protocol | None:
    try:
        table = parse_table(text)
        written = interpret(table, None, OnDisk("")) if is_grad else None
    except ValueError:
        return None
    bvals = written.bvals * B_UNITS[written.b_units or "s/mm2"] if written else bvals_in(table)
    if max(bvals.shape) != bvals.size or not np.isfinite(bvals).all():
        return None
    bvals = bvals.ravel()
    scheme = Scheme(bvals, np.zeros((len(bvals), 3)))
    weighted = int((~scheme.baselines).sum())
    return Protocol(len(bvals), weighted, scheme.shell_count, describe_protocol(scheme))


def describe_protocol(scheme: Scheme) -> str:
    """For example "0:5 1000:30 2000:30". Rounding lets scans that differ by jitter agree."""
    counts = np.bincount(scheme.shells)
    means = np.bincount(scheme.shells, scheme.bvals * ~scheme.baselines) / counts
    return " ".join(
        f"{_STEP * round(b / _STEP):.0f}:{n}" for b, n in zip(means, counts, strict=True)
    )


def protocol_of(series: SeriesPaths) -> Protocol | None:
    """None if the b-values cannot be read."""
    beside = (path for path in series.beside if "bval" in path.lower()[-8:])
    path = series.grad or series.bval or next(beside, None)
    if path is None:
        return None
    file = locate(path)
    try:
        return _parse(read_text(file, ""), bool(series.grad))
    except (InputError, OSError):
        return None
