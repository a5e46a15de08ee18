"""Finding a series' gradient table, and turning it into world axes."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.progress import notice
from dkiscale.base.types import Array
from dkiscale.dataset.gradients import checked_scheme, name_volumes
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import image_stem
from dkiscale.io.gradients.formats import WrittenTable, read_bvals, read_fsl_pair, read_grad
from dkiscale.io.scan.files import SeriesFiles
from dkiscale.io.scan.inheritance import inherited, nearest_file
from dkiscale.math.scheme import BASELINE_B, Scheme
from dkiscale.options.option import Options
from dkiscale.options.reading import rearranged

# Echo times closer than this, in seconds, count as one.
ECHO_TOLERANCE = 1.001e-3
_ROTATED = "eddy_rotated_bvecs"
# Tables with both b-values and directions: MRtrix3's, TORTOISE's, and AFNI's two.
GRAD_EXTENSIONS = ("b", "bmtxt")
_GRAD_ENDINGS = (".b", ".bmtxt", ".BMTXT", "_matA.dat", "_matT.dat")


def _names(image: Location) -> dict[str, list[str]]:
    """By role, the names that a table beside the image may have, the most usual first."""
    stem = image_stem(image)
    own = {
        kind: (f".{kind}", f".{kind}s", f".{kind.upper()}", f".{kind}.txt", f"_{kind}s")
        for kind in ("bval", "bvec")
    }
    return {
        "rotated": [f"{stem}.{_ROTATED}", f"{image.name}.{_ROTATED}"],
        **{role: [stem + e for e in ends] for role, ends in {"grad": _GRAD_ENDINGS, **own}.items()},
        "folder's bval": ["bvals"],  # FSL's and the HCP's names
        "folder's bvec": ["bvecs"],
    }


def _beside(image: Location, role: str) -> Location | None:
    return next(
        (file for name in _names(image)[role] if (file := image.with_name(name)).exists()), None
    )


def possible_tables(image: Location) -> list[Location]:
    """Every file that `find_tables` could choose for this image."""
    found = {
        role: [path for name in names if (path := image.with_name(name)).exists()]
        for role, names in _names(image).items()
    }
    tables = [path for paths in found.values() for path in paths]
    if not found["grad"] and not (found["bval"] and found["bvec"]):
        for extension in ("bval", "bvec", *GRAD_EXTENSIONS):
            tables += [path for path in inherited(image, extension) if path not in tables]
    return tables


def _own_bvec(image: Location, shared: Location | None) -> Location | None:
    plain = _beside(image, "bvec") or shared
    rotated = _beside(image, "rotated")
    if plain and rotated:
        raise InputError(
            "ambiguous-files",
            image,
            f"both {plain.name} and {rotated.name} lie beside it.",
            "Choose one with --bvec: the rotated vectors if this image is eddy's output.",
        )
    return plain or rotated


def find_tables(files: SeriesFiles, volumes: int | None) -> dict[str, Location]:
    """The table's files by role: `grad`, or those of `bval` and `bvec` that there are."""
    image = files.dwi
    if files.grad:
        if files.bval or files.bvec:
            raise InputError(
                "ambiguous-files", image, "has two tables.", "Give --grad, or --bval and --bvec."
            )
        return {"grad": files.grad}
    bval, shared_bvec = files.bval or _beside(image, "bval"), None
    named, rotated = files.bval or files.bvec, _beside(image, "rotated")
    paired = bval and (rotated or _beside(image, "bvec"))
    if not named and not paired and (grad := _beside(image, "grad")):
        if rotated:
            raise InputError(
                "ambiguous-files",
                image,
                f"both {grad.name} and {rotated.name} lie beside it.",
                "If this image is eddy's output, give the rotated vectors with --bvec and the "
                "b-values with --bval; if not, give the table with --grad.",
            )
        notice(f"{image}: using the table {grad.name}.")
        return {"grad": grad}
    if not bval and volumes != 1:
        bval, shared_bvec = _beside(image, "folder's bval"), _beside(image, "folder's bvec")
    found = {"bval": bval, "bvec": files.bvec or _own_bvec(image, shared_bvec)}
    if volumes != 1:
        found = {role: path or nearest_file(image, role) for role, path in found.items()}
        if not named and not found["bvec"]:
            grad = next(filter(None, (nearest_file(image, kind) for kind in GRAD_EXTENSIONS)), None)
            found = {"grad": grad} if grad else found
    for role, path in found.items():
        if path and not getattr(files, role) and path.name != f"{image_stem(image)}.{role}":
            notice(f"{image}: using {path.name} as --{role}.")
    return {role: path for role, path in found.items() if path}


def read_tables(image: Location, paths: dict[str, Location], volumes: int | None) -> WrittenTable:
    """`volumes` is None if the image could not be read; then the table is not compared with it."""
    if "grad" in paths:
        table = read_grad(paths["grad"], volumes)
    elif len(paths) == 2:
        table = read_fsl_pair(paths["bval"], paths["bvec"])
    elif "bval" in paths and ((bvals := read_bvals(paths["bval"]).ravel()) == 0).all():
        table = WrittenTable(bvals, np.zeros((len(bvals), 3)), "FSL", "image")
    else:
        missing = [role for role in ("bval", "bvec") if role not in paths]
        raise InputError(
            "missing-table",
            image,
            f"there is no {' or '.join(f'{image_stem(image)}.{r}' for r in missing)} beside it.",
            f"Give {' and '.join(f'--{r}' for r in missing)}, or a table with --grad.",
        )
    problems = Findings()
    counts = {"bval": (len(table.bvals), "b-values"), "bvec": (len(table.vectors), "vectors")}
    expected = f"{image} has {volumes} volume{'s' * (volumes != 1)}"
    if volumes is None:
        volumes = len(table.bvals)
        expected = f"there are {volumes} b-values"
    for role, path in paths.items():
        count, what = counts.get(role, (len(table.bvals), "entries"))
        if count != volumes:
            problems.add(
                "count-mismatch",
                path,
                f"found {count} {what}, but {expected}.",
                f"Give this scan's own file with --{role}; if volumes were removed, remove their "
                "entries.",
            )
    problems.refuse()
    return table


def fsl_to_world(affine: Array) -> Array:
    """The orthogonal matrix that takes an FSL vector to world axes.

    FSL's vectors are in image axes, with x negated if the affine's determinant is positive.
    """
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    left, _, right = np.linalg.svd(axes)  # The nearest orthogonal matrix, should there be shear.
    flip = [-1 if np.linalg.det(axes) > 0 else 1, 1, 1]
    return np.asarray(left @ right * flip)


def to_world(vectors: Array, frame: str | None, affine: Array) -> Array:
    """Vectors whose axes are unknown are taken to be in FSL's."""
    if frame == "world":
        return vectors
    if frame == "voxel" and np.linalg.det(affine[:3, :3]) > 0:
        vectors = vectors * [-1, 1, 1]
    with np.errstate(all="ignore"):
        return np.asarray(vectors @ fsl_to_world(affine).T)


def used_volumes(table: WrittenTable, ignored: Collection[int]) -> Array:
    return ~np.isin(np.arange(len(table.bvals)), list(ignored))


def _refuse_other_encodings(table: WrittenTable, used: Array, source: str) -> None:
    if table.not_linear is not None and len(wrong := np.flatnonzero(used & table.not_linear)):
        raise InputError(
            "not-rank-one",
            source,
            f"the b-matrix is not of rank one in {name_volumes(wrong)}, and the model needs one "
            "direction for each volume.",
            "Leave out trace images, and planar or spherical encodings, with --exclude.",
        )
    if table.echo_times is not None and used.any():
        times = table.echo_times
        least, most = float(times[used].min()), float(times[used].max())
        if most - least > ECHO_TOLERANCE:
            longer = name_volumes(np.flatnonzero(used & (times - least > ECHO_TOLERANCE)))
            raise InputError(
                "echo-times-differ",
                source,
                f"echo times run from {1e3 * least:g} to {1e3 * most:g} ms, and the model allows "
                f"for one. The echo is longer in {longer}.",
                "Keep one echo time, and leave out the other volumes with --exclude.",
            )


def world_scheme(
    table: WrittenTable,
    paths: dict[str, Location],
    affine: Array,
    reading: Options,
    findings: Findings,
    ignored: Collection[int] = (),
) -> Scheme:
    """The table in s/mm^2 and world axes. The entries of `ignored` volumes may be nonsense."""
    b_source = str(paths.get("grad") or paths["bval"])
    used = used_volumes(table, ignored)
    _refuse_other_encodings(table, used, b_source)
    scheme = checked_scheme(
        np.where(used, table.bvals, 0),
        np.where(used[:, None], table.vectors, 0),
        b_source,
        str(paths.get("bvec", b_source)),
        table.b_units or reading.b_units,
        reading.vector_length,
    )
    zeroed = np.flatnonzero(used & (table.bvals > BASELINE_B) & (scheme.bvals == 0))
    if len(zeroed):
        findings.warn(
            "zero-vector-baseline",
            b_source,
            f"scaling by a zero vector makes a baseline of {name_volumes(zeroed)}.",
            "Leave out any that is a trace image with --exclude.",
        )
    frame = reading.grad_frame or table.frame
    if frame is None:
        findings.warn(
            "assumed-axes",
            b_source,
            f"a {table.kind} table does not say which axes its vectors are in, so they are taken "
            "to be in image axes, as FSL's are. Scalar maps are the same either way.",
            "Say which with --grad-frame image, voxel or world.",
        )
    elif table.kind == "TORTOISE" and not reading.grad_frame and np.linalg.det(affine[:3, :3]) > 0:
        findings.warn(
            "assumed-axes",
            b_source,
            "its b-matrices are taken to follow the voxel axes, but TORTOISE imports FSL's vectors "
            "without undoing their rule for x. Scalar maps are the same either way.",
            "Say which with --grad-frame voxel or image.",
        )
    directions = scheme.directions @ np.transpose(rearranged(reading.flip, reading.swap))
    return Scheme(scheme.bvals, to_world(directions, frame, affine))


def write_fsl(scheme: Scheme, affine: Array, bval: Path, bvec: Path) -> None:
    np.savetxt(bval, scheme.bvals[None], fmt="%.10g")
    np.savetxt(bvec, (scheme.directions @ fsl_to_world(affine)).T, fmt="%.10f")


def read_scheme(
    paths: dict[str, Location], affine: Array, reading: Options, findings: Findings
) -> Scheme:
    """A table that has no image. `paths` holds `grad`, or `bval` and `bvec`."""
    table = read_tables(next(iter(paths.values())), paths, None)
    return world_scheme(table, paths, affine, reading, findings)
