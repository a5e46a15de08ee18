"""Whether fibres run on from voxel to voxel, as the table has them or under a flip or swap.

Streamlines follow the principal direction under each of the 24 arrangements of the axes, as in
MRtrix3's dwigradcheck. They are judged by how often they break, and not by their length: leaving
the tissue or the image is no break, so a slab of few slices favours no arrangement.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from dkiscale.base.types import Array
from dkiscale.math.scheme import Scheme
from dkiscale.math.tensors import D_AXES, D_INDEX, D_MULTIPLICITY, quadratic_basis

# Negating every axis changes no direction, so one flip at most is enough. The first is no change.
ARRANGEMENTS = np.array(
    [
        np.eye(3)[list(order)] * np.where(np.arange(3) == flipped, -1, 1)
        for order in itertools.permutations(range(3))
        for flipped in (-1, 0, 1, 2)
    ]
)
_BOX = (64, 64, 16)
_MOST_VOLUMES, _MOST_BASELINES = 40, 3
_SEEDS, _LEAST_SEEDS, _LEAST_VOXELS, _STEPS = 2000, 100, 1000, 10
# Shares of the anisotropy that a tenth of the tissue exceeds.
_SEEDED, _FOLLOWED = 0.55, 0.35
_STRAIGHT = math.cos(math.radians(35))
# Where more of the fibres lie one way, as in muscle, breaks show only the shape of the tissue.
_MOST_ALIGNED = 0.75
# Fibres that lie in a plane, as in a phantom of like slices, would never break if turned out of it.
_LEAST_OUT_OF_PLANE, _IN_PLANE = 0.05, math.cos(math.radians(10))
# Streamlines from one cube of this many voxels a side are not independent.
_CUBE, _LEAST_CUBES = 4, 12
_FEWER_BREAKS, _STANDARD_ERRORS, _TIED, _CONFIRMED = 0.9, 3.5, 1.5, 2.0


class Continuity(NamedTuple):
    """For each of ARRANGEMENTS and each cube of seeds, the steps taken and those that broke."""

    steps: Array
    breaks: Array

    @property
    def rates(self) -> Array:
        return np.asarray((self.breaks.sum(axis=1) + 1) / (self.steps.sum(axis=1) + 1))

    def behind(self, best: int) -> Array:
        """By how many standard errors each arrangement breaks more often than this one."""
        rates = self.rates
        shares = (self.breaks - rates[:, None] * self.steps) / (self.breaks.sum(1)[:, None] + 1)
        errors = np.sqrt(((shares - shares[best]) ** 2).sum(axis=1))
        return np.asarray(np.log(rates / rates[best]) / np.maximum(errors, 1e-9))

    def confirms(self) -> bool:
        """Whether the table clearly beats each of its own flips."""
        return bool(self.behind(0)[1:4].min() > _CONFIRMED)

    def better(self) -> list[int]:
        """The best arrangement and those that tie with it, if it clearly beats the table's own.

        It must also beat its own flips. Where signs do not matter, a swap has only turned
        straight fibres along the longest side of their region, as in a phantom of blocks.
        """
        rates = self.rates
        by_order = rates.reshape(6, 4)
        signed = (by_order < _FEWER_BREAKS * np.sort(by_order)[:, 2:3]).ravel()
        ranked = [int(n) for n in np.argsort(rates, kind="stable") if signed[n]]
        if not ranked or rates[ranked[0]] > _FEWER_BREAKS * rates[0]:
            return []
        behind = self.behind(ranked[0])
        return [n for n in ranked if behind[n] < _TIED] if behind[0] >= _STANDARD_ERRORS else []


def can_judge(shape: tuple[int, ...]) -> bool:
    """In one slice, negating x looks just like negating y, and negating z like nothing."""
    return min(shape) > 1 and math.prod(shape) >= _LEAST_VOXELS


def central_box(shape: tuple[int, ...], mask: Array | None) -> tuple[slice, ...]:
    """The part of an image that is judged, about the middle of its mask."""
    box = []
    for axis, (length, most) in enumerate(zip(shape, _BOX, strict=False)):
        middle = length // 2
        if mask is not None and length > most:
            counts = np.cumsum(np.count_nonzero(mask, axis=tuple({0, 1, 2} - {axis})))
            middle = int(np.searchsorted(counts, counts[-1] / 2))
        start = max(min(middle - most // 2, length - most), 0)
        box.append(slice(start, min(start + most, length)))
    return tuple(box)


def telling_volumes(scheme: Scheme) -> Array:
    """A few baselines, and volumes of middling b: low b shows little, and high b is noisy."""
    directed = np.flatnonzero(~scheme.baselines & scheme.directions.any(axis=1))
    apart = abs(np.log(scheme.bvals[directed] / (0.45 * scheme.bvals.max())))
    weighted = directed[np.argsort(apart.round(1), kind="stable")[:_MOST_VOLUMES]]
    return np.union1d(weighted, np.flatnonzero(scheme.shells == 0)[:_MOST_BASELINES])


def rough_tensors(signal: Array, scheme: Scheme) -> Array | None:
    """(6, voxel) from the (volume, voxel) signal of weighted volumes, less any isotropic part.

    None without enough directions.
    """
    shells = scheme.shells[:, None] == np.unique(scheme.shells)
    terms = quadratic_basis(scheme.directions) - np.array([1, 1, 1, 0, 0, 0]) / 3
    design = np.hstack([terms * -scheme.bvals[:, None] / scheme.bvals.max(), shells])
    if np.linalg.matrix_rank(design, 1e-2) < design.shape[1] - 1:
        return None
    logs = np.maximum(signal, 0.1 * signal.mean(axis=0))
    np.log(logs, out=logs)
    return np.asarray(np.linalg.pinv(design, 1e-6)[:6].astype(np.float32) @ logs)


def _principal(tensors: Array) -> Array:
    """(3, voxel) from (6, voxel) of unit norm and no trace, by raising them to the 32nd power."""
    power = tensors + np.array([0.5, 0.5, 0.5, 0, 0, 0], np.float32)[:, None]
    for _ in range(5):
        full = power[D_INDEX]
        power = np.array([(full[row] * full[column]).sum(axis=0) for row, column in D_AXES])
    columns = np.take_along_axis(power[D_INDEX], power[:3].argmax(axis=0)[None, None], 0)[0]
    return np.asarray(columns / np.linalg.norm(columns, axis=0))


def _follow(field: Array, inside: Array, seeds: Array, moves: Array) -> tuple[Array, Array]:
    """Steps and breaks, each (arrangement, seed), both ways from (3, seed) voxels.

    `field` is (3, voxel), and zero where there is no fibre. `inside` is (i, j, k), and false on
    its faces. `moves` (arrangement, 3, 3) take a direction to voxel indices.
    """
    count, strides = seeds.shape[1], np.array(inside.strides)
    steps, breaks = np.zeros((2, len(moves), 2 * count))
    first = field[:, strides @ seeds]
    for number, move in enumerate(moves.astype(np.float32)):
        alive, heading = np.arange(2 * count), np.hstack([first, -first])
        places = np.tile(seeds + 0.5, 2)
        for _ in range(_STEPS):
            step = move @ heading
            places += step / abs(step).max(axis=0)
            voxels = strides @ places.astype(np.int64)
            seen, found = inside.take(voxels), field.take(voxels, axis=1)
            cosines = (found * heading).sum(axis=0)
            going = abs(cosines) > _STRAIGHT
            steps[number, alive] += seen
            breaks[number, alive] += seen & ~going
            alive, places = alive[going], places[:, going]
            heading = (found * np.sign(cosines))[:, going]
    return steps[:, :count] + steps[:, count:], breaks[:, :count] + breaks[:, count:]


def continuity_of(tensors: Array, tissue: Array, affine: Array, axes: Array) -> Continuity | None:
    """None if there are too few fibres to tell.

    tensors: (6, voxel) in world axes, for the voxels of the (i, j, k) `tissue` in C order.
    axes: the orthogonal matrix that takes the table's vectors to world axes.
    """
    with np.errstate(all="ignore"):
        tensors = tensors.astype(np.float32)
        tensors[:3] -= tensors[:3].mean(axis=0)
        sizes = np.sqrt(D_MULTIPLICITY.astype(np.float32) @ tensors**2)
    known = np.isfinite(sizes)
    if known.sum() < _LEAST_VOXELS:
        return None
    strong = np.percentile(sizes[known], 90)
    fibres, seeded = (known & (sizes > share * strong) for share in (_FOLLOWED, _SEEDED))
    if seeded.sum() < _LEAST_SEEDS:
        return None
    inside = np.ascontiguousarray(np.pad(tissue, 1))
    voxels = np.flatnonzero(inside)
    inside.flat[voxels[~known]] = False
    field = np.zeros((3, inside.size), np.float32)
    field[:, voxels[fibres]] = _principal(tensors[:, fibres] / sizes[fibres])
    chosen = voxels[seeded][np.linspace(0, seeded.sum() - 1, min(_SEEDS, seeded.sum())).astype(int)]
    seeds = np.array(np.unravel_index(chosen, inside.shape))
    cubes = np.unique(np.ravel_multi_index(seeds // _CUBE, inside.shape), return_inverse=True)[1]
    (flat, _, aligned), frame = np.linalg.eigh(field[:, chosen] @ field[:, chosen].T / len(chosen))
    if cubes.max() < _LEAST_CUBES or aligned > _MOST_ALIGNED:
        return None
    moves = np.linalg.inv(affine[:3, :3]) @ axes @ ARRANGEMENTS @ axes.T
    if flat < _LEAST_OUT_OF_PLANE:
        normal = frame[:, 0] @ axes
        moves[abs(normal @ ARRANGEMENTS @ normal) < _IN_PLANE] = moves[0]
    counts = _follow(field, inside, seeds, moves)
    return Continuity(*(np.array([np.bincount(cubes, row) for row in rows]) for rows in counts))
