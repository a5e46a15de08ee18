"""Learning from a sample of the scan how large its anisotropic terms are."""

from typing import NamedTuple

import numpy as np

from dkiscale.base.jit import kernel
from dkiscale.base.types import Array
from dkiscale.estimators.bayes.harmonics import (
    D0,
    D2,
    D_PROBES,
    FROM_HARMONICS,
    PAIRS,
    SQUARE,
    TO_HARMONICS,
    V2,
    V4,
    V_PROBES,
    weak_precision,
)
from dkiscale.estimators.bayes.neighbours import ANISOTROPY, OWN_D2, surroundings
from dkiscale.estimators.bayes.pilot import pilot_fit, plan_for
from dkiscale.estimators.design import UNKNOWNS, design_matrix
from dkiscale.math.cholesky import back_substitute, factorise, inverse_form, new_system
from dkiscale.math.lanes import LANES, store
from dkiscale.math.scheme import Scheme
from dkiscale.math.tiles import new_tile, read_tile, write_tile

LEAST_VOXELS = 100
_STEPS = 10
_LEAST_SPARE = 3
# The prior's variances over those learnt. Without them, white matter's FA comes out low.
_D_WIDENING, _V_WIDENING = 3.0, 1.7
# No tissue that fills most of a scan diffuses faster than this, in mm^2/s; a water phantom does.
_FASTEST_TISSUE = 1e-3
# Until it is measured, the typical diffusivity times b_max is that of most protocols.
_USUAL_UNIT = 2.0
_HIGH_SHARE = 0.6
# In magnitude images that were interpolated, up to 4% of the dimmest samples are negative.
_DIMMEST, _MOST_NEGATIVE = 0.02, 0.08

# Each row is one order of a degree. All rows of a block share a regression and a covariance.
_BLOCKS = np.column_stack([D2, V2]), V4[:, None]
_LOWER = np.tril_indices(UNKNOWNS)
# The posterior covariances that the blocks need follow from the variances of these pairs' sums.
_PAIRED = np.array([*((n, n) for n in (*D2, *V2, *V4)), *_BLOCKS[0]])
_SUMS = np.eye(UNKNOWNS)[_PAIRED].max(axis=1)
# What a voxel's prior mean follows from: its neighbours' coefficients, and its own D squared.
FEATURES = UNKNOWNS + len(PAIRS)


class Prior(NamedTuple):
    """In harmonics, with b_max scaled to 1."""

    unit: float  # the typical diffusivity
    floor: bool  # whether the signal is a magnitude
    sigma: float  # for a scheme too short to show each voxel's noise, the scan's; otherwise NaN
    voxels: int = 0  # that it was learnt from; with 0 it is the weak prior
    anisotropy: float = 1.0  # the mean square, of D over MD
    kurtosis: float = 0.0  # the typical MK
    # For each block, in units of `unit`: how its mean follows the regressors, and its covariance.
    slopes: tuple[Array, ...] = ()
    covariances: tuple[Array, ...] = ()

    def regression(self) -> Array:
        """(22, FEATURES): its product with a voxel's features is the prior's mean."""
        matrix = np.zeros((UNKNOWNS, FEATURES))
        for block, slopes in zip(_BLOCKS, self.slopes, strict=False):
            matrix[block.T] = np.tensordot(slopes, _regressors(block, self.unit), 1)
        return matrix * _units(self.unit)

    def precision(self) -> Array:
        matrix, units = weak_precision(self.unit), _units(self.unit)
        for block, covariance in zip(_BLOCKS, self.covariances, strict=False):
            scale = units[block[0]]
            matrix[block[:, :, None], block[:, None]] = np.linalg.inv(covariance * scale * scale.T)
        return matrix

    @classmethod
    def from_terms(cls, terms: Array, b_max: float) -> "Prior":
        """The reverse of `terms`, which leaves out `sigma`."""
        voxels, floor, diffusivity, anisotropy, kurtosis, *slopes, d2, both, v2, v4 = terms
        prior = cls(diffusivity * b_max, bool(floor), np.nan, int(voxels), anisotropy, kurtosis)
        learnt = prior._replace(
            slopes=(np.reshape(slopes[:6], (2, 3)), np.reshape(slopes[6:], (1, 2))),
            covariances=(np.array([[d2, both], [both, v2]]), np.array([[v4]])),
        )
        return learnt if voxels else prior

    def terms(self, b_max: float) -> list[float]:
        """As the store keeps it: see PRIOR_TERMS."""
        learnt = [*self.slopes, *(c[np.triu_indices(len(c))] for c in self.covariances)]
        numbers = np.concatenate([part.ravel() for part in learnt]) if learnt else [np.nan] * 12
        return [
            self.voxels,
            self.floor,
            self.unit / b_max,
            self.anisotropy,
            self.kurtosis,
            *numbers,
        ]


def _units(unit: float) -> Array:
    return np.where(np.arange(UNKNOWNS) <= D2[-1], unit, unit**2)[:, None]


def _regressors(block: Array, unit: float) -> Array:
    """(regressor, order, FEATURES): the square of D's anisotropy, and the neighbours' block."""
    square = np.hstack([np.zeros((UNKNOWNS, UNKNOWNS)), SQUARE]) / unit**2
    neighbours = np.hstack([TO_HARMONICS, np.zeros_like(SQUARE)]) / _units(unit)
    return np.concatenate([square[block.T[-1:]], neighbours[block.T]])


def high_volumes(scheme: Scheme) -> Array:
    return np.flatnonzero(scheme.bvals >= _HIGH_SHARE * scheme.bvals.max())


def shows_floor(signal: Array, scheme: Scheme) -> bool:
    """Whether the dimmest voxels' high shells stay above zero, as magnitudes must."""
    high = signal[high_volumes(scheme)]
    high = high[:, np.isfinite(high).all(axis=0)]
    dimmest = np.argsort(high.mean(axis=0), kind="stable")[: 1 + int(_DIMMEST * high.shape[1])]
    return not high.size or bool(np.mean(high[:, dimmest] < 0) <= _MOST_NEGATIVE)


def _typical_diffusivity(signal: Array, scheme: Scheme) -> float:
    pilot = pilot_fit(signal, plan_for(scheme, _USUAL_UNIT), True)
    found = (TO_HARMONICS[D0] @ pilot.coefficients)[pilot.tissue]
    typical = max(float(np.median(found)), 0.05) if len(found) else _USUAL_UNIT
    return min(typical, _FASTEST_TISSUE * float(scheme.bvals.max()))


def _common_sigma(signal: Array, scheme: Scheme, unit: float) -> float:
    """Where a full fit leaves no residuals, use an isotropic V(n) in isotropic tissue."""
    if plan_for(scheme, unit).spare >= _LEAST_SPARE:
        return np.nan
    pilot = pilot_fit(signal, plan_for(scheme, unit, isotropic=True), False)
    z = TO_HARMONICS @ pilot.coefficients
    solid = pilot.tissue & (z[D0] > 0.5 * unit) & (z[D0] < 2 * unit)
    solid = solid if solid.any() else pilot.tissue
    order = np.argsort(((z[D2] / z[D0]) ** 2).sum(axis=0)[solid], kind="stable")
    sigmas = pilot.sigma[solid][order[: 1 + len(order) // 3]]
    # With five samples to spare, the median estimate is 7% low.
    return 1.07 * float(np.median(sigmas)) if len(sigmas) else np.nan


def _typical_kurtosis(coefficients: Array) -> float:
    d, v = D_PROBES @ coefficients, V_PROBES @ coefficients
    along = np.maximum(v, 0) / np.maximum(d, 0.05 * abs(d.mean(axis=0))) ** 2
    return float(np.clip(np.median(along.mean(axis=0)), 0, 3))


def _equations(signal: Array, coefficients: Array, sigma: Array, scheme: Scheme) -> Array:
    """Robust normal equations in harmonics. Signal and sigma are shares of a voxel's peak."""
    matrix = design_matrix(scheme)
    usable = np.isfinite(signal) & (signal > 0)
    logs, predicted = np.log(np.where(usable, signal, 1.0)), matrix @ coefficients
    weights = usable * np.exp(2 * np.minimum(predicted, 0)) / sigma**2
    weights *= np.maximum(np.exp(-weights * (logs - predicted) ** 2 / 18), 1e-6)
    columns = (matrix @ FROM_HARMONICS).T
    products = columns[_LOWER[0]] * columns[_LOWER[1]]
    return np.vstack([products @ weights, columns @ (weights * logs)])


@kernel
def _solve_tiles(systems: Array, tiles: tuple[Array, Array, Array], out: Array) -> None:
    system, vector, found = tiles
    for start in range(0, systems.shape[1], LANES):
        read_tile(systems, start, system)
        factorise(system, UNKNOWNS)
        back_substitute(system, UNKNOWNS, found)
        for index in range(len(_SUMS)):
            for row in range(UNKNOWNS):
                store(vector, row, _SUMS[index, row])
            store(found, UNKNOWNS + index, inverse_form(system, UNKNOWNS, vector))
        write_tile(found, start, out)


def _expect(equations: Array, precision: Array, means: Array) -> tuple[Array, Array]:
    """The (22, voxel) posterior means, and the sum of the posterior covariances."""
    systems = equations.copy()
    systems[:-UNKNOWNS] += precision[_LOWER][:, None]
    systems[-UNKNOWNS:] += precision @ means
    out = np.empty((UNKNOWNS + len(_SUMS), equations.shape[1]))
    _solve_tiles(systems, (new_system(UNKNOWNS), new_tile(UNKNOWNS), new_tile(len(out))), out)
    sound = np.isfinite(out).all(axis=0)
    spread, (first, second) = np.zeros((UNKNOWNS, UNKNOWNS)), _PAIRED.T
    spread[first, second] = out[UNKNOWNS:, sound].sum(axis=1)
    spread[D2, V2] = spread[V2, D2] = (spread[D2, V2] - spread[D2, D2] - spread[V2, V2]) / 2
    return np.where(sound, out[:UNKNOWNS], means), spread


def _maximise(prior: Prior, z: Array, spread: Array, features: Array) -> Prior:
    """The prior that best explains (22, voxel) harmonics of that spread."""
    units, slopes, covariances = _units(prior.unit), [], []
    z, spread = z / units, spread / (units * units.T)
    for block in _BLOCKS:
        given = (_regressors(block, prior.unit) @ features).reshape(block.shape[1] + 1, -1)
        wanted = z[block.T].reshape(block.shape[1], -1)
        ridge = 1e-4 * np.eye(len(given))
        slopes.append(np.linalg.solve(given @ given.T + ridge, given @ wanted.T).T)
        errors = wanted - slopes[-1] @ given
        unseen = spread[block[:, :, None], block[:, None]].sum(axis=0)
        scatter = errors @ errors.T + unseen + 1e-2 * np.eye(len(errors))
        covariances.append(scatter / (errors.shape[1] + 1))
    return prior._replace(slopes=tuple(slopes), covariances=tuple(covariances))


def _regress(prior: Prior, equations: Array, z: Array, features: Array) -> Prior:
    """Expectation-maximisation, for a regression that is seen through known noise."""
    prior = _maximise(prior, z, np.zeros((UNKNOWNS, UNKNOWNS)), features)
    # The pilots' scatter is partly noise.
    prior = prior._replace(covariances=tuple(c / 2 for c in prior.covariances))
    for _ in range(_STEPS):
        z, spread = _expect(equations, prior.precision(), prior.regression() @ features)
        prior = _maximise(prior, z, spread, features)
    widths, (second, fourth) = np.sqrt([_D_WIDENING, _V_WIDENING]), prior.covariances
    return prior._replace(covariances=(second * np.outer(widths, widths), fourth * _V_WIDENING))


def learn_prior(
    signal: Array, places: Array, chosen: Array, scheme: Scheme, floor: bool | None = None
) -> Prior:
    """From a (volume, voxel) sample that holds the `chosen` voxels and their neighbours.

    Unless `floor` says whether the signal has a noise floor, the sample does.
    """
    unit = _typical_diffusivity(np.ascontiguousarray(signal[:, chosen]), scheme)
    floor = shows_floor(signal, scheme) if floor is None else floor
    sigma = _common_sigma(signal, scheme, unit)
    plan = plan_for(scheme, unit)
    pilot = pilot_fit(signal, plan, floor).with_sigma(sigma)
    around = surroundings(pilot, places, unit, plan.spare)
    chosen = chosen & pilot.tissue & np.isfinite(around.rows).all(axis=0)
    if chosen.sum() < LEAST_VOXELS:
        return Prior(unit, floor, sigma)

    x, peak, rows = pilot.coefficients[:, chosen], pilot.peak[chosen], around.rows[:, chosen]
    equations = _equations(signal[:, chosen] / peak, x, around.sigma[chosen] / peak, scheme)
    features = np.vstack([rows[:UNKNOWNS], rows[OWN_D2 + PAIRS].prod(axis=1)])
    typical = max(float(rows[ANISOTROPY].mean()), 1e-4), _typical_kurtosis(x)
    prior = Prior(unit, floor, sigma, int(chosen.sum()), *typical)
    return _regress(prior, equations, TO_HARMONICS @ x, features)
