"""How much of the brain a mask leaves out."""

import numpy as np

from dkiscale.base.types import Array
from dkiscale.checks.sample import Sample, finite_mean

_LEAST_VOXELS = 30
# Brain is at least this share as bright as the mask's median, at b = 0 and in the next shell.
_BRIGHT = 0.7
# Near a coil the scalp can be as bright. But against the brain's, the signal of fat falls more
# slowly than this with b, and that of muscle and fluid faster.
_SLOWEST, _FASTEST = 0.7, 1.25


def missed_share(sample: Sample, inside: Array) -> float | None:
    """Of the sampled voxels that look like the tissue in the mask, the share that is outside."""
    baseline, weighted = sample.baseline, finite_mean(sample.values[sample.weighted])
    typical = inside & (baseline > sample.tissue_threshold) & (weighted > 0)
    if np.count_nonzero(typical) < _LEAST_VOXELS:
        return None
    decay = np.log(baseline / weighted)
    decay /= np.median(decay[typical])
    alike = (decay > _SLOWEST) & (decay < _FASTEST)
    for image in (baseline, weighted):
        alike &= image > _BRIGHT * np.median(image[typical])
    return round(float(np.mean(~inside[alike])), 4) if alike.any() else None
