"""Each voxel's prior, rebuilt from the store for its standard errors.

The posterior's own spread will not do for those. It includes how far tissue may differ from the
prior's mean, which is no noise; and it leaves out the noise that the neighbours put in that mean.
The constants here are calibrated by docs/scripts/standard_errors.py.
"""

from collections.abc import Mapping

import numpy as np

from dkiscale.base.types import Array
from dkiscale.estimators.bayes.harmonics import TO_HARMONICS, packed_precision, weak_precision
from dkiscale.estimators.bayes.posterior import LEAST_KURTOSIS, MEAN_V_SQUARED
from dkiscale.estimators.bayes.prior import Prior
from dkiscale.estimators.design import UNKNOWNS, design_matrix
from dkiscale.math.scheme import Scheme

# The Rician floor weakens a sample as if this share of sigma^2 were added to its square.
_FLOOR_SHARE = 0.8
# The share of the learnt prior that counts as bringing no noise. The rest widens an interval
# enough to cover the prior's pull on tissue that differs from its mean.
_QUIET = 0.7
# The neighbours' mean is as noisy as that of so many pilots.
_NEIGHBOURS = 4.0
# Neighbours are chosen for being alike, so their mean of V(n) repeats some of a voxel's own noise.
_ALIKE = 1.75
_TYPICAL_SNR = 30.0
# The prior's mean follows the neighbours, so over a wide region only this share of it holds a fit.
_POOLED = 0.06


def _neighbours_noise(prior: Prior, scheme: Scheme) -> Array:
    """The packed covariance of the prior's pull, from pilots of typical tissue at an SNR of 1."""
    decay, matrix = prior.unit * scheme.bvals / scheme.bvals.max(), design_matrix(scheme)
    weights = np.exp(2 * np.minimum(decay * (decay * prior.kurtosis / 6 - 1), 0))
    weak = TO_HARMONICS.T @ weak_precision(prior.unit) @ TO_HARMONICS / _TYPICAL_SNR**2
    pull = TO_HARMONICS.T @ prior.precision() @ prior.regression()[:, :UNKNOWNS]
    covariance = pull @ np.linalg.solve((matrix.T * weights) @ matrix + weak, pull.T) / _NEIGHBOURS
    packed: Array = covariance[np.tril_indices(UNKNOWNS)]
    return packed


def priors(
    voxels: Mapping[str, Array], terms: Array, scheme: Scheme, pooled: bool
) -> tuple[Array, Array, Array, Array]:
    """As `uncertainty.propagate.Priors`."""
    prior = Prior.from_terms(terms, scheme.bvals.max())
    weak, whole = packed_precision(weak_precision(prior.unit)), packed_precision(prior.precision())
    learnt, fluid, shared, noisy = voxels["prior_strengths"].astype(np.float64)
    none = np.zeros_like(learnt)
    if pooled:
        shared, noisy, learnt = none, none, _POOLED * learnt
    alone, borrowed = 1.0 * (learnt == 0), (learnt * voxels["noise_levels"][0] / voxels["s0"]) ** 2
    return (
        np.stack([whole, weak, LEAST_KURTOSIS, MEAN_V_SQUARED, _neighbours_noise(prior, scheme)]),
        np.stack([learnt, alone, fluid, shared, none]),
        np.stack([_QUIET * learnt, alone, none, shared - _ALIKE * noisy, -borrowed]),
        _FLOOR_SHARE * prior.floor * voxels["noise"].astype(np.float64) ** 2,
    )
