"""Which axes a .bvec file's vectors are in, where it may not follow FSL's rule."""

from dataclasses import replace

import numpy as np

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.progress import notice
from dkiscale.base.types import Array
from dkiscale.dataset.gradients import name_volumes, vector_lengths
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import image_stem
from dkiscale.io.gradients.formats import WrittenTable
from dkiscale.io.gradients.reading import read_tables, to_world
from dkiscale.io.nifti.header import read_description
from dkiscale.io.scan.inheritance import description_of, made_by_qsiprep
from dkiscale.math.scheme import BASELINE_B
from dkiscale.options.option import Options
from dkiscale.options.reading import B_UNITS

# Vectors rounded to two decimals pass, as do the whole b-values that QSIPrep writes.
_TOLERANCE = 0.01
_CHOOSE = "Choose one, with --grad or with --bvec, or remove the wrong one."


def _unit(vectors: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num(vectors / vector_lengths(vectors)[:, None]))


def _point_apart(one: Array, other: Array) -> Array:
    one, other = _unit(one), _unit(other)
    return np.asarray(np.minimum(*map(vector_lengths, (one - other, one + other))) > _TOLERANCE)


def _weighted_apart(pair: WrittenTable, grad: WrittenTable, scale: float) -> Array:
    """MRtrix3 may have multiplied b by the vector's squared length."""
    with np.errstate(all="ignore"):
        own, other = pair.bvals * scale, grad.bvals * scale
        same = np.maximum(own, other) <= BASELINE_B
        for bvals in (own, own * vector_lengths(pair.vectors) ** 2):
            same |= np.isclose(bvals, other, rtol=_TOLERANCE, atol=1)
    return np.asarray(~same)


def _by_mrtrix_table(
    pair: WrittenTable,
    image: Location,
    bvec: Location,
    grad: Location,
    affine: Array,
    used: Array,
    scale: float,
) -> WrittenTable:
    """The pair, or else the pair with the other table's directions. Refuses if they conflict."""
    try:
        other = read_tables(image, {"grad": grad}, len(pair.bvals))
    except InputError as error:
        cause = f"both {bvec.name} and {grad.name} lie beside it, but the second is unusable:"
        cause += f"\n  {error}\n"
        raise InputError("tables-disagree", image, cause, _CHOOSE) from None
    world = to_world(other.vectors, other.frame, affine)
    weighted, b_apart = (
        used & (pair.bvals * scale > BASELINE_B),
        _weighted_apart(pair, other, scale),
    )
    fsl, voxel = (
        (weighted & _point_apart(to_world(pair.vectors, frame, affine), world)) | (used & b_apart)
        for frame in ("image", "voxel")
    )
    if not fsl.any():
        return pair
    if voxel.any():
        volumes = name_volumes(np.flatnonzero(min(fsl, voxel, key=np.count_nonzero)))
        what = "b-values" if (used & b_apart).any() else "directions"
        cause = f"{bvec.name} and {grad.name} lie beside it, and give other {what} in {volumes}."
        raise InputError("tables-disagree", image, cause, _CHOOSE)
    # QSIPrep cuts the decimals off b in this table, so the .bval file's are kept.
    with np.errstate(all="ignore"):
        vectors = _unit(world) * vector_lengths(pair.vectors)[:, None]
    return replace(pair, vectors=vectors, kind="MRtrix3", frame="world")


def settle_axes(
    pair: WrittenTable,
    image: Location,
    bvec: Location,
    named: bool,
    affine: Array,
    reading: Options,
    used: Array,
    findings: Findings,
) -> tuple[WrittenTable, dict[str, Location]]:
    """An FSL pair in the axes that the files around it show, and by role the file that did.

    `named` is whether the user chose the pair, which then prevails over a table that conflicts.
    """
    stem, description = image_stem(image), description_of(image)
    grad, scale = image.with_name(f"{stem}.b"), B_UNITS[reading.b_units or "s/mm2"]
    table, evidence = None, {"grad": grad}
    if grad.exists():
        try:
            table = _by_mrtrix_table(pair, image, bvec, grad, affine, used, scale)
        except InputError:
            if not named:
                raise
    if table is pair or np.linalg.det(affine[:3, :3]) < 0:
        return pair, {}
    if table is None:
        # A copy of QSIPrep's output still has its name, but may have been converted since.
        stray = "space-ACPC_desc-preproc" in stem and not description.exists()
        if not (stray or made_by_qsiprep(description)):
            return pair, {}
        if read_description(image).startswith("dkiscale"):  # `denoise` follows FSL's rule.
            return pair, {}
        if stray or (named and bvec.name != f"{stem}.bvec"):
            return replace(pair, kind="QSIPrep or FSL", frame=None), {}
        table, evidence = replace(pair, frame="voxel"), {"description": description}
    (witness,) = evidence.values()
    shown = f"{witness.name} shows that {bvec.name} follows the voxel axes, not FSL's rule"
    if reading.flip:
        raise InputError(
            "ambiguous-flip",
            image,
            f"{shown}. --flip could be meant to correct that, or to come on top of it.",
            "Leave out --flip, or add --grad-frame voxel to flip the corrected vectors.",
        )
    if witness == grad:
        findings.warn("voxel-axes", image, f"{shown}, so the directions in {grad.name} are used.")
    else:
        notice(f"{image}: {shown}.")
    return table, evidence
