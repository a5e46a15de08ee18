"""What a scheme must offer before a model can be fitted to it."""

import numpy as np

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.estimators.bayes.harmonics import D2, FROM_HARMONICS, V4
from dkiscale.estimators.design import FIRST_V, LEAST_SHELLS, UNKNOWNS, design_matrix
from dkiscale.math.scheme import Scheme
from dkiscale.math.tensors import quadratic_basis
from dkiscale.options.method import Setup

LEAST_DIRECTIONS = 15
_TENSOR_DIRECTIONS = 6
# The condition number of directions for a tensor. It is 1 for the icosahedron's six, 1.6 for
# the six between two axes, and 2.8 for the three axes with three of those.
_WELL_SPREAD = 2.5
_AVERAGED = "For direction-averaged diffusivity and kurtosis, use --estimator mean-signal."
TENSOR_ALONE = "For the diffusion tensor alone, use --estimator dti."


def _check_shells(scheme: Scheme, source: str) -> None:
    # Rank alone would miss one shell, since jitter in b makes its design full rank.
    if scheme.shell_count < LEAST_SHELLS:
        weighted = scheme.shell_count - int(scheme.baselines.any())
        found = ("no weighted shell", "only one shell", "two shells and no baseline")[weighted]
        raise InputError(
            "too-few-shells" if weighted else "no-weighted-shell",
            source,
            f"the scan has {found}: {scheme.describe_shells()}. Kurtosis needs a baseline and two "
            "shells, or three shells.",
            "Give a scan that has them." + f" {TENSOR_ALONE}" * bool(weighted),
        )


def rank_of(matrix: Array) -> int:
    singular = np.linalg.svd(matrix, compute_uv=False)
    return int((singular > 1e-6 * singular[0]).sum())


def _nominal_design(scheme: Scheme) -> Array:
    """With each shell at one b-value, since jitter would hide what is missing."""
    means = np.bincount(scheme.shells, scheme.bvals) / np.bincount(scheme.shells)
    nominal = np.where(scheme.baselines, 0.0, means[scheme.shells])
    return design_matrix(Scheme(nominal, scheme.directions))


def nominal_rank(scheme: Scheme) -> int:
    return rank_of(_nominal_design(scheme))


def _check_directions(scheme: Scheme, source: str, least: int, purpose: str, remedy: str) -> None:
    undirected = np.flatnonzero(~scheme.baselines & ~scheme.directions.any(axis=1))
    if len(undirected):
        excluding = "Leave such volumes out with --exclude. " * bool(scheme.distinct_directions)
        cause = (
            f"volume {undirected[0]} (counting from 0) has b = {scheme.bvals[undirected[0]]:g} but "
            "no direction, as trace images have, and tensors need directions."
        )
        raise InputError("no-direction", source, cause, excluding + _AVERAGED)
    if scheme.distinct_directions < least:
        cause = (
            f"the scan has {scheme.distinct_directions} distinct directions, and {purpose} "
            f"needs {least}."
        )
        raise InputError("too-few-directions", source, cause, remedy)


def _suits_a_prior(scheme: Scheme) -> bool:
    """Whether the scheme leaves open only V(n)'s finest terms, which a prior can supply."""
    if rank_of((_nominal_design(scheme) @ FROM_HARMONICS)[:, : V4[0]]) < V4[0]:
        return False
    axes = quadratic_basis(scheme.directions[~scheme.baselines])
    return bool(np.linalg.cond(axes @ FROM_HARMONICS[1:FIRST_V, 1 : D2[-1] + 1]) < _WELL_SPREAD)


def check_tensors(scheme: Scheme, source: str) -> None:
    """Refuse a scheme that cannot determine both tensors."""
    _check_shells(scheme, source)
    remedy = "--estimator bayes needs only six. " * _suits_a_prior(scheme) + _AVERAGED
    _check_directions(scheme, source, LEAST_DIRECTIONS, "the kurtosis tensor", remedy)
    if (rank := nominal_rank(scheme)) < UNKNOWNS:
        cause = (
            f"the scheme, {scheme.describe_shells()}, determines only {rank} of the model's "
            f"{UNKNOWNS} unknowns. It needs 15 well-spread directions in all, and 6 on a second "
            "shell."
        )
        raise InputError("underdetermined", source, cause, remedy)


def check_shells(setup: Setup) -> None:
    _check_shells(setup.scheme, setup.source)


def check_tensor_scheme(setup: Setup) -> None:
    check_tensors(setup.scheme, setup.source)


def check_short_scheme(setup: Setup) -> dict[str, int]:
    """For a fit with a prior. Says how many of W's 15 terms are measured, unless all are."""
    scheme, source = setup.scheme, setup.source
    _check_shells(scheme, source)
    _check_directions(scheme, source, _TENSOR_DIRECTIONS, "a tensor", _AVERAGED)
    if (rank := nominal_rank(scheme)) == UNKNOWNS:
        return {}
    if not _suits_a_prior(scheme):
        cause = (
            f"the scheme, {scheme.describe_shells()}, determines only {rank} of the model's "
            f"{UNKNOWNS} unknowns. It needs 6 well-spread directions on each of two shells."
        )
        raise InputError("underdetermined", source, cause, _AVERAGED)
    return {"kurtosis_terms": rank - FIRST_V}


def check_diffusion_scheme(setup: Setup) -> None:
    """Refuse a scheme that cannot determine the diffusion tensor."""
    scheme, source = setup.scheme, setup.source
    if scheme.shell_count < 2:
        weighted = not scheme.baselines.any()
        cause = (
            f"the scan has {'no baseline' if weighted else 'no weighted shell'}: "
            f"{scheme.describe_shells()}. A tensor needs a baseline and a shell, or two shells."
        )
        code = "too-few-shells" if weighted else "no-weighted-shell"
        raise InputError(code, source, cause, "Give a scan that has them.")
    remedy = "Give a scan that has 6 well-spread directions."
    _check_directions(scheme, source, _TENSOR_DIRECTIONS, "a tensor", remedy)
    if (rank := rank_of(_nominal_design(scheme)[:, :FIRST_V])) < FIRST_V:
        cause = f"the directions determine only {rank - 1} of the diffusion tensor's 6 components."
        raise InputError("underdetermined", source, cause, remedy)
