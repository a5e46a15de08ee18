"""The fixed range in which each map is drawn, so that pictures of two scans can be compared."""

from dataclasses import dataclass

import numpy as np

from dkiscale.base.types import Array


@dataclass(frozen=True)
class Scale:
    """`low` and `high` are in `units`, which are the stored ones times `factor`."""

    low: float
    high: float
    units: str = ""
    factor: float = 1.0
    fixed: bool = True


DIFFUSIVITY = Scale(0, 3, "µm²/ms", 1e3)
_FRACTION, _KURTOSIS = Scale(0, 1), Scale(0, 2)
_FIXED = {
    **dict.fromkeys(["md", "ad", "rd", "msd"], DIFFUSIVITY),
    **dict.fromkeys(["axonal_diffusivity", "extra_ad", "extra_rd"], DIFFUSIVITY),
    **dict.fromkeys(["fa", "ka", "kfa", "ksd", "awf", "single_fibre"], _FRACTION),
    **dict.fromkeys(["linearity", "planarity", "sphericity"], _FRACTION),
    **dict.fromkeys(["mk", "ak", "mkt", "msk", "kmin"], _KURTOSIS),
    **dict.fromkeys(["rk", "rtk", "grk", "npeaks"], Scale(0, 3)),
    **dict.fromkeys(["kmax", "tortuosity"], Scale(0, 5)),
    "mk_se": Scale(0, 0.3),
    "outliers": Scale(0, 10, "samples"),
}


def scale_for(name: str, values: Array) -> Scale:
    """A map in the scanner's arbitrary units has no fixed range, and gets one from its values."""
    if name in _FIXED:
        return _FIXED[name]
    finite = values[np.isfinite(values)].astype(float)
    low, high = np.percentile(finite, [1, 99]) if len(finite) else (0.0, 1.0)
    low = min(0.0, float(f"{low:.2g}"))
    high = float(f"{high:.2g}")
    return Scale(low, high if high > low else low + 1, fixed=False)
