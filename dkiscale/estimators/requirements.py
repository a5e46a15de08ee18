"""What a scheme must offer before a model can be fitted to it."""

import numpy as np

from dkiscale.base.types import Array
from dkiscale.estimators.design import LEAST_SHELLS, UNKNOWNS, design_matrix
from dkiscale.math.scheme import Scheme

LEAST_DIRECTIONS = 15
_AVERAGED = "For direction-averaged diffusivity and kurtosis, use --estimator mean-signal."


def shell_problems(scheme: Scheme) -> list[str]:
    """Why this scheme cannot determine any kurtosis; empty if it can."""
    # Rank alone would miss one shell, since jitter in b makes its design full rank.
    if scheme.shell_count >= LEAST_SHELLS:
        return []
    weighted = scheme.shell_count - int(scheme.baselines.any())
    found = ("no weighted shell", "only one shell", "two shells and no baseline")[weighted]
    return [
        f"the scan has {found}: {scheme.describe_shells()}. Kurtosis needs a baseline and two "
        "shells, or three shells. Give a scan that has them; one shell supports only a "
        "diffusion tensor fit, in another tool."
    ]


def rank_of(matrix: Array) -> int:
    singular = np.linalg.svd(matrix, compute_uv=False)
    return int((singular > 1e-6 * singular[0]).sum())


def nominal_rank(scheme: Scheme, unknowns: int = UNKNOWNS) -> int:
    """Judged with each shell at one b-value, since jitter would hide what is missing."""
    means = np.bincount(scheme.shells, scheme.bvals) / np.bincount(scheme.shells)
    nominal = np.where(scheme.baselines, 0.0, means[scheme.shells])
    return rank_of(design_matrix(Scheme(nominal, scheme.directions))[:, :unknowns])


def tensor_problems(scheme: Scheme) -> list[str]:
    """Why this scheme cannot determine both tensors; empty if it can."""
    if problems := shell_problems(scheme):
        return problems
    undirected = np.flatnonzero(~scheme.baselines & ~scheme.directions.any(axis=1))
    if len(undirected):
        remedy = "Leave such volumes out with --exclude. " * bool(scheme.distinct_directions)
        return [
            f"volume {undirected[0]} (counting from 0) has b = {scheme.bvals[undirected[0]]:g} but "
            f"no direction, as trace images have, and tensors need directions. {remedy}{_AVERAGED}"
        ]
    if scheme.distinct_directions < LEAST_DIRECTIONS:
        return [
            f"the scan has {scheme.distinct_directions} distinct directions, and the kurtosis "
            f"tensor needs {LEAST_DIRECTIONS}. {_AVERAGED}"
        ]
    rank = nominal_rank(scheme)
    if rank < UNKNOWNS:
        return [
            f"the scheme, {scheme.describe_shells()}, determines only {rank} of the model's "
            f"{UNKNOWNS} unknowns. It needs 15 well-spread directions in all, and 6 on a "
            f"second shell. {_AVERAGED}"
        ]
    return []
