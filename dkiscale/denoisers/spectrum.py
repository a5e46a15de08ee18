"""Eigenvalues and leading eigenvectors of symmetric matrices, one matrix in each lane.

A patch needs all its eigenvalues but few eigenvectors, so the matrix is made tridiagonal,
root-free QL steps give the values, and inverse iteration gives the vectors that are wanted.
"""

from typing import NamedTuple

import numpy as np

from dkiscale.base.jit import helper, inlined
from dkiscale.base.types import Array
from dkiscale.math.lanes import Lanes, any_lane, load, maximum, minimum, splat, sqrt, store, where
from dkiscale.math.tiles import new_tile

# These apply to a matrix scaled to unit trace.
_NEGLIGIBLE = 1e-13
_TINY = 1e-100
# Vectors whose values are further apart come out orthogonal, to 1e-16 over this, unaided.
_CLOSE = 1e-8
_MOST_SWEEPS = 60


class Spectrum(NamedTuple):
    """Work space. Row r of `matrix` and of `vectors` starts at r * stride."""

    size: int
    stride: int
    matrix: Array  # the lower triangle; later, the Householder reflectors
    diagonal: Array
    beside: Array  # the diagonal's neighbour
    values: Array  # falling
    vectors: Array
    work: Array  # five rows of `stride`
    guesses: Array  # starting vectors for inverse iteration, as overlapping stretches


def new_spectrum(size: int) -> Spectrum:
    stride = (size + 2) | 1  # Room for blocks of three, and odd so that rows share no cache set.
    matrix, vectors = new_tile(stride * stride), new_tile(stride * stride)
    diagonal, beside, values = (new_tile(stride) for _ in range(3))
    guesses = np.modf(np.arange(1, 2 * size + 1) ** 2 * np.sqrt(2))[0] - 0.5
    work = new_tile(5 * stride)
    return Spectrum(size, stride, matrix, diagonal, beside, values, vectors, work, guesses)


@inlined
def _updated(matrix: Array, place: int, v_i: Lanes, w_i: Lanes, v_j: Lanes, w_j: Lanes) -> Lanes:
    element = load(matrix, place) - v_i * w_j - w_i * v_j
    store(matrix, place, element)
    return element


@helper
def _update_and_multiply(matrix: Array, stride: int, size: int, work: Array) -> None:
    """A -= v w' + w v', then p = A u, in one pass, since the cache's speed is the limit.

    u is row `size` of the matrix, and `work` holds v, w and p interleaved.
    """
    u = size * stride
    if size % 2:
        v, w = load(work, 0), load(work, 1)
        store(work, 2, _updated(matrix, 0, v, w, v, w) * load(matrix, u))
    for i in range(size % 2, size, 2):
        upper, lower = i * stride, (i + 1) * stride
        v0, w0, u0 = load(work, 3 * i), load(work, 3 * i + 1), load(matrix, u + i)
        v1, w1, u1 = load(work, 3 * i + 3), load(work, 3 * i + 4), load(matrix, u + i + 1)
        between = _updated(matrix, lower + i, v1, w1, v0, w0)
        p0 = _updated(matrix, upper + i, v0, w0, v0, w0) * u0 + between * u1
        p1 = _updated(matrix, lower + i + 1, v1, w1, v1, w1) * u1 + between * u0
        for j in range(i):
            v, w, u_j = load(work, 3 * j), load(work, 3 * j + 1), load(matrix, u + j)
            a0 = _updated(matrix, upper + j, v0, w0, v, w)
            a1 = _updated(matrix, lower + j, v1, w1, v, w)
            p0 += a0 * u_j
            p1 += a1 * u_j
            store(work, 3 * j + 2, load(work, 3 * j + 2) + a0 * u0 + a1 * u1)
        store(work, 3 * i + 2, p0)
        store(work, 3 * i + 5, p1)


@helper
def _tridiagonalise(space: Spectrum) -> None:
    """Householder's reduction, from the last row up. Row m keeps u of the reflector I - u u'."""
    matrix, work = space.matrix, space.work
    for j in range(3 * space.size):
        store(work, j, 0.0)
    for m in range(space.size - 1, -1, -1):
        row = m * space.stride
        v_m, w_m = load(work, 3 * m), load(work, 3 * m + 1)
        store(space.diagonal, m, _updated(matrix, row + m, v_m, w_m, v_m, w_m))
        if m == 0:
            break
        square = splat(0.0)
        for j in range(m):
            x = _updated(matrix, row + j, v_m, w_m, load(work, 3 * j), load(work, 3 * j + 1))
            square += x * x
        last = load(matrix, row + m - 1)
        image = where(last > 0.0, -sqrt(square), sqrt(square))
        store(space.beside, m - 1, image)
        store(matrix, row + m - 1, last - image)
        scale = where(square > 1e-280, 1.0 / sqrt(square - last * image), 0.0)
        for j in range(m):
            store(matrix, row + j, load(matrix, row + j) * scale)

        _update_and_multiply(matrix, space.stride, m, work)
        overlap = splat(0.0)
        for j in range(m):
            overlap += load(matrix, row + j) * load(work, 3 * j + 2)
        for j in range(m):
            u = load(matrix, row + j)
            store(work, 3 * j, u)
            store(work, 3 * j + 1, load(work, 3 * j + 2) - 0.5 * overlap * u)
    store(space.beside, space.size - 1, 0.0)


@helper
def _sweep(values: Array, squares: Array, top: int, size: int) -> None:
    """One QL step of Pal, Walker and Kahan. Lanes that have converged are left as they are."""
    active = load(squares, top) > _NEGLIGIBLE**2
    half = 0.5 * (load(values, top + 1) - load(values, top))
    root = sqrt(half * half + load(squares, top))
    shift = load(values, top) - load(squares, top) / (half + where(half < 0.0, -root, root))
    cosine, sine = splat(1.0), splat(0.0)  # both squared
    gamma = load(values, size - 1) - shift
    p = gamma * gamma
    for i in range(size - 2, top - 1, -1):
        square = maximum(load(squares, i), _TINY)
        total = p + square
        store(squares, i + 1, where(active, sine * total, load(squares, i + 1)))
        limit, previous, value = cosine * square, gamma, load(values, i)
        inverse = 1.0 / total
        cosine, sine = p * inverse, square * inverse
        gamma = cosine * (value - shift) - sine * previous
        store(values, i + 1, where(active, previous + (value - gamma), load(values, i + 1)))
        p = where(p > _TINY**2, gamma * gamma * (total / p), limit)
    store(squares, top, where(active, sine * p, load(squares, top)))
    store(values, top, where(active, shift + gamma, load(values, top)))


@helper
def find_values(space: Spectrum) -> Lanes:
    """Fill `values` with the eigenvalues of `matrix` over its trace. Returns the trace."""
    _tridiagonalise(space)
    size, values, squares = space.size, space.values, space.work
    trace = splat(0.0)
    for i in range(size):
        trace += load(space.diagonal, i)
    scale = where(trace > 0.0, 1.0 / trace, 0.0)
    for i in range(size):
        beside = load(space.beside, i) * scale
        store(space.beside, i, beside)
        store(squares, i, beside * beside)
        store(space.diagonal, i, load(space.diagonal, i) * scale)
        store(values, i, load(space.diagonal, i))
    for top in range(size - 1):
        for _ in range(_MOST_SWEEPS):
            if not any_lane(load(squares, top) > _NEGLIGIBLE**2):
                break
            _sweep(values, squares, top, size)
    for end in range(size - 1, 0, -1):  # A bubble sort has no branches.
        least = load(values, 0)
        for i in range(end):
            other = load(values, i + 1)
            store(values, i, maximum(least, other))
            least = minimum(least, other)
        store(values, end, least)
    return trace


@helper
def _factorise(space: Spectrum, shift: Lanes) -> None:
    """LU with row exchanges of the tridiagonal matrix less `shift`, five numbers to a row."""
    work = space.work
    first, second = load(space.diagonal, 0) - shift, load(space.beside, 0)
    for i in range(space.size):
        below, third = load(space.beside, i), load(space.beside, i + 1)
        middle = load(space.diagonal, i + 1) - shift
        swap = abs(below) > abs(first)
        pivot = where(swap, below, first)
        inverse = 1.0 / where(abs(pivot) > 1e-3 * _NEGLIGIBLE, pivot, 1e-3 * _NEGLIGIBLE)
        factor = where(swap, first, below) * inverse
        near, far = where(swap, middle, second), where(swap, third, 0.0)
        store(work, 5 * i, inverse)
        store(work, 5 * i + 1, near)
        store(work, 5 * i + 2, far)
        store(work, 5 * i + 3, factor)
        store(work, 5 * i + 4, where(swap, 1.0, 0.0))
        first = where(swap, second, middle) - factor * near
        second = where(swap, 0.0, third) - factor * far


@helper
def _solve(work: Array, size: int, vectors: Array, start: int) -> None:
    carried = load(vectors, start)
    for i in range(size - 1):
        swap, following = load(work, 5 * i + 4) > 0.0, load(vectors, start + i + 1)
        kept = where(swap, following, carried)
        store(vectors, start + i, kept)
        carried = where(swap, carried, following) - load(work, 5 * i + 3) * kept
    store(vectors, start + size - 1, carried)
    near = far = splat(0.0)
    for i in range(size - 1, -1, -1):
        rest = load(vectors, start + i) - load(work, 5 * i + 2) * far
        near, far = (rest - load(work, 5 * i + 1) * near) * load(work, 5 * i), near
        store(vectors, start + i, near)


@inlined
def dot_rows(left: Array, left_start: int, right: Array, right_start: int, size: int) -> Lanes:
    even = odd = splat(0.0)  # Two sums halve the wait for each addition.
    for i in range(0, size - 1, 2):
        even += load(left, left_start + i) * load(right, right_start + i)
        odd += load(left, left_start + i + 1) * load(right, right_start + i + 1)
    if size % 2:
        even += load(left, left_start + size - 1) * load(right, right_start + size - 1)
    return even + odd


@inlined
def _subtract(tile: Array, row: int, amount: Lanes) -> None:
    store(tile, row, load(tile, row) - amount)


@helper
def find_vectors(space: Spectrum, wanted: Lanes) -> int:
    """Fill `vectors` with each lane's `wanted` leading eigenvectors of the tridiagonal matrix.

    Returns the most that any lane wanted. The other lanes' extra vectors are zero.
    """
    size, vectors = space.size, space.vectors
    count = 0
    while any_lane(wanted > count):
        start = count * space.stride
        # Standing off a little makes equal eigenvalues grow alike, so their vectors differ.
        _factorise(space, load(space.values, count) + 0.1 * _NEGLIGIBLE)
        for i in range(size):
            store(vectors, start + i, space.guesses[count + i])
        for _ in range(2):
            _solve(space.work, size, vectors, start)
        for earlier in range(count):
            close = load(space.values, earlier) - load(space.values, count) < _CLOSE
            if any_lane(close):
                other = earlier * space.stride
                amount = where(close, dot_rows(vectors, other, vectors, start, size), 0.0)
                for i in range(size):
                    _subtract(vectors, start + i, amount * load(vectors, other + i))
        square = dot_rows(vectors, start, vectors, start, size)
        usable, scale = (wanted > count) & (square > 0.0) & (square < np.inf), 1.0 / sqrt(square)
        for i in range(size):
            store(vectors, start + i, where(usable, load(vectors, start + i) * scale, 0.0))
        count += 1
    return count


@helper
def change_basis(space: Spectrum, vectors: Array, count: int, to_tridiagonal: bool) -> None:
    """Carry vectors between the basis of the matrix and that of its tridiagonal form.

    Three go at once, to share the reading of the reflectors, so up to two more are overwritten.
    """
    matrix, stride = space.matrix, space.stride
    for first in range(0, count * stride, 3 * stride):
        second, third = first + stride, first + 2 * stride
        for step in range(1, space.size):
            m = space.size - step if to_tridiagonal else step
            a = b = c = splat(0.0)
            for i in range(m):
                u = load(matrix, m * stride + i)
                a += u * load(vectors, first + i)
                b += u * load(vectors, second + i)
                c += u * load(vectors, third + i)
            for i in range(m):
                u = load(matrix, m * stride + i)
                _subtract(vectors, first + i, a * u)
                _subtract(vectors, second + i, b * u)
                _subtract(vectors, third + i, c * u)
