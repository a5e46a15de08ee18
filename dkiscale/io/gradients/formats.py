"""What the columns of a gradient table mean, judged by their content."""

import re
from dataclasses import dataclass

import numpy as np

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array
from dkiscale.dataset.gradients import LARGEST_B, LENGTH_TOLERANCE, name_volumes, vector_lengths
from dkiscale.io.files.location import Location
from dkiscale.io.gradients.b_matrices import TORTOISE, decompose
from dkiscale.io.gradients.numbers import Numbers, read_numbers
from dkiscale.math.scheme import BASELINE_B

_GYROMAGNETIC_RATIO = 2.6751987e8  # of the proton, per second and tesla
_ANATOMICAL = {"r": (0, 1), "l": (0, -1), "a": (1, 1), "p": (1, -1), "s": (2, 1), "i": (2, -1)}
_MOST_COLUMNS = 5  # of a table that does not name them
_GRAD_REMEDY = (
    "Give --grad an MRtrix3, RAS+B, Camino, b-scaled or b-matrix table, with a row per volume."
)


@dataclass(frozen=True)
class WrittenTable:
    """A table as its file has it: (volume,) b-values and (volume, 3) vectors."""

    bvals: Array
    vectors: Array
    kind: str
    frame: str | None = None  # None if the format does not say
    b_units: str | None = None  # likewise
    echo_times: Array | None = None  # seconds
    not_linear: Array | None = None  # whether each volume's b-matrix is not of rank one


def _unit_or_zero(vectors: Array) -> Array:
    lengths = vector_lengths(vectors)
    return ~(lengths > 0) | (abs(lengths - 1) <= LENGTH_TOLERANCE)


def _size(numbers: Array) -> str:
    return f"{len(numbers)} row{'s' * (len(numbers) > 1)} of {numbers.shape[1]} numbers"


def _column_names(words: list[str]) -> list[str]:
    """A line's words without units, and with "b-value" as b, "grad_x" as x and "left" as l."""
    line = re.sub(r"\(?(m?s|sec)/\S+", "", " ".join(words))
    line = re.sub(r"\bb[-_ ]?val(ue)?s?_?|\bb_(?!\S)", "b", line)
    line = re.sub(r"\b(b_?vecs?|grad|dir|g)[-_]?(?=[xyz]\b)", "", line)
    line = re.sub(r"\b(right|left|anterior|posterior|superior|inferior)\b", lambda m: m[0][0], line)
    return re.sub("[():.]", " ", line).split()


def _without_row_numbers(numbers: Array) -> Array:
    """pandas and R number the rows that they save, and those numbers could pass for b."""
    rows, columns = numbers.shape
    counts = rows > _MOST_COLUMNS and numbers[0, 0] in (0, 1)
    numbered = counts and columns > 1 and (numbers[:, 0] == numbers[0, 0] + np.arange(rows)).all()
    return numbers[:, 1:] if numbered else numbers


def bvals_in(table: Numbers) -> Array:
    """(row, column), as written."""
    return _without_row_numbers(table.numbers)


def read_bvals(path: Location) -> Array:
    return bvals_in(read_numbers(path, "Give FSL's text file of b-values with --bval."))


def _read_vectors(path: Location) -> Array:
    """(row, column), as written, but with x, y and z in that order if a heading names them."""
    table = read_numbers(path, "Give FSL's text file of vectors with --bvec.")
    numbers = _without_row_numbers(table.numbers)
    names = _column_names(table.heading[-1])[-3:] if table.heading else []
    if sorted(names) == ["x", "y", "z"] and 3 in numbers.shape:
        return numbers.take(np.argsort(names), axis=int(numbers.shape[1] == 3))
    return numbers


def _square_vectors(numbers: Array, bvals: Array, bvec: Location) -> Array:
    """Three volumes: the shape does not tell rows from columns, but the lengths may."""
    by_column, by_row = _unit_or_zero(numbers.T).sum(), _unit_or_zero(numbers).sum()
    if by_column != by_row:
        return numbers.T if by_column > by_row else numbers
    if len(bvals) > 1 and not np.array_equal(numbers, numbers.T, equal_nan=True) and bvals.any():
        raise InputError(
            "ambiguous-table",
            bvec,
            "its three vectors could be its rows or its columns.",
            "Use FSL's own layout: the b-values in one row, and a row each for x, y and z.",
        )
    return numbers.T


def read_fsl_pair(bval: Location, bvec: Location) -> WrittenTable:
    """The two counts may differ; the caller compares each with the image."""
    problems = Findings()
    with problems.caught():
        bvals = read_bvals(bval)
    with problems.caught():
        vectors = _read_vectors(bvec)
    problems.refuse()
    if 3 in bvals.shape and 1 in vectors.shape and bvals.size == 3 * vectors.size:
        raise InputError(
            "swapped-tables",
            "",
            f"{bval} holds vectors and {bvec} b-values.",
            "Swap --bval and --bvec.",
        )
    whole = "A table with both b-values and vectors goes with --grad."
    if 1 not in bvals.shape:
        problems.add(
            "wrong-table-shape",
            bval,
            f"found {_size(bvals)}.",
            f"Give --bval the b-values as one row or column. {whole}",
        )
    if 3 not in vectors.shape:
        problems.add(
            "wrong-table-shape",
            bvec,
            f"found {_size(vectors)}.",
            f"Give --bvec three rows or three columns. {whole}",
        )
    problems.refuse()
    if vectors.shape == (3, 3):
        vectors = _square_vectors(vectors, bvals, bvec)
    elif len(vectors) == 3:
        vectors = vectors.T
    return WrittenTable(bvals.ravel(), vectors, "FSL", "image")


def _camino(numbers: Array, version: str, path: Location) -> WrittenTable:
    columns = numbers.shape[1]
    if version in ("stejskaltanner", "1") and columns == 7:
        strength, separation, duration, echo_times = numbers[:, 3:].T
        with np.errstate(all="ignore"):
            bvals = (_GYROMAGNETIC_RATIO * duration * strength) ** 2 * (separation - duration / 3)
        return WrittenTable(bvals, numbers[:, :3], "Camino", None, "s/m2", echo_times)
    if version == "bvector" and columns == 4:
        # Camino's habit is SI, but it takes any units.
        units = "s/m2" if (numbers[:, 3] > LARGEST_B).any() else None
        return WrittenTable(numbers[:, 3], numbers[:, :3], "Camino", None, units)
    raise InputError(
        "unknown-table",
        path,
        f"a Camino scheme of version {version[:20].upper()!r} with {columns} columns.",
        "Give a BVECTOR scheme (4 columns), a STEJSKALTANNER one (7), or FSL's pair of files.",
    )


def _by_names(numbers: Array, names: list[str]) -> WrittenTable | None:
    """The table, if these are its columns."""
    if len(names) != numbers.shape[1] or names.count("b") != 1:
        return None
    bvals = numbers[:, names.index("b")]
    if {"x", "y", "z"} <= set(names):
        vectors = numbers[:, [names.index(axis) for axis in "xyz"]]
        if names == ["x", "y", "z", "b"]:
            return WrittenTable(bvals, vectors, "MRtrix3", "world")
        return WrittenTable(bvals, vectors, "labelled")
    found = sorted((*_ANATOMICAL[n], column) for column, n in enumerate(names) if n in _ANATOMICAL)
    if [axis for axis, _, _ in found] != [0, 1, 2]:
        return None
    vectors = np.stack([sign * numbers[:, column] for _, sign, column in found], axis=1)
    return WrittenTable(bvals, vectors, "RAS+B", "world")


def _by_content(numbers: Array, path: Location) -> WrittenTable:
    """Four or five columns, with b before or after the vector."""
    if numbers.shape[1] == 4:
        last = WrittenTable(numbers[:, 3], numbers[:, :3], "MRtrix3", "world")
    else:
        last = WrittenTable(numbers[:, 3], numbers[:, :3], "five-column")
    first = WrittenTable(numbers[:, 0], numbers[:, 1:4], "b-first")

    def evidence(table: WrittenTable) -> tuple[int, int]:
        too_long = vector_lengths(table.vectors) > 1 + LENGTH_TOLERANCE
        return -int((too_long | (table.bvals < 0)).sum()), int(_unit_or_zero(table.vectors).sum())

    if evidence(first) == evidence(last) and (abs(numbers[:, :4]) > 0).any():
        raise InputError(
            "ambiguous-table",
            path,
            "its columns could be x y z b, or b x y z.",
            "Name them in a first line, such as '# x y z b'.",
        )
    return first if evidence(first) > evidence(last) else last


def _b_scaled(numbers: Array, path: Location) -> WrittenTable:
    lengths = vector_lengths(numbers)
    if _unit_or_zero(numbers).all() and (lengths > 0).any():
        raise InputError(
            "missing-table",
            path,
            "holds unit vectors but no b-values.",
            "Give it with --bvec, and the b-values with --bval.",
        )
    with np.errstate(all="ignore"):
        return WrittenTable(lengths, np.nan_to_num(numbers / lengths[:, None]), "b-scaled")


def _b_matrices(numbers: Array, path: Location) -> WrittenTable:
    """AFNI may write b before the six elements, which it may then have divided by b."""
    has_b = numbers.shape[1] == 7
    order, bvals, vectors, not_linear = decompose(numbers[:, int(has_b) :], path)
    if 2 * not_linear.sum() > (bvals != 0).sum():
        raise InputError(
            "unknown-table",
            path,
            f"found {_size(numbers)}, which is no known table: as b-matrices, most are not of "
            "rank one in any tool's element order.",
            _GRAD_REMEDY,
        )
    if has_b:
        stated = numbers[:, 0]
        either = np.isclose(bvals, 1, atol=0.02) | np.isclose(bvals, stated, rtol=0.02, atol=1)
        if len(wrong := np.flatnonzero(~either & (stated > BASELINE_B))):
            cause = (
                f"its first column is not the b of the matrix after it in {name_volumes(wrong)}."
            )
            raise InputError("unknown-table", path, cause, _GRAD_REMEDY)
        bvals = stated
    own = order == TORTOISE and path.name.lower().endswith(".bmtxt")
    kind, frame = ("TORTOISE", "voxel") if own else ("b-matrix", None)
    return WrittenTable(bvals, vectors, kind, frame, not_linear=not_linear)


def interpret(table: Numbers, volumes: int | None, path: Location) -> WrittenTable:
    """A table that has both b-values and vectors. `volumes` tells its rows from its columns."""
    numbers = table.numbers
    for words in table.heading:
        if version := re.match(r"version ?: ?(\S+)$", " ".join(words)):
            return _camino(numbers, version[1], path)
    headings = [_column_names(words) for words in reversed(table.heading)]
    for names in headings:
        if named := _by_names(numbers, names):
            return named
    rows, columns = numbers.shape
    short = 3 <= rows <= _MOST_COLUMNS
    if rows != volumes and ((columns == volumes and 3 <= rows <= 6) or (columns > 9 and short)):
        numbers = numbers.T
    numbers = _without_row_numbers(numbers)
    columns = numbers.shape[1]
    for names in headings:  # The names may end a sentence, or leave later columns out.
        if named := _by_names(numbers, names[-4:] + [""] * (columns - 4)):
            return named
    if columns == 3:
        return _b_scaled(numbers, path)
    if columns in (4, 5):
        return _by_content(numbers, path)
    if columns in (6, 7, 9):
        return _b_matrices(numbers, path)
    raise InputError(
        "unknown-table", path, f"found {_size(numbers)}, which is no known table.", _GRAD_REMEDY
    )


def read_grad(path: Location, volumes: int | None) -> WrittenTable:
    return interpret(read_numbers(path, _GRAD_REMEDY), volumes, path)
