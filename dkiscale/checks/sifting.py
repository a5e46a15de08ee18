"""Applying the verdict on stray volumes to a Dataset that was not read from NIfTI just now."""

from typing import Any

import numpy as np
import xarray as xr

from dkiscale.base.errors import Findings
from dkiscale.base.types import Array
from dkiscale.checks.sample import sample_of
from dkiscale.checks.stray_volumes import judge_volumes
from dkiscale.dataset.gradients import presumed_baselines, undirected
from dkiscale.dataset.grid import SPACE
from dkiscale.dataset.provenance import JUDGED, record
from dkiscale.dataset.selection import only_volumes
from dkiscale.dataset.variables import scheme_coordinates, scheme_of

# What a store's record says of such volumes, if they were converted without being judged.
_SIGNS = ("the baselines differ by", "there is nothing but zero or NaN")


def gives_cause(scan: xr.Dataset) -> bool:
    """Whether the table or the record makes it worth reading a lazy signal."""
    recorded = " ".join(scan.attrs.get("warnings", ()))
    if scan.attrs.get(JUDGED):  # The table may have been assigned since.
        return bool(presumed_baselines(scheme_of(scan)).any())
    return any(sign in recorded for sign in _SIGNS) or bool(undirected(scheme_of(scan)).any())


def sifted(
    scan: xr.Dataset, source: str, numbers: Array | None = None, signal: Any = None
) -> xr.Dataset:
    """The scan without its stray volumes. A lazy signal is read now, in this process.

    `numbers` name the volumes in messages. `signal` is `dwi`, if that is at hand in memory.
    """
    scheme, count = scheme_of(scan), scan.sizes["volume"]
    signal = scan["dwi"].transpose(*SPACE, "volume").data if signal is None else signal
    numbers = np.arange(count) if numbers is None else numbers
    findings = Findings()
    sample = sample_of(signal, scheme)
    verdict = judge_volumes(sample, np.zeros(count, int), numbers, source, findings)
    if findings:
        scan = only_volumes(scan, verdict.kept).assign_coords(scheme_coordinates(verdict.scheme))
    return record(scan, findings).assign_attrs({JUDGED: True})
