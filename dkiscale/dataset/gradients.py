"""Checks on b-values and directions, wherever they came from."""

import numpy as np

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array
from dkiscale.math.scheme import BASELINE_B, Scheme
from dkiscale.options.reading import B_UNITS, MOST_VOLUMES

LENGTH_TOLERANCE = 0.01
LARGEST_B = 1e6
# Scanners write a baseline's b as 0 to 5 or more, and no tissue is measured at 50 ms/um^2.
_SMALL_B, _USUAL_BASELINE_B, _LARGEST_SMALL_B = 0.2, 4.9, 50.0


def name_volumes(volumes: Array, most: int = 8) -> str:
    """For example "volumes 3, 17 (counting from 0)"."""
    listed = ", ".join(map(str, volumes[:most]))
    more = f" and {len(volumes) - most} more" * (len(volumes) > most)
    return f"volume{'s' * (len(volumes) > 1)} {listed}{more} (counting from 0)"


def undirected(scheme: Scheme) -> Array:
    """Which weighted volumes lack a direction, though others have one. None of a trace scan's."""
    directed = scheme.directions.any(axis=1)
    return np.asarray(~scheme.baselines & ~directed & (directed & ~scheme.baselines).any())


def presumed_baselines(scheme: Scheme) -> Array:
    """Those of the undirected volumes whose loss would cost the scan no shell that it needs."""
    shells = np.unique(scheme.shells[~scheme.baselines & scheme.directions.any(axis=1)])
    return np.asarray(undirected(scheme) & (np.isin(scheme.shells, shells) | (len(shells) > 1)))


def presumed(scheme: Scheme) -> Scheme:
    """The best that the signal can make of a table, for the checks that come before it is read."""
    return Scheme(np.where(presumed_baselines(scheme), 0.0, scheme.bvals), scheme.directions)


def vector_lengths(vectors: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray(np.linalg.norm(vectors, axis=1))


def _in_small_units(bvals: Array, directions: Array) -> bool:
    """Whether b looks like ms/um^2, and not like a series of baselines."""
    if bvals.max() > _LARGEST_SMALL_B or bvals.min() > _USUAL_BASELINE_B:
        return False
    weighted = bvals >= _SMALL_B
    if Scheme(np.where(weighted, LARGEST_B, 0), directions).distinct_directions >= 3:
        return True
    return len(set(bvals[weighted])) > 1 and bool(bvals.max() < _USUAL_BASELINE_B)


def _check_units(bvals: Array, directions: Array, source: str, units: str | None) -> None:
    largest = f"the largest b-value is {bvals.max():g}"
    if bvals.max() > LARGEST_B and units:
        raise InputError(
            "b-value-units",
            source,
            f"{largest} s/mm^2 if the table is in {units}.",
            "Check --b-units.",
        )
    if bvals.max() > LARGEST_B:
        raise InputError(
            "b-value-units",
            source,
            f"{largest}, which looks like s/m^2.",
            "If so, divide the b-values by 1e6, or give --b-units s/m2 (b_units in Python).",
        )
    if units is None and _in_small_units(bvals, directions):
        raise InputError(
            "b-value-units",
            source,
            f"{largest}, which looks like ms/um^2.",
            "If so, multiply the b-values by 1000, or give --b-units ms/um2 (b_units in "
            "Python); if these are all baselines, --b-units s/mm2.",
        )


def checked_scheme(
    bvals: Array,
    vectors: Array,
    bval_source: str,
    bvec_source: str,
    b_units: str | None = None,
    vector_length: str | None = None,
) -> Scheme:
    """A Scheme from (volume,) b-values and (volume, 3) vectors, which keep their axes."""
    if len(bvals) > MOST_VOLUMES:
        raise InputError(
            "too-many-volumes",
            bval_source,
            f"has {len(bvals):,} entries, and the limit is {MOST_VOLUMES:,}.",
            "Check that it is the scan's gradient table.",
        )
    problems = Findings()
    with np.errstate(over="ignore"):
        bvals = bvals * B_UNITS[b_units or "s/mm2"]
    lengths = vector_lengths(vectors)
    has_direction = np.isfinite(lengths) & (lengths > 0)
    directions = np.zeros_like(vectors)
    directions[has_direction] = vectors[has_direction] / lengths[has_direction, None]

    sound = np.isfinite(bvals) & (bvals >= 0)
    if len(wrong := np.flatnonzero(~sound)):
        problems.add(
            "bad-b-value",
            bval_source,
            f"b is {bvals[wrong[0]]:g} in {name_volumes(wrong)}.",
            "b-values are finite and not negative: correct the table, or use --exclude.",
        )
    with problems.caught():
        _check_units(np.where(sound, bvals, 0), directions, bval_source, b_units)
    weighted = bvals > BASELINE_B
    if len(wrong := np.flatnonzero(weighted & ~np.isfinite(lengths))):
        problems.add(
            "bad-vector",
            bvec_source,
            f"the vector is NaN or infinite in {name_volumes(wrong)}, where b is "
            f"{bvals[wrong[0]]:g}.",
            "Correct the table, or use --exclude.",
        )
    wrong = np.flatnonzero(weighted & has_direction & (abs(lengths - 1) > LENGTH_TOLERANCE))
    if len(wrong) and vector_length is None:
        problems.add(
            "vector-length",
            bvec_source,
            f"the vector is not of unit length in {name_volumes(wrong)}; the first has length "
            f"{lengths[wrong[0]]:.3g} at b = {bvals[wrong[0]]:g}.",
            "If lengths encode the weighting, --vector-length scale multiplies b by the "
            "squared length. If b is right, give --vector-length normalise (vector_length in "
            "Python).",
        )
    problems.refuse()
    if vector_length == "scale":
        # Where there are baselines to compare it with, its signal says what a zero vector means.
        scaled = weighted & (has_direction | weighted.all())
        with np.errstate(all="ignore"):
            bvals = np.where(scaled, bvals * lengths**2, bvals)
        if bvals.max() > LARGEST_B:
            raise InputError(
                "vector-length",
                bvec_source,
                f"scaling by the squared lengths makes b {bvals.max():g}.",
                "If the b-values are right as written, give --vector-length normalise.",
            )
    return Scheme(bvals, directions)
