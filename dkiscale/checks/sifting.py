"""Applying the verdicts on its signal to a Dataset that was not read from NIfTI just now."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dkiscale.base.errors import Findings
from dkiscale.base.types import Array
from dkiscale.checks.examine import SeriesFile, examine
from dkiscale.checks.sample import sample_of
from dkiscale.checks.stray_volumes import judge_volumes
from dkiscale.checks.survey import survey_of
from dkiscale.checks.tissue import measured
from dkiscale.dataset.gradients import presumed_baselines, undirected
from dkiscale.dataset.grid import SPACE
from dkiscale.dataset.provenance import JUDGED, accepted_in, record
from dkiscale.dataset.selection import only_volumes
from dkiscale.dataset.variables import VARIABLES, scheme_coordinates, scheme_of
from dkiscale.options.option import Options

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


def examined(
    scan: xr.Dataset,
    source: str,
    numbers: Array,
    reading: Options,
    signal: Any = None,
    mask: Array | None = None,
) -> xr.Dataset:
    """The scan as if it had been read from NIfTI, but for its mask. Arguments are as `sifted`'s."""
    lazy = da.asarray(scan["dwi"].transpose(*SPACE, "volume").data)
    scheme, findings = scheme_of(scan), Findings()
    survey = survey_of(lazy if signal is None else signal, scheme, mask)
    reading = reading.replace(accept=accepted_in(scan.attrs))
    found = examine(survey, scheme, numbers, [SeriesFile(source)], reading, findings)
    scan = only_volumes(scan, np.flatnonzero(found.correction.kept))
    scan = scan.assign(dwi=VARIABLES["dwi"].wrap(found.correction.of_signal(lazy)))
    return measured(found.recorded(record(scan, findings)), found, mask)
