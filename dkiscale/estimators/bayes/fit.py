"""The steps of the `bayes` estimator, in order."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dkiscale.base.flags import FitFlag
from dkiscale.base.types import Array
from dkiscale.estimators.bayes.neighbours import HEARD, listen, surroundings
from dkiscale.estimators.bayes.pilot import pilot_fit, plan_for
from dkiscale.estimators.bayes.posterior import Fitter, Voxels
from dkiscale.estimators.bayes.prior import Prior, learn_prior
from dkiscale.estimators.results import new_results
from dkiscale.math.scheme import Scheme
from dkiscale.options.method import Setup, margins

# Along i and j. Pooling the noise reaches two voxels, and comparing results a third.
_REACH = 3


def reach(setup: Setup) -> list[Callable[[range], range]]:
    return margins(setup, (_REACH, _REACH, 0))


def learn(sample: tuple[Array, Array, Array], setup: Setup) -> dict[str, Any]:
    signal, places, chosen = sample
    floor = {"on": True, "off": False}.get(setup.options["noise_floor"])
    prior = learn_prior(signal, places, chosen, setup.scheme, floor)
    return {"whole": prior, "prior": prior.terms(setup.scheme.bvals.max())}


def fit(
    signal: Array,
    scheme: Scheme,
    *,
    places: Array,
    learnt: dict[str, Any],
    slices: Array | None = None,
    sigma: Array | None = None,
    fit_flags: Array | None = None,
    **_: Any,
) -> dict[str, Array]:
    """Fit the (volume, voxel) signal at (3, voxel) places.

    A known `sigma` sets the floor, which denoising leaves as high as it was.
    """
    prior: Prior = learnt["whole"]
    plan = plan_for(scheme, prior.unit)
    fitter = Fitter(plan, prior, scheme)
    pilot = pilot_fit(signal, plan, prior.floor).with_sigma(prior.sigma)
    if fit_flags is not None:  # With no peak, background is nobody's neighbour.
        pilot.peak[fit_flags & np.uint16(FitFlag.BACKGROUND) > 0] = np.nan
    around = surroundings(pilot, places, prior.unit, plan.spare)
    noise = np.stack([around.sigma, around.sigma])
    if sigma is not None:
        np.copyto(noise[1], sigma, where=np.isfinite(sigma) & (sigma > 0))
    voxels = Voxels(around.rows, noise, np.zeros((HEARD, signal.shape[1])))
    told = fitter.improve(signal, pilot.coefficients, voxels)
    heard = listen(told, pilot.peak, around.table, prior.unit, prior.kurtosis)
    results = new_results(signal, slices)
    strengths = fitter.finish(signal, pilot.coefficients, voxels._replace(heard=heard), results)
    fitted = np.isfinite(results.values[0])
    return {
        **results.by_name(),
        "noise": np.where(fitted, noise[1], np.nan),
        "prior_strengths": strengths,
    }
