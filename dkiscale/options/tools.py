"""How other tools lay tensors out in NIfTI images. All give D in mm^2/s, and W without units."""

from dataclasses import dataclass
from typing import Literal

from dkiscale.base.registry import Registry

DIAGONAL_FIRST = ("xx", "yy", "zz", "xy", "xz", "yz")
LOWER_TRIANGLE = ("xx", "xy", "yy", "xz", "yz", "zz")
UPPER_TRIANGLE = ("xx", "xy", "xz", "yy", "yz", "zz")


def _w_order(*differing: str) -> tuple[str, ...]:
    first = "xxxx", "yyyy", "zzzz", "xxxy", "xxxz", "xyyy"
    return *first, *differing, "yzzz", "xxyy", "xxzz", "yyzz", "xxyz", "xyyz", "xyzz"


@dataclass(frozen=True)
class Tool:
    """`bvec` axes are the image's, with x negated if the affine's determinant is positive."""

    name: str
    axes: Literal["world", "bvec", "image"]
    d_orders: tuple[tuple[str, ...], ...]  # any is read, and the first is written
    w_order: tuple[str, ...] | None = None
    as_matrix: bool = False  # NIfTI's symmetric-matrix intent: (i, j, k, 1, 6)


TOOLS: Registry[Tool] = Registry("tool")
for _tool in (
    Tool("mrtrix", "world", (DIAGONAL_FIRST,), _w_order("xzzz", "yyyz")),
    # DIPY's functions and dipy_fit_dti use the lower triangle, but dipy_fit_dki saves the upper.
    Tool("dipy", "bvec", (LOWER_TRIANGLE, UPPER_TRIANGLE), _w_order("yyyz", "xzzz")),
    Tool("fsl", "bvec", (UPPER_TRIANGLE,)),
    Tool("ants", "image", (LOWER_TRIANGLE,), as_matrix=True),
):
    TOOLS.add(_tool)
