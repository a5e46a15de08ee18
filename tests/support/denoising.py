"""Small scans to denoise, and MP-PCA in plain NumPy."""

import numpy as np

import dkiscale as dk
from dkiscale.math.sphere import spiral


def brain(shape=(14, 15, 7), snr=20):
    """In memory, without its truth. sigma is 1000 / snr."""
    return dk.simulate("brain", shape, snr=snr, seed=1)[["dwi", "mask"]].compute()


def as_scan(signal, **options):
    """Any (i, j, k, volume) array, with two baselines and one shell."""
    volumes = signal.shape[-1]
    bvals = np.where(np.arange(volumes) < 2, 0, 1000)
    return dk.create_dataset(signal, bvals, spiral(volumes), gain="off", **options)


def with_signal(scan, signal):
    return scan.assign(dwi=scan.dwi.copy(data=signal))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values, dtype=np.float64))))


def truncated_svd(patch):
    """A (voxel, volume) patch denoised by Cordero-Grande's rule, its sigma and its rank."""
    left, singular, right = np.linalg.svd(patch, full_matrices=False)
    values = singular**2 / max(patch.shape)
    for rank in range(len(values)):
        aspect = (len(values) - rank) / (max(patch.shape) - rank)
        if values[rank] - values[-1] < 4 * np.sqrt(aspect) * values[rank:].mean():
            break
    return left[:, :rank] * singular[:rank] @ right[:rank], np.sqrt(values[rank:].mean()), rank
