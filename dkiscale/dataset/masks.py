"""What a mask's values mean, wherever they came from."""

from typing import Any

import numpy as np

from dkiscale.base.errors import warn
from dkiscale.base.types import Array

THRESHOLD = 0.5


def inside(values: Any) -> Any:
    return values >= THRESHOLD


def has_fractions(values: Array) -> bool:
    """NaN counts as one."""
    with np.errstate(invalid="ignore"):
        return values.dtype.kind == "f" and bool((values != np.rint(values)).any())


def warn_of_fractions(source: str, warnings: list[str]) -> None:
    warn(
        warnings,
        "fractional-mask",
        source,
        "the mask has fractions or NaN.",
        f"Voxels of {THRESHOLD} or more are inside, and NaN is outside; for another "
        "threshold, make the mask binary first.",
    )
