"""Looking at a small block of a scan for signs that it is no longer raw."""

import math

import dask.local
import numpy as np
import xarray as xr

from dkiscale.base.blas import one_thread
from dkiscale.base.errors import Findings
from dkiscale.base.types import Array
from dkiscale.dataset.bridge import aligned_arrays
from dkiscale.dataset.provenance import source_of
from dkiscale.denoisers.probe import noise_texture
from dkiscale.ops.denoise.chain import PATCH_METHODS, Chain

_VOXELS = 2500
_SLICES = 3
# The scanner's own reconstruction correlates neighbours within a slice (up to 0.34 in the
# reference scans), but hardly across slices, which is therefore the axis of least correlation.
_MOST_CORRELATION, _MOST_ON_EVERY_AXIS = 0.4, 0.15
_LEAST_EVENNESS = 0.6


def _central_box(mask: Array) -> tuple[slice, ...]:
    depth = min(_SLICES, mask.shape[2])
    side = math.isqrt(_VOXELS // depth)
    box = []
    for axis, extent in enumerate((side, side, depth)):
        counts = mask.sum(axis=tuple({0, 1, 2} - {axis})).cumsum()
        middle = int(np.searchsorted(counts, counts[-1] / 2))
        start = max(0, min(middle - extent // 2, mask.shape[axis] - extent))
        box.append(slice(start, start + extent))
    return tuple(box)


def probe_noise(scan: xr.Dataset, chain: Chain) -> Findings:
    """Show and return warnings. This reads a chunk or two, now, in the calling thread."""
    measuring = [name for name in chain.names if name in (*PATCH_METHODS, "ica", "pca", "gibbs")]
    if not measuring or scan.attrs.get("options", {}).get("denoise"):
        return Findings()
    arrays = aligned_arrays(scan, ["dwi", "mask"])
    mask = arrays["mask"].compute(scheduler=dask.local.get_sync)
    box = _central_box(mask)
    block = arrays["dwi"][box].compute(scheduler=dask.local.get_sync)
    with one_thread():
        texture = noise_texture(block.T, mask[box].T)
    findings = Findings()
    if texture is None:
        return findings
    local = [name for name in measuring if name not in ("ica", "pca")]
    mixed = texture.correlation.max() > _MOST_CORRELATION
    mixed |= texture.correlation.min() > _MOST_ON_EVERY_AXIS
    if texture.evenness < _LEAST_EVENNESS:
        if measuring != ["gibbs"]:
            findings.warn(
                "denoised-already",
                source_of(scan),
                "its residuals are too weak for independent noise, so it seems denoised already.",
                f"{measuring[0]} will do little, and any noise level that is measured will be too "
                "low. Start from the raw scan.",
            )
    elif local and mixed:
        findings.warn(
            "correlated-noise",
            source_of(scan),
            f"the residuals of neighbours along {'kji'[texture.correlation.argmax()]} have a "
            f"correlation of {texture.correlation.max():.2f}, so it seems interpolated, smoothed "
            "or denoised already.",
            f"{local[0]} will leave much behind. Run it before motion correction and any "
            "resampling.",
        )
    return findings
