"""Each voxel's prior, rebuilt from the store for its standard errors.

The posterior's own spread is too wide for that. It includes how far tissue may differ from the
prior's mean, which is the same in every scan of that tissue, and so is no noise.
"""

from collections.abc import Mapping

import numpy as np

from dkiscale.base.types import Array
from dkiscale.estimators.bayes.harmonics import packed_precision, weak_precision
from dkiscale.estimators.bayes.posterior import LEAST_KURTOSIS, MEAN_V_SQUARED
from dkiscale.estimators.bayes.prior import Prior
from dkiscale.math.scheme import Scheme

# The Rician floor weakens a sample as if this share of sigma^2 were added to its square.
_FLOOR_SHARE = 0.8
# The share of the learnt prior that brings no noise. The rest stands for that of the neighbours.
QUIET = 0.0
POOLED = 1.0


def priors(
    voxels: Mapping[str, Array], terms: Array, scheme: Scheme, pooled: bool
) -> tuple[Array, Array, Array, Array]:
    """As `uncertainty.propagate.Priors`."""
    prior = Prior.spread_in(terms, scheme.bvals.max())
    weak, whole = packed_precision(weak_precision(prior.unit)), packed_precision(prior.precision())
    learnt, fluid, shared, noisy = voxels["prior_strengths"].astype(np.float64)
    if pooled:
        shared, noisy, learnt = 0 * shared, 0 * noisy, POOLED * learnt
    alone = 1.0 * (learnt == 0)
    return (
        np.stack([whole, weak, LEAST_KURTOSIS, MEAN_V_SQUARED]),
        np.stack([learnt, alone, fluid, shared]),
        np.stack([QUIET * learnt, alone, 0 * fluid, np.maximum(shared - noisy, 0)]),
        _FLOOR_SHARE * prior.floor * voxels["noise"].astype(np.float64) ** 2,
    )
