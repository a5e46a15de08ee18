"""From t values and the draws' largest statistics to p values."""

from collections.abc import Iterable

import numpy as np
from scipy import special

from dkiscale.analysis.stats.core.draws import Draws, batches_of
from dkiscale.analysis.stats.core.kernels import BATCH
from dkiscale.analysis.stats.core.linear import Design
from dkiscale.analysis.stats.core.observed import MOST_SKEW, Observed, observe
from dkiscale.analysis.stats.core.tfce import Lattice
from dkiscale.base.types import Array
from dkiscale.options.option import Options
from dkiscale.options.stats import STATS, WILD

# Draws are in float32, and one that repeats the study itself must count as reaching it.
_TIE = 1 - 1e-5
# Beyond this skewness times sqrt(df), a larger t would be lowered below a smaller one.
_MOST_TILT = 2.5

Values = dict[str, Array]


def effect_skewness(observed: Observed, design: Design) -> float:
    """How skewed the effect's own error is, in a typical voxel. Its sign is not kept.

    Between participants it is the larger of two estimates. If all are skewed alike, it is the
    residuals' skewness, times a factor that is 0 if the two sides of the contrast are equally
    uncertain, and 1 / sqrt(n) if all the uncertainty comes from n participants of one. That misses
    a small group that alone is skewed. The participants' own cubes show it, but cancel between
    voxels that are skewed in opposite directions.

    A participant who is on both sides gives a change between visits, whose skewness the scans'
    residuals do not show. That is taken from the changes' cubes.
    """
    voxels, scans = observed.tested.sum(), len(design.basis)
    by_chance = 6 / scans
    skew = np.sqrt(max(observed.squared_skew / voxels - by_chance, 0))
    weights = design.complete.weights
    net, gross = (design.by_participant(w)[0, :, 0] for w in (weights, abs(weights)))
    on_both = abs(net) < gross / 2
    alike = skew * abs(np.where(on_both, 0, np.sign(net)) @ (observed.shares / voxels) ** 1.5)
    # A small sample shows too little of its skewness: for gamma noise of shape 4, about this share.
    shown = (df := design.complete.df[0]) / (df + 8)
    cubes, most = observed.cubes / voxels / shown, MOST_SKEW / np.sqrt(df)
    # Only products of different participants count, so that chance or one outlier adds little.
    apart = cubes[~on_both]
    own = np.sqrt(max(apart.sum() ** 2 - apart @ apart, 0))
    return float(max(alike, min(own, most)) + min(abs(cubes[on_both].sum()), most))


def allow_for_skew(t: Array, df: Array, skewness: float) -> Array:
    """The t that is as rare with symmetric noise, which the draws have, as this is with skewed.

    To first order, skewness g multiplies the two tails of a self-normalised sum x by
    exp(+-g x^3 / 3), and so their total by the cosh. Student's tail falls as
    (1 + t^2 / df)^(-df / 2).
    """
    ratio = t * t / df
    tilt = np.minimum(skewness * np.sqrt(df), _MOST_TILT) * df * (ratio / (1 + ratio)) ** 1.5 / 3
    log_cosh = np.logaddexp(tilt, -tilt) - np.log(2)
    lowered = np.maximum(np.log1p(ratio) - 2 * log_cosh / df, 0)
    return np.sign(t) * np.sqrt(df * np.expm1(lowered))


def false_discovery_rate(p: Array) -> Array:
    """Benjamini and Hochberg's adjusted p values. scipy.stats has them, but is slow to import."""
    order = np.argsort(p)[::-1]
    adjusted = np.empty_like(p)
    adjusted[order] = np.minimum.accumulate(p[order] * len(p) / np.arange(len(p), 0, -1))
    return adjusted


def conclude(observed: Observed, draws: Draws, largest: Iterable[Array], count: int) -> Values:
    """Each voxel's results, given the largest statistics of at least `count` draws."""
    tested = observed.tested
    t, df = observed.t[tested], observed.df[tested]
    skewness = effect_skewness(observed, draws.design) if draws.method == WILD else 0
    statistic = draws.statistic(allow_for_skew(t, df, skewness))
    null = np.sort(np.concatenate(list(largest))[:count])
    p, p_fdr, p_fwe = np.ones((3, len(tested)))
    p[tested] = 2 * special.stdtr(df, -abs(t))
    p_fdr[tested] = false_discovery_rate(p[tested])
    p_fwe[tested] = (1 + count - np.searchsorted(null, _TIE * statistic)) / (1 + count)
    fitted = {"effect": observed.effect, "se": observed.se, "t": observed.t, "df": observed.df}
    return {**fitted, "p": p, "p_fdr": p_fdr, "p_fwe": p_fwe}


def lattice_of(mask: Array, tested: Array) -> Lattice:
    """`tested` has a value for each of the mask's voxels."""
    image = np.zeros(mask.shape, bool)
    image.T[mask.T] = tested
    return Lattice.of(image)


def infer(
    values: Array, design: Design, options: Options, mask: Array | None = None
) -> Values | None:
    """The whole test, on (region, scan) values in memory; None if no region can be tested.

    With a `mask`, they are its voxels.
    """
    observed, tile = observe(values, design, options.method)
    if not observed.tested.any():
        return None
    lattice = None if mask is None else lattice_of(mask, observed.tested)
    draws = Draws(design, options.method, options.seed, lambda: [tile], len(tile.pattern), lattice)
    largest = map(draws.largest, batches_of(options.draws, 4))
    return conclude(observed, draws, largest, options.draws)


def compile_kernels() -> None:
    """Run a tiny test, for `dkiscale compile`."""
    scans = np.arange(8)
    design = Design.of(np.eye(2)[scans % 2], np.array([1, -1]), scans)
    infer(np.sin(scans)[None], design, Options(STATS, {"draws": BATCH}), np.ones((1, 1, 1), bool))
