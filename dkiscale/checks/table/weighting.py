"""Whether a protocol's b-values can show kurtosis in the tissue that was scanned."""

import math
from typing import NamedTuple

import numpy as np

from dkiscale.base.types import Array
from dkiscale.estimators.design import decay_matrix
from dkiscale.math.scheme import Scheme
from dkiscale.math.tensors import D_EXPONENTS, monomials

_MOST_SNR = 1000.0
# The series in b is fitted no further than this attenuation, as a logarithm.
_FITTED_ATTENUATION = 1.8
_USUAL_KURTOSIS = 0.7


class Tissue(NamedTuple):
    """What a scan shows of its typical voxel. Diffusivities are in mm^2/s."""

    diffusivity: float
    solid_diffusivity: float  # of the voxels that stay bright: not of fluid around a specimen
    snr: float | None  # at b = 0, if any volumes repeat each other


def _decay(means: Array, bvals: Array) -> tuple[float, float] | None:
    """S0 and the diffusivity at b = 0, from the (shell, voxel) means."""
    means = means[:, means[0] > 0]
    if not means.size:
        return None
    logs = np.log(np.maximum(np.median(means / means[0], axis=1), 1e-3))
    count = max(np.count_nonzero(logs > -_FITTED_ATTENUATION), 3)
    scaled, logs = bvals[:count] / bvals[-1], logs[:count]
    chord = -logs[1] / (scaled[1] - scaled[0])
    slope = -np.polyfit(scaled, logs, 2)[1] if len(logs) > 2 else chord
    # Shells that are close together give a wild curve, and kurtosis adds at most half.
    slope = np.clip(slope, *sorted((chord, 1.5 * chord)))
    return float(np.median(means[0]) * np.exp(slope * scaled[0])), float(slope / bvals[-1])


def _noise(tissue: Array, scheme: Scheme) -> float | None:
    """The least scatter in any shell, since motion and anisotropy can only add to it."""
    found = []
    for shell in range(scheme.shell_count):
        own = scheme.shells == shell
        design = np.ones((own.sum(), 1))
        if not scheme.baselines[own][0]:
            design = np.hstack([design, monomials(scheme.directions[own], D_EXPONENTS)])
        solution, _, rank, _ = np.linalg.lstsq(design, tissue[own], 1e-6)
        if spare := own.sum() - rank:
            squares = ((tissue[own] - design @ solution) ** 2).sum(axis=0)
            by_chance = spare * (1 - 2 / (9 * spare)) ** 3  # The median of chi-square.
            found.append(math.sqrt(np.median(squares) / by_chance))
        if len(found) == 2:  # Higher shells are near the floor, which narrows the noise.
            break
    return min(found, default=None)


def tissue_of(tissue: Array, scheme: Scheme) -> Tissue | None:
    """From (volume, voxel) signals at two b-values or more. None if they do not fall with b."""
    members = [scheme.shells == shell for shell in range(scheme.shell_count)]
    means = np.array([tissue[own].mean(axis=0) for own in members])
    bvals = np.array([scheme.bvals[own].mean() for own in members])
    weighted = means[np.searchsorted(bvals, 0.4 * bvals[-1])]
    solid = weighted > 0.5 * np.percentile(weighted, 95)
    typical, slow = _decay(means, bvals), _decay(means[:, solid], bvals)
    if not (typical and slow) or typical[1] * bvals[-1] < 0.02:
        return None
    noise = _noise(tissue, scheme)
    snr = None if noise is None else typical[0] / max(noise, typical[0] / _MOST_SNR)
    return Tissue(typical[1], slow[1], snr)


def kurtosis_error(bvals: Array, diffusivity: float, snr: float) -> float:
    """The standard deviation that noise gives to one voxel's mean kurtosis, to first order."""
    attenuation = bvals * diffusivity
    held = np.minimum(attenuation, 3 / _USUAL_KURTOSIS)  # Beyond this the series would rise.
    weighted = decay_matrix(attenuation) * np.exp(-held + _USUAL_KURTOSIS * held**2 / 6)[:, None]
    gradient = np.array([0, -2 * _USUAL_KURTOSIS, 1])  # of K = V / D^2
    return float(np.linalg.norm(gradient @ np.linalg.pinv(weighted)) / snr)
