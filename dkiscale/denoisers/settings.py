"""The options of the denoisers, checked and with their defaults."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from dkiscale.base.choices import check_choice, check_number
from dkiscale.base.errors import InputError

SIGMA_METHODS = ("background", "baselines", "mppca")

# A thin image's patches widen to hold this many voxels at most; cost grows with its cube.
_WIDEN_TO = 125
LEAST_PATCH_VOXELS = 8
_MOST_PATCH_VOXELS = 15**3


def option_name(field: str) -> str:
    return "--" + field.replace("_", "-")


def _patch_sides(value: int | str | Sequence[int]) -> tuple[int, ...]:
    words = value.split(",") if isinstance(value, str) else value
    try:
        sides = tuple(int(str(n)) for n in (words if isinstance(words, Iterable) else [words]))
    except (TypeError, ValueError):
        sides = ()
    if len(sides) not in (1, 3) or any(side < 1 or side % 2 == 0 for side in sides):
        raise InputError(
            "bad-option", "", f"--patch-size {value}:", "give one odd number, or three as in 5,5,3."
        )
    return sides


def default_patch(shape: tuple[int, ...], volumes: int) -> tuple[int, ...]:
    """The smallest odd cube with a voxel for each volume, widened if the image cuts it short."""
    side = 3
    while side**3 < volumes:
        side += 2
    while math.prod(min(side, n) for n in shape) < min(volumes, _WIDEN_TO, math.prod(shape)):
        side += 2
    return tuple(min(side, n) for n in shape)


@dataclass(frozen=True)
class Settings:
    """None leaves the choice to dkiscale."""

    patch_size: int | str | Sequence[int] | None = None
    rank: int | None = None
    fwhm: float | None = None
    slice_axis: str | None = None

    def __post_init__(self) -> None:
        if self.patch_size is not None:
            _patch_sides(self.patch_size)
        if self.rank is not None:
            check_number("rank", self.rank, 1, whole=True)
        if self.fwhm is not None:
            check_number("fwhm", self.fwhm, above=True)
        if self.slice_axis is not None:
            check_choice("slice axis", self.slice_axis, ("i", "j", "k"))

    def patch(self, shape: tuple[int, ...], volumes: int, source: str) -> tuple[int, ...]:
        """The patch's extent along i, j and k. One number is cut down to fit a thin image."""
        if self.patch_size is None:
            sides = default_patch(shape, volumes)
        else:
            sides = _patch_sides(self.patch_size)
            sides = sides if len(sides) == 3 else tuple(min(sides[0], n) for n in shape)
        fits = all(side <= n for side, n in zip(sides, shape, strict=True))
        if not (fits and LEAST_PATCH_VOXELS <= math.prod(sides) <= _MOST_PATCH_VOXELS):
            patch, image = (" x ".join(map(str, extent)) for extent in (sides, shape))
            raise InputError(
                "patch-does-not-fit",
                source,
                f"mppca cannot use patches of {patch} in an image of {image} voxels.",
                f"Choose a --patch-size that fits and holds {LEAST_PATCH_VOXELS} to "
                f"{_MOST_PATCH_VOXELS} voxels.",
            )
        return sides
