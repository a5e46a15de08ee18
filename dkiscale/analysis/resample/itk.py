"""ITK's files of transforms, in HDF5, MATLAB's format or text, as steps between RAS points."""

import re
from typing import IO, Any

import numpy as np
from nibabel.affines import from_matvec

from dkiscale.base.types import Array
from dkiscale.math.interpolation import Field, Step

LPS_TO_RAS = np.array([-1, -1, 1], np.float32)
_MATRICES = (
    *("AffineTransform", "MatrixOffsetTransformBase", "Rigid3DTransform"),
    "FixedCenterOfRotationAffineTransform",
)

_Entry = tuple[str, Any, Any]  # ITK's name for its kind, its parameters, and its fixed parameters


def _field(parameters: Array, fixed: Array) -> Field:
    shape, origin, spacing, axes = np.split(fixed, [3, 6, 9])
    moves = np.require(parameters, np.float32, ["C", "W"]).reshape(3, *shape.astype(int), order="F")
    moves[:2] *= -1
    affine = np.diag([*LPS_TO_RAS, 1.0]) @ from_matvec(axes.reshape(3, 3) * spacing, origin)
    return Field(np.moveaxis(moves, 0, -1), affine, ends=True)


def _linear(kind: str, parameters: Array, fixed: Array) -> tuple[Array, Array]:
    """A matrix about the centre, and the translation that follows it."""
    from scipy.spatial.transform import Rotation

    if kind in _MATRICES:
        return parameters[:-3].reshape(3, 3), parameters[-3:]
    if kind == "TranslationTransform":
        return np.eye(3), parameters
    x, y, z = np.asarray(parameters[:3], float)
    if kind == "Euler3DTransform":
        order = ("ZYX", [z, y, x]) if fixed[3:].any() else ("ZXY", [z, x, y])
        return Rotation.from_euler(*order).as_matrix(), parameters[3:]
    if kind in ("VersorRigid3DTransform", "Similarity3DTransform"):
        turn = Rotation.from_quat([x, y, z, np.sqrt(max(1 - x * x - y * y - z * z, 0))])
        return turn.as_matrix() * parameters[6:].prod(), parameters[3:6]
    raise ValueError(f"it holds a {kind}")


def _step(name: str, parameters: Array, fixed: Array) -> Step:
    from nitransforms.io.itk import ITKLinearTransform

    kind = name.split("_")[0]
    if not name.endswith("_3_3"):
        raise ValueError(f"it holds a {name}, which is not 3-D")
    if kind.endswith("DisplacementFieldTransform"):
        return _field(parameters, fixed)
    matrix = from_matvec(*_linear(kind, parameters, fixed))
    return np.asarray(ITKLinearTransform(matrix, fixed[:3] if len(fixed) else None).to_ras())


def _steps(entries: list[_Entry]) -> list[Step]:
    """In the order applied, which for a composite is the last first."""
    if entries and entries[0][0].startswith("CompositeTransform"):
        entries = entries[:0:-1]
    elif len(entries) > 1:
        raise ValueError(f"it lists {len(entries)} separate transforms")
    return [_step(name, np.ravel(numbers), np.ravel(fixed)) for name, numbers, fixed in entries]


def _hdf5_entry(group: Any) -> _Entry:
    held = {name.replace("Tranform", "Transform"): group[name] for name in group}  # ITK 4's
    name = np.ravel(held["TransformType"])[0].decode()
    numbers = held.get("TransformParameters", np.empty(0))
    if "DisplacementField" in name:  # Narrowed as it is read, it takes a third of the memory.
        numbers = numbers.astype(np.float32)
    return name, numbers[()], held.get("TransformFixedParameters", np.empty(0))[()]


def read_hdf5(file: IO[bytes]) -> list[Step]:
    import h5py

    with h5py.File(file, "r") as root:
        groups = root["TransformGroup"]
        return _steps([_hdf5_entry(groups[number]) for number in sorted(groups, key=int)])


def read_matlab(file: IO[bytes]) -> list[Step]:
    from scipy.io import loadmat

    held = loadmat(file)
    return _steps([(name, held[name], held["fixed"]) for name in held if "Transform" in name])


def parse_text(text: str) -> list[Step]:
    entries: list[_Entry] = []
    for block in re.split(r"^\s*Transform:", text, flags=re.MULTILINE)[1:]:
        rows = dict(re.findall(r"^\s*(\w+):(.*)", block, re.MULTILINE))
        numbers, fixed = (rows.get(key, "").split() for key in ("Parameters", "FixedParameters"))
        entries.append((block.split()[0], np.array(numbers, np.float32), np.array(fixed, float)))
    return _steps(entries)
