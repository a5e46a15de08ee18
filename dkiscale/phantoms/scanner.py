"""Imaging a phantom: its signal with noise and outliers, and the truth behind that."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dkiscale.base.types import Array
from dkiscale.math.scheme import Scheme
from dkiscale.math.sphere import spiral
from dkiscale.phantoms.brain import BRAIN
from dkiscale.phantoms.compartments import SIGNALS, Mixture, cumulants, mix
from dkiscale.phantoms.crossing import CROSSING
from dkiscale.phantoms.tissue import Anatomy, Tissue
from dkiscale.phantoms.voxels import VOXELS

PHANTOMS = {"brain": BRAIN, "crossing": CROSSING, "voxels": VOXELS}
S0 = 1000.0

# Voxels are made in whole groups, each with random streams of its own. A chunk takes what it
# needs of the groups it touches, so chunking changes no bit.
_GROUP = 1024
_ORIENTATION, _NOISE, _OUTLIERS = range(3)
_OUTLIER_FACTORS = (0.2, 0.6)  # Liu, Wei, Jiang and Yu (2010)

Images = dict[str, Array]


def two_shell_scheme() -> Scheme:
    bvals = np.repeat([0.0, 1000.0, 2000.0], [6, 30, 30])
    return Scheme(bvals, np.vstack([np.zeros((6, 3)), spiral(30), spiral(30)[:, [1, 2, 0]]]))


@dataclass(frozen=True, eq=False)
class Simulation:
    """Each of `signal`, `truth` and `mask` gives one group's images, as (voxel, ...) arrays."""

    phantom: str
    anatomy: Anatomy
    scheme: Scheme
    signal_kind: str
    sigma: float
    averages: int
    outliers: float
    seed: int

    def _generator(self, group: int, stream: int) -> np.random.Generator:
        return np.random.default_rng([stream, group, self.seed])

    def tissue(self, group: int) -> Tissue:
        voxels = np.arange(group * _GROUP, min((group + 1) * _GROUP, math.prod(self.anatomy.shape)))
        generator = self._generator(group, _ORIENTATION)
        return PHANTOMS[self.phantom].tissue(self.anatomy, voxels, generator)

    def mask(self, group: int) -> Images:
        return {"mask": self.tissue(group).brightness > 0}

    def signal(self, group: int) -> Images:
        brightness, fibres, rest = self.tissue(group)
        inside = brightness > 0
        mixture = Mixture(*(values[inside] for values in mix(fibres + rest)))
        dwi = np.zeros((len(inside), len(self.scheme.bvals)))
        dwi[inside] = (
            S0 * brightness[inside, None] * SIGNALS[self.signal_kind](mixture, self.scheme)
        )
        if self.sigma:
            generator = self._generator(group, _NOISE)
            dwi = np.mean([_rician(dwi, self.sigma, generator) for _ in range(self.averages)], 0)
        if self.outliers:
            generator = self._generator(group, _OUTLIERS)
            hit = (generator.random(dwi.shape) < self.outliers) & ~self.scheme.baselines
            dwi[hit] *= generator.uniform(*_OUTLIER_FACTORS, hit.sum())
        return {"dwi": dwi}

    def truth(self, group: int) -> Images:
        brightness, fibres, rest = self.tissue(group)
        d, v = cumulants(mix(fibres + rest))
        images = {
            "s0": S0 * brightness,
            "diffusion_tensor": d,
            "kurtosis_tensor": v / d[:, :3].mean(axis=1, keepdims=True) ** 2,
            "fibres": np.stack([f.share[:, None] * f.frame[..., 0] for f in fibres], axis=1),
        }
        for values in images.values():
            values[brightness == 0] = np.nan
        return images


def _rician(signal: Array, sigma: float, generator: np.random.Generator) -> Array:
    real, imaginary = sigma * generator.standard_normal((2, *signal.shape))
    return np.sqrt((signal + real) ** 2 + imaginary**2)


def make_images(make: Callable[[int], Images], first: int, count: int, dtype: str) -> Images:
    """`make`'s images, as (..., voxel), for `count` voxels from the `first` in NIfTI's order."""
    images: Images = {}
    for group in range(first // _GROUP, (first + count - 1) // _GROUP + 1):
        offset = group * _GROUP - first
        start, stop = max(offset, 0), min(offset + _GROUP, count)
        for name, values in make(group).items():
            if name not in images:
                images[name] = np.empty((*values.shape[1:], count), dtype)
            part = values[start - offset : stop - offset]
            images[name][..., start:stop] = np.moveaxis(part, 0, -1)
    return images
