"""Steps and drift in the scanner's gain: the fewest that explain the volumes' levels."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dkiscale.base.types import Array
from dkiscale.checks.gain.levels import (
    LEAST_VOXELS,
    Group,
    anchors,
    baseline_group,
    solid_voxels,
    weighted_groups,
)
from dkiscale.math.scheme import Scheme

# What each term must add to twice the log likelihood: the square of so many standard errors. Of
# two terms that explain the same, the cheaper is taken.
_FILE, _ODD, _STEP, _DRIFT, _CURVE, _OUTER_STEP, _MID_SHELL = 6, 11, 13, 14, 14, 18, 26
# Motion can mimic drift, so more is asked of one that no baselines span.
_UNSPANNED_DRIFT, _SPANNED = 40, 0.25
# A group's scatter is taken from its residuals, and this many more of the least expected.
_PRIOR_VOLUMES = 8
# As logarithms: less than the first is left alone; a baseline is odd beyond the second.
_LEAST_CHANGE, ODD_CHANGE = 0.01, 0.025
_CLEARLY, _MOST_ERROR, _ODD_ERRORS = 9, 0.01, 3.5
_MOST_OFFERED, _MOST_TERMS, _LOOK_AHEAD = 200, 24, 2


class Term(NamedTuple):
    kind: str  # "step", "drift", "curve" or "odd"
    volume: int
    price: float


class Gain(NamedTuple):
    factors: Array  # (volume,), with a mean of 1 over the baselines
    steps: dict[int, float]  # by a series' first volume, its gain over that of the volume before
    drift: float  # from the first volume to the last, or the curve's range, as a share
    odd: dict[int, float]  # baselines that stand alone, with their level over the others'
    unclear: dict[int, int]  # by a baseline that may be spoilt, the step that rests on it alone


def no_gain(count: int) -> Gain:
    return Gain(np.ones(count), {}, 0.0, {}, {})


def _course(term: Term, count: int) -> Array:
    """How a term varies over the scan, with a range of one."""
    time = np.linspace(-0.5, 0.5, count)
    if term.kind in ("drift", "curve"):
        return time if term.kind == "drift" else 4 * time**2
    volumes = np.arange(count)
    return 1.0 * (volumes >= term.volume if term.kind == "step" else volumes == term.volume)


def _thinned(volumes: Array) -> list[int]:
    return list(volumes[:: 1 + len(volumes) // _MOST_OFFERED].tolist())


def _offered(scheme: Scheme, series: Array, baselines: Array) -> Iterator[Term]:
    count, weighted = len(series), np.flatnonzero(~scheme.baselines)
    spanned = len(baselines) > 1 and np.ptp(baselines) >= _SPANNED * count
    if len(weighted):
        yield Term("drift", 0, _DRIFT if spanned else _UNSPANNED_DRIFT)
    if spanned and len(np.unique(np.searchsorted(weighted, baselines))) > 2:
        yield Term("curve", 0, _CURVE)
    files = (np.flatnonzero(np.diff(series)) + 1).tolist()
    yield from (Term("step", volume, _FILE) for volume in files)
    if len(baselines) < 2:
        return
    yield from (Term("odd", volume, _ODD) for volume in _thinned(baselines))
    if not len(weighted) or baselines[-1] < weighted[0]:
        return
    for volume in _thinned(baselines[1:]):  # A series starts with a baseline, as a rule.
        if volume not in files:
            yield Term(
                "step", volume, _STEP if weighted[0] < volume < weighted[-1] else _OUTER_STEP
            )
    for volume in _thinned(weighted[(weighted > baselines[0]) & (weighted < baselines[-1])]):
        if volume not in files:
            yield Term("step", volume, _MID_SHELL)


class _Fit(NamedTuple):
    cost: float
    chosen: tuple[int, ...]
    sizes: Array
    errors: Array
    weights: Array  # (row,)


class _Search:
    """Least squares in which each group has its own scatter, and each term its price."""

    def __init__(self, groups: Sequence[Group], terms: list[Term], count: int) -> None:
        self.terms, self.prices = terms, np.array([term.price for term in terms])
        self.courses = np.column_stack([_course(term, count) for term in terms])
        self.columns = np.vstack([g.unexplained(self.courses[g.volumes]) for g in groups])
        self.levels = np.concatenate([g.unexplained(g.levels) for g in groups])
        self.labels = np.repeat(np.arange(len(groups)), [len(g.volumes) for g in groups])
        self.prior = _PRIOR_VOLUMES * np.array([g.scatter for g in groups]) ** 2
        self.counts = _PRIOR_VOLUMES + np.array([g.spare for g in groups])
        self._known: dict[tuple[int, ...], _Fit] = {}

    def fit(self, chosen: Sequence[int]) -> _Fit:
        key = tuple(sorted(chosen))
        if key not in self._known:
            self._known[key] = self._solve(key)
        return self._known[key]

    def _solve(self, chosen: tuple[int, ...]) -> _Fit:
        columns, squares = self.columns[:, chosen], self.prior
        for _ in range(4):
            weights = (self.counts / squares)[self.labels]
            inverse = np.linalg.inv((columns.T * weights) @ columns + 1e-6 * np.eye(len(chosen)))
            sizes = inverse @ ((columns.T * weights) @ self.levels)
            squares = self.prior + np.bincount(self.labels, (self.levels - columns @ sizes) ** 2)
        cost = self.counts @ np.log(squares) + self.prices[list(chosen)].sum()
        weights = (self.counts / squares)[self.labels]
        return _Fit(float(cost), chosen, sizes, np.sqrt(np.diag(inverse)), weights)

    def extended(self, fit: _Fit, among: Array | bool = True) -> _Fit | None:
        """With the best further term. Those that promise most at today's weights are tried."""
        root = np.sqrt(fit.weights)
        columns, levels = self.columns * root[:, None], self.levels * root
        basis = np.linalg.qr(columns[:, fit.chosen])[0]
        columns -= basis @ (basis.T @ columns)
        norms = (columns**2).sum(axis=0)
        useful = np.flatnonzero((norms > 1e-3) & among)
        gains = (levels @ columns[:, useful]) ** 2 / norms[useful]
        best = {*np.argsort(-gains)[:2], *np.argsort(self.prices[useful] - gains)[:3]}
        return min((self.fit([*fit.chosen, useful[n]]) for n in best), default=None, key=_cost)

    def without(self, fit: _Fit, term: int) -> _Fit:
        return self.fit([other for other in fit.chosen if other != term])

    def improved(self, fit: _Fit) -> _Fit:
        """By dropping or exchanging terms."""
        while True:
            fewer = [self.without(fit, term) for term in fit.chosen]
            best = min([fit, *fewer, *filter(None, map(self.extended, fewer))], key=_cost)
            if best.cost > fit.cost - 1e-6:
                return fit
            fit = best

    def best(self) -> _Fit:
        """One step can hide another by swelling the scatter, so the search looks further."""
        best = last = self.fit([])
        while len(last.chosen) < min(len(best.chosen) + _LOOK_AHEAD + 1, _MOST_TERMS):
            if (further := self.extended(last)) is None:
                break
            last = further
            best = min(best, last, key=_cost)
        return min(self.improved(best), self.improved(last), key=_cost)

    def certain(self, fit: _Fit) -> _Fit:
        """Without the terms that are too small to matter, or too vague to apply."""
        while True:
            kinds = np.array([self.terms[term].kind for term in fit.chosen])
            prices = self.prices[list(fit.chosen)]
            vague = (prices == _UNSPANNED_DRIFT) & (fit.errors > _MOST_ERROR)
            weak = vague | ((abs(fit.sizes) < _LEAST_CHANGE) & (kinds != "odd"))
            if not weak.any():
                return fit
            fit = self.without(fit, fit.chosen[np.where(weak, abs(fit.sizes), np.inf).argmin()])

    def log_gain(self, fit: _Fit, kinds: Sequence[str] = ("step", "drift", "curve")) -> Array:
        sizes = fit.sizes * [self.terms[term].kind in kinds for term in fit.chosen]
        return np.asarray(self.courses[:, fit.chosen] @ sizes)

    def sizes(self, fit: _Fit, kind: str) -> dict[int, float]:
        found = zip((self.terms[term] for term in fit.chosen), np.exp(fit.sizes), strict=True)
        return {term.volume: float(size) for term, size in found if term.kind == kind}


def _cost(fit: _Fit) -> float:
    return fit.cost


def _baselines_disagree(search: _Search, fit: _Fit, group: Group) -> bool:
    """Whether they show clearly less of the gain than was found, or need excuses for it."""
    course = group.unexplained(search.log_gain(fit)[group.volumes])
    if course @ course < group.scatter**2:
        return False
    odd = np.isin(group.volumes, [*search.sizes(fit, "odd")])
    levels = group.levels - search.log_gain(fit, ["odd"])[group.volumes] * (odd.mean() < 0.3)
    share = course @ group.unexplained(levels) / (course @ course)
    return bool(share < 0.5 and (1 - share) ** 2 * (course @ course) > 4 * group.scatter**2)


def _odd_terms(search: _Search, fit: _Fit) -> dict[int, float]:
    clear = abs(fit.sizes) > np.maximum(ODD_CHANGE, _ODD_ERRORS * fit.errors)
    sizes = zip(np.compress(clear, fit.chosen).tolist(), fit.sizes[clear], strict=True)
    return {term: size for term, size in sizes if search.terms[term].kind == "odd"}


def _as_steps(search: _Search, fit: _Fit) -> tuple[_Fit, dict[int, int]]:
    """With a step in place of each odd baseline that one explains as well; and which those are."""
    unclear = {}
    for odd in _odd_terms(search, fit):
        rival = search.extended(search.without(fit, odd), search.prices == _STEP)
        if rival is not None and rival.cost < fit.cost + _STEP - _ODD + _CLEARLY:
            (step,) = set(rival.chosen) - set(fit.chosen)
            unclear[search.terms[odd].volume], fit = search.terms[step].volume, rival
    return fit, unclear


def _described(search: _Search, fit: _Fit, baselines: Array) -> Gain:
    fit, unclear = _as_steps(search, fit)
    factors = np.exp(search.log_gain(fit))
    factors /= factors[baselines].mean() if len(baselines) else factors.mean()
    slow = search.log_gain(fit, ["drift", "curve"])
    drift = float(np.expm1(np.copysign(np.ptp(slow), slow[-1] - slow[0])))
    odd = {search.terms[n].volume: float(np.exp(x)) for n, x in _odd_terms(search, fit).items()}
    # Rounded, so that no BLAS leaves its mark in the last bits.
    return Gain(factors.round(6), search.sizes(fit, "step"), drift, odd, unclear)


def estimate_gain(tissue: Array, around: Array, scheme: Scheme, series: Array) -> Gain:
    """`tissue` is (volume, voxel) and finite. `series` numbers each volume's file.

    `around` is as for `motion_terms`.
    """
    count, baselines = len(series), anchors(scheme, series)
    voxels = solid_voxels(tissue, scheme)
    solid, around = tissue[:, voxels], around[:, voxels]
    terms = list(_offered(scheme, series, baselines))
    if solid.shape[1] < LEAST_VOXELS or not terms:
        return no_gain(count)
    first = [baseline_group(solid, around, scheme, baselines)] if len(baselines) > 1 else []
    groups = first + weighted_groups(solid, scheme)
    if not groups:
        return no_gain(count)
    search = _Search(groups, terms, count)
    fit = search.certain(search.best())
    if first and _baselines_disagree(search, fit, first[0]):
        search = _Search(first, terms, count)
        fit = search.certain(search.best())
    return _described(search, fit, baselines)
