"""What a stored fit predicts for a few of its slices."""

from collections.abc import Sequence
from typing import Any

import dask
import numpy as np

from dkiscale.base.types import Array
from dkiscale.io.store.reader import lazy_array
from dkiscale.io.store.stored import StoredScan
from dkiscale.math.scheme import Scheme
from dkiscale.math.tensors import quadratic_basis, quartic_basis

TENSORS = ("diffusion_tensor", "kurtosis_tensor")


def lazy(scan: StoredScan, name: str) -> Any:
    return lazy_array(scan.place, scan.arrays[name], scan.manifest.checksums[name])


def computed(cuts: Sequence[Any]) -> list[Array]:
    """Parts of arrays, of which each chunk is read once."""
    # Copies, since a slice would keep the whole of its chunk in memory.
    cuts = [
        cut.map_blocks(np.array, meta=cut) if dask.is_dask_collection(cut) else cut for cut in cuts
    ]
    return list(dask.compute(*cuts, scheduler="synchronous"))


def attenuation(scheme: Scheme, d: Array, w: Array | None = None) -> Array:
    """(..., volume) from (..., component) tensors: exp(-b D(n) + b^2 MD^2 W(n) / 6)."""
    decay = scheme.bvals * np.einsum("...c,vc->...v", d, quadratic_basis(scheme.directions))
    if w is not None:
        along = np.einsum("...c,vc->...v", w, quartic_basis(scheme.directions))
        decay -= (scheme.bvals * d[..., :3].mean(axis=-1, keepdims=True)) ** 2 * along / 6
    return np.asarray(np.exp(-decay.clip(0)))
