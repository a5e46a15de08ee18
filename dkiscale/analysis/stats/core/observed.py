"""Fitting the model at each voxel, and keeping what the draws will need."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dkiscale.analysis.stats.core.linear import Design, Sandwich, by_pattern
from dkiscale.base.blas import one_thread
from dkiscale.base.types import Array
from dkiscale.options.stats import LEAST_COVERAGE, LEAST_DF, WILD

# The most float64 values in one array of the work.
TILE_VALUES = 2**20
# A standard error below this share of the values is rounding error: the voxel is constant.
_CONSTANT = 1e-9
# Residuals more skewed than an exponential's come from an outlier, which only lowers t.
MOST_SKEW = 2.0


class Observed(NamedTuple):
    """A value for each voxel, which is NaN if it was not tested; then three sums over voxels."""

    effect: Array
    se: Array
    df: Array
    squared_skew: float  # of the residuals
    shares: Array  # each participant's part in the effect's variance
    cubes: Array  # and in its skewness

    @property
    def tested(self) -> Array:
        return np.isfinite(self.effect)

    @property
    def t(self) -> Array:
        return self.effect / self.se


def joined(parts: Sequence[Observed]) -> Observed:
    effect, se, df, skew, shares, cubes = zip(*parts, strict=True)
    voxelwise = np.concatenate(effect), np.concatenate(se), np.concatenate(df)
    return Observed(*voxelwise, sum(skew), np.sum(shares, axis=0), np.sum(cubes, axis=0))


class Tile(NamedTuple):
    """Tested voxels, as `kernels.drawn_t` needs them. Each is scaled to a variance of 1.

    A draw's `sums` and `crossed` are its signed sums of `residuals` and `crossing`, times each
    column of the design.
    """

    residuals: Array  # (voxel, scan): of the model without the effect
    crossing: Array  # (voxel, scan)
    pattern: Array  # (voxel,)
    inverse: Array  # (pattern, column, column)
    meat: Array  # (pattern, column, column)


class _Fit(NamedTuple):
    """Arrays are (pattern, voxel), (pattern, scan or participant, voxel), or as in `Tile`."""

    variance: Array
    terms: Array  # whose squares sum to the variance
    df: Array
    residuals: Array
    crossing: Array
    inverse: Array
    meat: Array


def _unit_scale(terms: Array) -> Array:
    return 1 / np.sqrt(np.maximum((terms**2).sum(axis=1, keepdims=True), 1e-300))


def _robust(model: Sandwich, values: Array, residuals: Array) -> _Fit:
    design = model.design
    terms = design.by_participant(model.robust * residuals)
    null = model.null.corrected(model.null.residuals(values))
    sums = design.by_participant(model.robust * null)
    scale = _unit_scale(sums)
    crossing = model.robust * (sums * scale)[:, design.participant]
    variance = (terms**2).sum(axis=1)
    return _Fit(variance, terms, model.df, null * scale, crossing, model.inverse, model.meat)


def _ordinary(model: Sandwich, values: Array, residuals: Array) -> _Fit:
    """For voxels that every scan has, each of another participant."""
    scans, columns = model.design.basis.shape
    df, null, same = scans - columns, model.null.residuals(values), np.eye(columns)[None]
    terms, null = residuals / df**0.5, null * _unit_scale(null)
    variance = (terms**2).sum(axis=1)
    return _Fit(variance, terms, np.array([df]), null, 0 * null, same * df**0.5, -same / df)


def enough_scans(count: Array, scans: int, method: str) -> Array:
    """Scans can be permuted only among those that a voxel has, so then it needs them all."""
    return count >= (LEAST_COVERAGE * scans - 1e-9 if method == WILD else scans)


def _models(present: Array, design: Design, method: str) -> Iterator[tuple[Array, Sandwich]]:
    count = present.sum(axis=1)
    complete = count == present.shape[1]
    yield np.flatnonzero(complete)[None], design.complete
    partial = np.flatnonzero(enough_scans(count, present.shape[1], method) & ~complete)
    most = max(1, TILE_VALUES // design.basis.size)
    for voxels, scans in by_pattern(present[partial], most) if len(partial) else ():
        yield partial[voxels], Sandwich(design, scans)


def tile_voxels(design: Design) -> int:
    """It depends on the design alone, so that no limit on resources changes a rounding."""
    scans, columns = design.basis.shape
    return max(1, TILE_VALUES // (scans + columns**2))


@one_thread()
def observe(values: Array, design: Design, method: str) -> tuple[Observed, Tile]:
    """Test (voxel, scan) values, each voxel on the scans in which it is finite."""
    present = np.isfinite(values)
    effect, se, df = np.full((3, len(values)), np.nan)
    residuals, crossing = np.empty((2, *values.shape), np.float32)
    pattern, patterns, inverses, meats = np.empty(len(values), np.int64), 0, [], []
    skew, (shares, cubes) = 0.0, np.zeros((2, len(design.starts)))
    # With few degrees of freedom, a voxel's wild t values would drown the others'.
    full_df = design.complete.df[0]
    least_df = max(full_df / 2, min(full_df, LEAST_DF) - 1e-6)
    for voxels, model in _models(present, design, method):
        y = np.where(present[voxels], values[voxels], 0).astype(float).mT
        left = model.residuals(y)
        fit = (_robust if method == WILD else _ordinary)(model, y, left)
        varies = fit.variance > _CONSTANT**2 * (y * y).sum(axis=1)
        good = varies & (fit.df > least_df)[:, None]
        kept = voxels[good]
        effect[kept] = design.unit * (model.weights.mT @ y)[:, 0][good]
        se[kept] = design.unit * np.sqrt(fit.variance[good])
        df[kept] = np.broadcast_to(fit.df[:, None], good.shape)[good]
        residuals[kept], crossing[kept] = fit.residuals.mT[good], fit.crossing.mT[good]
        pattern[kept] = patterns + np.nonzero(good)[0]
        patterns += len(voxels)
        inverses.append(fit.inverse)
        meats.append(fit.meat)

        squares = left * left
        second, third = squares.sum(axis=1)[good], (squares * left).sum(axis=1)[good]
        skew += np.minimum(values.shape[1] * third**2 / second**3, MOST_SKEW**2).sum()
        terms = fit.terms.mT[good] / np.sqrt(fit.variance[good, None])
        shares += np.einsum("vp,vp->p", terms, terms)
        cubes += np.einsum("vp,vp,vp->p", terms, terms, terms)
    observed = Observed(effect, se, df, skew, shares, cubes)
    inverse, meat = (np.concatenate(parts).astype(np.float32) for parts in (inverses, meats))
    tested = observed.tested
    return observed, Tile(residuals[tested], crossing[tested], pattern[tested], inverse, meat)
