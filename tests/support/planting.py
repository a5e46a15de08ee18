"""Faults of gain, series and storage, planted in a scan. Signals are (i, j, k, volume)."""

import warnings

import numpy as np
from scipy import ndimage

import dkiscale as dk
from docs.scripts.sound_scans import SoundScan
from tests.support import files


def real_scan(name):
    """With its table along the voxel axes, which serves for scalar maps."""
    folder = files.shared_data("scans", name)
    mask = files.load(folder / "mask.nii.gz") > 0 if (folder / "mask.nii.gz").exists() else None
    signal = files.load(folder / "dwi.nii.gz").astype(np.float32)
    table = np.loadtxt(folder / "dwi.bval"), np.loadtxt(folder / "dwi.bvec").T
    tissue = mask if mask is not None else signal[..., 0] > 0.15 * np.percentile(signal[..., 0], 99)
    return SoundScan(name, "real", name, 0, signal, *table, mask, tissue, np.diag([2.0, 2, 2, 1]))


def write(folder, scan, signal=None, volumes=slice(None), dtype="f4"):
    """Uncompressed, with the scan's tissue as its mask."""
    folder.mkdir(parents=True, exist_ok=True)
    signal = scan.signal if signal is None else signal
    files.save(folder / "mask.nii", scan.tissue.astype("u1"), scan.affine)
    np.savetxt(folder / "dwi.bval", scan.bvals[None, volumes], fmt="%g")
    np.savetxt(folder / "dwi.bvec", (scan.bvecs[volumes] * [-1, 1, 1]).T)
    return files.save(folder / "dwi.nii", signal[..., volumes].astype(dtype), scan.affine)


def opened(folder, scan, signal=None, **options):
    return dk.open_dwi(write(folder, scan, signal), **{"mask": folder / "mask.nii", **options})


def mk_of(dataset, estimator="wls"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return dk.derive_maps(dk.fit(dataset, estimator), "mk").mk.compute(scheduler="sync").values


def joints(scan):
    """The baselines, between weighted volumes, with which a series could start."""
    weighted = np.flatnonzero(scan.bvals > 100)
    return [v + 1 for v in weighted[:-1] if scan.bvals[v + 1] <= 100]


def later(scan, first, factor):
    """The signal, with the volumes from `first` on multiplied by a number or an image."""
    signal = scan.signal.copy()
    signal[..., first:] *= np.asarray(factor, np.float32)[..., None]
    return signal


def drifting(scan, change):
    return scan.signal * np.linspace(1, 1 + change, len(scan.bvals), dtype=np.float32)


def across(scan, axis):
    """From -1 to 1 across the tissue, and on beyond it."""
    places = np.indices(scan.tissue.shape)[axis]
    low, high = places[scan.tissue].min(), places[scan.tissue].max()
    return (2 * places - low - high) / (high - low)


def other_echo_time(scan, first):
    """20 ms longer: tissue, with a T2 of 70 ms, loses a quarter, and fluid almost nothing."""
    low = scan.bvals <= 100
    shell = ~low & (scan.bvals < 0.55 * scan.bvals.max())
    means = [np.maximum(scan.signal[..., chosen].mean(axis=3), 1e-3) for chosen in (low, shell)]
    fall = np.log(means[0] / means[1])
    fluid = np.clip(fall / np.percentile(fall[scan.tissue], 35) - 1.1, 0, 1)
    return later(scan, first, 0.75 + 0.24 * fluid)


def shifted(scan, volumes, shift, fill="nearest"):
    signal = scan.signal.copy()
    for volume in volumes:
        signal[..., volume] = ndimage.shift(signal[..., volume], shift, order=1, mode=fill)
    return signal


def out_of_view(scan, volumes, slices):
    """As if the head had risen by so many slices in these volumes, and been moved back."""
    signal, count = scan.signal.copy(), scan.signal.shape[2]
    signal[..., volumes] *= np.clip(count - np.arange(count) - slices, 0, 1)[:, None]
    return signal


def capped(scan, percent):
    """In 12 bits, which this share of the tissue's first baseline exceeds. And without the cap."""
    scale = 4095 / np.percentile(scan.signal[..., 0][scan.tissue], 100 - percent)
    whole = np.rint(scan.signal * scale)
    return np.minimum(whole, 4095), whole


def under_coil(scan, ratio, shape):
    """A gain that falls along axis 0 or 1 or, for shape 2, towards the middle."""
    x, y = across(scan, 0), across(scan, 1)
    share = np.clip([(x + 1) / 2, (y + 1) / 2, x**2 + y**2][shape], 0, 1)
    return scan.signal * (ratio ** (share - 1)).astype(np.float32)[..., None]
