"""How well a table of gradients determines the tensors."""

import numpy as np

from dkiscale.base.errors import Findings, InputError
from dkiscale.dataset.gradients import presumed
from dkiscale.estimators.design import design_matrix
from dkiscale.estimators.requirements import check_tensors
from dkiscale.math.scheme import Scheme

# Published kurtosis protocols lie between 60 and 200.
POOR_CONDITION = 400.0


def condition_number(scheme: Scheme) -> float | None:
    """Of the tensor fit's design; None if that has no solution.

    b is counted in units of its root mean square, so that the number depends neither on the
    tissue nor on a lone high b-value.
    """
    try:
        check_tensors(scheme, "")
    except InputError:
        return None
    scale = scheme.bvals.max() / np.sqrt(np.mean(scheme.bvals[~scheme.baselines] ** 2))
    return float(np.linalg.cond(design_matrix(scheme) * scale ** np.repeat([0, 1, 2], [1, 6, 15])))


def warn_if_poorly_conditioned(scheme: Scheme, source: str, findings: Findings) -> None:
    condition = condition_number(presumed(scheme))
    if condition is not None and condition > POOR_CONDITION:
        findings.warn(
            "poorly-conditioned",
            source,
            f"the scheme is poorly conditioned (condition number {condition:.0f}; usual "
            "protocols are under 200), so the maps will be noisy.",
            "Its shells are close together or far from b = 0, or its directions are bunched. "
            "Check that no series is missing.",
        )
