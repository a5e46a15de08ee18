"""Faults to plant in a sound scan, and what dkiscale makes of the result."""

import re
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np

import dkiscale as dk
from dkiscale.base.errors import InputError, InputWarning
from dkiscale.math.scheme import Scheme
from docs.scripts.sound_scans import SoundScan
from tests.support.files import shared_data


def _fsl_axes(affine):
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return axes * [-np.sign(np.linalg.det(axes)), 1, 1]


def real_scan(name):
    folder = shared_data("scans", name)
    image, bvecs = nib.load(folder / "dwi.nii.gz"), np.loadtxt(folder / "dwi.bvec")
    mask = folder / "mask.nii.gz"
    mask = nib.load(mask).get_fdata() > 0 if mask.exists() else None
    bvecs = (bvecs.T if len(bvecs) == 3 else bvecs) @ _fsl_axes(image.affine).T
    signal, bvals = image.get_fdata(dtype=np.float32), np.loadtxt(folder / "dwi.bval")
    return SoundScan(name, "real", name, np.nan, signal, bvals, bvecs, mask, mask, image.affine)


def write(scan, folder: Path):
    """Returns the image and the mask, if any. Nothing is compressed, to save time."""
    folder.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(scan.signal, scan.affine, dtype=scan.signal.dtype), folder / "dwi.nii")
    np.savetxt(folder / "dwi.bval", scan.bvals[None], fmt="%.10g")
    np.savetxt(folder / "dwi.bvec", (scan.bvecs @ _fsl_axes(scan.affine)).T, fmt="%.8f")
    if scan.mask is None:
        return folder / "dwi.nii", None
    nib.save(nib.Nifti1Image(scan.mask.astype(np.uint8), scan.affine), folder / "mask.nii")
    return folder / "dwi.nii", folder / "mask.nii"


def opened(scan, folder, **options):
    dwi, mask = write(scan, folder)
    return dk.open_dwi(dwi, mask=mask, **options)


def verdicts(scan, folder, **options):
    """By code, what refuses this scan, its kurtosis or its directions. Nothing is fitted."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        try:
            found = dk.fit(opened(scan, folder, **options), "wls").attrs["findings"]
        except InputError as error:
            return {finding.code: finding.remedy for finding in error.findings}
    return {entry["code"]: entry["remedy"] for entry in found if entry["code"] == "gradient-axes"}


def _weighted(scan):
    return np.flatnonzero(scan.bvals > 100)


def _largest_shells(scan):
    shells = Scheme(scan.bvals, scan.bvecs).shells
    largest = np.argsort(np.bincount(shells[_weighted(scan)]), kind="stable")[-2:]
    return [shells == shell for shell in np.sort(largest)]


def swapped_shells(scan, rng):
    (low, high), bvals = _largest_shells(scan), scan.bvals.copy()
    bvals[low], bvals[high] = scan.bvals[high].mean(), scan.bvals[low].mean()
    return scan._replace(bvals=bvals)


def sorted_table(scan, rng):
    """None for a scan that was taken in that order."""
    order = np.argsort(Scheme(scan.bvals, scan.bvecs).shells, kind="stable")
    if (order == np.arange(len(order))).all():
        return None
    return scan._replace(bvals=scan.bvals[order], bvecs=scan.bvecs[order])


def _shuffled(scan, rng, volumes):
    bvecs = scan.bvecs.copy()
    bvecs[volumes] = bvecs[rng.permutation(volumes)]
    return scan._replace(bvecs=bvecs)


def last_third_shuffled(scan, rng):
    return _shuffled(scan, rng, _weighted(scan)[-len(_weighted(scan)) // 3 :])


def all_shuffled(scan, rng):
    return _shuffled(scan, rng, _weighted(scan))


def second_half_negated(scan, rng):
    bvecs = scan.bvecs.copy()
    bvecs[_weighted(scan)[len(_weighted(scan)) // 2 :], 1] *= -1
    return scan._replace(bvecs=bvecs)


def stuck_gradient(scan, rng):
    """The last third of the weighted volumes were all taken along one axis."""
    signal, shells = scan.signal.copy(), Scheme(scan.bvals, scan.bvecs).shells
    axis = scan.bvecs[rng.choice(_weighted(scan))]
    for volume in _weighted(scan)[-len(_weighted(scan)) // 3 :]:
        nearest = np.argmax(abs(scan.bvecs @ axis) * (shells == shells[volume]))
        signal[..., volume] = scan.signal[..., nearest]
    return scan._replace(signal=signal)


def _phase(scan, rng):
    """In radians: smooth in the tissue and new in each volume, and random in the air."""
    places = np.moveaxis(np.indices(scan.signal.shape[:3]), 0, -1) / scan.signal.shape[:3]
    count, moved = len(scan.bvals), np.sqrt(scan.bvals / scan.bvals.max())
    angles = places @ (rng.normal(0, 2, (3, 1)) + moved * rng.normal(0, 3, (3, count)))
    angles += moved * rng.uniform(-np.pi, np.pi, count)
    noise = 0.05 * scan.signal.mean() * rng.standard_normal((*scan.signal.shape, 2)) @ [1, 1j]
    return np.angle(scan.signal * np.exp(1j * angles) + noise).astype(np.float32)


def signed_phase(scan, rng):
    return scan._replace(signal=_phase(scan, rng))


def twelve_bit_phase(scan, rng):
    return scan._replace(signal=((_phase(scan, rng) / np.pi + 1) * 2047.9).astype(np.uint16))


def floats_as_integers(scan, rng):
    return scan._replace(signal=np.ascontiguousarray(scan.signal).view(np.int32))


def spoilt_volumes(scan, rng):
    """No fault of the table: four weighted volumes are dim or bright, as motion leaves them."""
    signal = scan.signal.copy()
    signal[..., rng.choice(_weighted(scan), 4, replace=False)] *= np.float32([0.3, 0.5, 0.7, 1.5])
    return scan._replace(signal=signal)


def rearranged_axes(scan, arrangement):
    """The .bvec file's rows are multiplied by this matrix."""
    axes = _fsl_axes(scan.affine)
    return scan._replace(bvecs=scan.bvecs @ axes @ np.transpose(arrangement) @ axes.T)


def undoes(remedy, arrangement):
    """Whether the first options in a remedy put rearranged axes right."""
    first = remedy.split(". ")[0]
    flip, swap = (re.search(rf"--{name} ([xyz,]+)", first) for name in ("flip", "swap"))
    rows = np.array(arrangement, float)
    rows[["xyz".index(axis) for axis in (flip[1] if flip else "")]] *= -1
    for pair in swap[1].split(",") if swap else ():
        one, other = map("xyz".index, pair)
        rows[[one, other]] = rows[[other, one]]
    return bool(abs(np.trace(rows)) == 3)
