"""The steps of the `bayes` estimator, in order."""

import numpy as np

from dkiscale.base.types import Array
from dkiscale.estimators.bayes.neighbours import HEARD, listen, surroundings
from dkiscale.estimators.bayes.pilot import pilot_fit, plan_for
from dkiscale.estimators.bayes.posterior import Fitter, Voxels
from dkiscale.estimators.bayes.prior import Prior
from dkiscale.estimators.results import new_results
from dkiscale.math.scheme import Scheme

# Along i and j. Pooling the noise reaches two voxels, and comparing results a third.
REACH = 3


def fit_voxels(
    signal: Array,
    scheme: Scheme,
    places: Array,
    prior: Prior,
    own: Array | None = None,
    slices: Array | None = None,
    sigma: Array | None = None,
) -> dict[str, Array]:
    """Fit the `own` among the (volume, voxel) signal at (3, voxel) places; by default all.

    A known `sigma` sets the floor, which denoising leaves as high as it was.
    """
    plan = plan_for(scheme, prior.unit)
    fitter = Fitter(plan, prior, scheme)
    pilot = pilot_fit(signal, plan, prior.floor).with_sigma(prior.sigma)
    around = surroundings(pilot, places, prior.unit)
    noise = np.stack([around.sigma, around.sigma])
    if sigma is not None:
        np.copyto(noise[1], sigma, where=np.isfinite(sigma) & (sigma > 0))
    voxels = Voxels(around.rows, noise, np.zeros((HEARD, signal.shape[1])))
    coefficients = pilot.coefficients
    told = fitter.improve(signal, coefficients, voxels)
    heard = listen(told, pilot.peak, around.table, prior.unit, prior.kurtosis)
    voxels = voxels._replace(heard=heard)

    if own is not None and not own.all():
        signal, coefficients = (np.compress(own, rows, axis=1) for rows in (signal, coefficients))
        voxels = Voxels(*(np.compress(own, rows, axis=1) for rows in voxels))
    results = new_results(signal, slices)
    fitter.finish(signal, coefficients, voxels, results)
    fitted = np.isfinite(results.values[0])
    return {**results.by_name(), "noise": np.where(fitted, voxels.noise[1], np.nan)}
