"""Refusing phantoms that cannot be made."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dkiscale.base.errors import InputError
from dkiscale.phantoms.compartments import Compartment

_FASTEST = 0.1  # mm^2/s: thirty times free water's, and far below any value in um^2/ms
_SLOWEST = 1e-7  # mm^2/s: far below any tissue's, and thirty times free water's in m^2/s
_FORM = "Give each as fraction, axial and radial diffusivity, then any azimuth and elevation."


def checked_shape(shape: Any) -> tuple[int, ...]:
    sizes = np.atleast_1d(shape)
    if sizes.ndim > 1 or not 1 <= len(sizes) <= 3 or sizes.dtype.kind not in "iu" or min(sizes) < 1:
        raise InputError(
            "bad-argument",
            "",
            f"The shape {shape} will not do.",
            "Give one to three positive integers.",
        )
    return (*map(int, sizes), 1, 1)[:3]


def _per_voxel(value: Any, shape: tuple[int, ...]) -> Any:
    array = np.asarray(value, np.float64)
    if not array.ndim:
        return float(array)
    return np.broadcast_to(array.reshape((*array.shape, 1, 1)[:3]), shape).ravel(order="F")


def checked_compartments(rows: Sequence[Any], shape: tuple[int, ...]) -> list[Compartment]:
    try:
        parts = [Compartment(*(_per_voxel(value, shape) for value in row)) for row in rows]
    except (TypeError, ValueError) as error:
        raise InputError(
            "bad-argument",
            "",
            f"The compartments are not rows of 3 to 5 numbers, or of arrays of shape {shape}.",
            _FORM,
        ) from error
    for number, part in enumerate(parts, 1):
        if not all(np.isfinite(v).all() for v in part) or any(np.min(v) < 0 for v in part[:3]):
            raise InputError(
                "bad-argument",
                "",
                f"Compartment {number} has a negative or non-finite value.",
                _FORM,
            )
        if (fastest := max(np.max(part.axial), np.max(part.radial))) > _FASTEST:
            raise InputError(
                "bad-argument",
                "",
                f"Compartment {number} has a diffusivity of {fastest:g}, which looks like um^2/ms.",
                f"Give mm^2/s: {fastest:g}e-3.",
            )
    totals = np.atleast_1d(sum(part.fraction for part in parts))
    if abs(worst := totals[np.argmax(abs(totals - 1))]) < 0.999 or worst > 1.001:
        raise InputError(
            "bad-argument",
            "",
            f"The compartments' fractions add up to {worst:g}.",
            "Make them add up to 1.",
        )
    if 0 < (fastest := max(np.max(v) for part in parts for v in part[1:3])) < _SLOWEST:
        raise InputError(
            "bad-argument",
            "",
            f"The compartments' largest diffusivity is {fastest:g}, which looks like m^2/s.",
            f"Give mm^2/s: {1000000.0 * fastest:g}.",
        )
    total = totals if len(totals) > 1 else totals[0]
    return [part._replace(fraction=part.fraction / total) for part in parts]
