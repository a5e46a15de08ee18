"""What a scheme must offer before a model can be fitted to it."""

import numpy as np

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.estimators.design import UNKNOWNS, design_matrix
from dkiscale.math.scheme import Scheme
from dkiscale.options.method import Setup

LEAST_SHELLS = 3  # The baselines count as one.
LEAST_DIRECTIONS = 15
_AVERAGED = "For direction-averaged diffusivity and kurtosis, use --estimator mean-signal."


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
            "Give a scan that has them; one shell supports only a diffusion tensor fit, in another "
            "tool.",
        )


def rank_of(matrix: Array) -> int:
    singular = np.linalg.svd(matrix, compute_uv=False)
    return int((singular > 1e-6 * singular[0]).sum())


def check_tensors(scheme: Scheme, source: str) -> None:
    """Refuse a scheme that cannot determine both tensors."""
    _check_shells(scheme, source)
    undirected = np.flatnonzero(~scheme.baselines & ~scheme.directions.any(axis=1))
    if len(undirected):
        remedy = "Leave such volumes out with --exclude. " * bool(scheme.distinct_directions)
        cause = (
            f"volume {undirected[0]} (counting from 0) has b = {scheme.bvals[undirected[0]]:g} but "
            "no direction, as trace images have, and tensors need directions."
        )
        raise InputError("no-direction", source, cause, remedy + _AVERAGED)
    if scheme.distinct_directions < LEAST_DIRECTIONS:
        cause = (
            f"the scan has {scheme.distinct_directions} distinct directions, and the kurtosis "
            f"tensor needs {LEAST_DIRECTIONS}."
        )
        raise InputError("too-few-directions", source, cause, _AVERAGED)
    # Judged with each shell at one b-value, since jitter would hide what is missing.
    means = np.bincount(scheme.shells, scheme.bvals) / np.bincount(scheme.shells)
    nominal = np.where(scheme.baselines, 0.0, means[scheme.shells])
    rank = rank_of(design_matrix(Scheme(nominal, scheme.directions)))
    if rank < UNKNOWNS:
        cause = (
            f"the scheme, {scheme.describe_shells()}, determines only {rank} of the model's "
            f"{UNKNOWNS} unknowns. It needs 15 well-spread directions in all, and 6 on a second "
            "shell."
        )
        raise InputError("underdetermined", source, cause, _AVERAGED)


def check_shells(setup: Setup) -> None:
    _check_shells(setup.scheme, setup.source)


def check_tensor_scheme(setup: Setup) -> None:
    check_tensors(setup.scheme, setup.source)
