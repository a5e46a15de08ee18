"""b-values and directions from b-matrices, whose element order is told by their rank."""

import re
from typing import NamedTuple

import numpy as np

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array

# The column of each element of the 3 x 3 matrix.
_ORDERS = {
    "xx xy xz yy yz zz": (0, 1, 2, 1, 3, 4, 2, 4, 5),  # TORTOISE (doubled) and Siemens
    "xx yy zz xy xz yz": (0, 3, 4, 3, 1, 5, 4, 5, 2),  # AFNI, and early TORTOISE (doubled)
    "xx xy yy xz yz zz": (0, 1, 3, 1, 2, 4, 3, 4, 5),  # NIfTI's symmetric matrices
}
TORTOISE = "xx 2xy 2xz yy 2yz zz"
_BRUKER = re.compile(r"^##\$PVM_DwBMat=\( *\d+, *3, *3 *\)([^#$]*)", re.MULTILINE)


class Decomposed(NamedTuple):
    order: str
    bvals: Array
    vectors: Array
    not_linear: Array  # (volume,) whether the matrix is not of rank one


def bruker_rows(text: str) -> str | None:
    """The matrices of a ParaVision `method` file, one to a line. It writes "0 0 0" as @3*(0)."""
    if not (found := _BRUKER.search(text)):
        return None
    words = re.sub(r"@(\d)\*\((\S+)\)", lambda m: f" {m[2]} " * int(m[1]), found[1]).split()
    return "\n".join(" ".join(words[start : start + 9]) for start in range(0, len(words), 9))


def _decomposed(order: str, elements: Array) -> Decomposed:
    matrices = elements.reshape(-1, 3, 3)
    values, vectors = np.linalg.eigh(matrices)
    bvals: Array = np.trace(matrices, axis1=1, axis2=2)
    # Imaging gradients add a second direction, of about a baseline's own weighting.
    baseline = max(0, bvals.min()) if bvals.min() < 0.1 * bvals.max() else 0
    allowed = 0.05 * abs(bvals) + 2 * baseline + 0.01 * bvals.max()
    skew = abs(matrices - matrices.transpose(0, 2, 1)).max(axis=(1, 2))
    not_linear = abs(values[:, :2]).sum(axis=1) + skew > allowed
    return Decomposed(order, bvals, vectors[..., 2] * (bvals[:, None] > 0), not_linear)


def decompose(numbers: Array, path: object) -> Decomposed:
    """From six or nine columns. b is the trace, and the direction is the main eigenvector."""
    sound = np.asarray((abs(numbers) < 1e100).all(axis=1))
    numbers = np.where(sound[:, None], numbers, 0)
    if numbers.shape[1] == 9:
        readings = [_decomposed("3 x 3", numbers)]
    else:
        halved = (1 + np.eye(3).ravel()) / 2
        readings = [
            _decomposed(name, numbers[:, columns] * scale)
            for order, columns in _ORDERS.items()
            for name, scale in ((order, 1), (re.sub("(xy|xz|yz)", r"2\1", order), halved))
        ]
    readings.sort(key=lambda reading: (reading.not_linear.sum(), reading.order != TORTOISE))
    best = readings[0]
    for other in [] if best.not_linear.all() else readings[1:]:
        cosines = abs((best.vectors * other.vectors).sum(axis=1))
        differs = (cosines < 0.9999) & (best.bvals > 0.1 * best.bvals.max()) & ~best.not_linear
        if np.array_equal(best.not_linear, other.not_linear) and differs.any():
            raise InputError(
                "ambiguous-table",
                path,
                f"its b-matrices could have the columns {best.order}, or {other.order}.",
                "Give b-values and vectors with --bval and --bvec.",
            )
    return best._replace(bvals=np.where(sound, best.bvals, np.nan))
