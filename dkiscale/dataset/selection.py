"""Leaving volumes out."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.progress import notice
from dkiscale.base.types import Array
from dkiscale.dataset.provenance import record
from dkiscale.math.scheme import SHELL_GAP, Scheme

_JITTER = 0.02


def kept_volumes(scheme: Scheme, exclude: Sequence[int], max_b: float | None, source: str) -> Array:
    """The numbers of the volumes that remain."""
    count = len(scheme.bvals)
    if exclude and max(exclude) >= count:
        raise InputError(
            "bad-option",
            source,
            f"--exclude names volume {max(exclude)}, but the scan's {count} volumes are "
            f"numbered 0 to {count - 1}.",
            "Correct the list.",
        )
    kept = ~np.isin(np.arange(count), exclude)
    if max_b is not None:
        # A limit of 2000 means the whole shell that the scanner wrote as 1985 to 2010.
        kept &= scheme.bvals <= max_b + max(SHELL_GAP / 2, _JITTER * max_b)
    if not kept.any():
        raise InputError(
            "no-volumes", source, "--exclude and --max-b leave no volume.", "Leave out fewer."
        )
    if not kept.all():
        notice(f"Leaving out {count - kept.sum()} of {count} volumes.")
    return np.flatnonzero(kept)


def only_volumes(scan: xr.Dataset, kept: Array) -> xr.Dataset:
    """The others join the record of those left out, which counts as the first input did."""
    count = scan.sizes["volume"]
    if len(kept) == count:
        return scan
    earlier = scan.attrs.get("options", {}).get("excluded_volumes", [])
    numbers = np.arange(count + len(earlier))
    left_out = np.setdiff1d(numbers, np.setdiff1d(numbers, earlier)[kept])
    return record(scan.isel(volume=kept), excluded_volumes=left_out.tolist())
