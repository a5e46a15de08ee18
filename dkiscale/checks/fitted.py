"""Whether a written store holds any result at all."""

from collections.abc import Iterator

import numpy as np

from dkiscale.base.errors import InputError
from dkiscale.base.flags import FitFlag
from dkiscale.base.types import Array
from dkiscale.dataset.grid import SPACE
from dkiscale.io.store.arrays import read_chunk
from dkiscale.io.store.stored import StoredScan

_EMPTY = "the mask is empty, or every tensor is zero.", "Check the input and the mask."


def _in_mask(scan: StoredScan, name: str) -> Iterator[Array]:
    """An image's voxels, chunk by chunk, from the middle outwards."""

    def read(name: str, index: tuple[int, ...]) -> Array:
        return read_chunk(
            scan.place, scan.arrays[name], index, scan.manifest.checksums[name][index]
        )

    array, mask = scan.arrays[name], scan.arrays.get("mask")
    for index in sorted(array.indices(), key=lambda index: abs(2 * index[2] - array.counts[2])):
        block = read(name, index)
        masked = mask is not None and mask.dims == SPACE
        yield block[read("mask", index[:3]) > 0 if masked else np.ones(block.shape[:3], bool)]


def _likely_cause(scan: StoredScan) -> tuple[str, str]:
    if not {"dropped_samples", "bval"} <= set(scan.arrays):
        return "every result in the mask is zero or NaN.", "Check the input and the mask."
    counts = np.concatenate(list(_in_mask(scan, "dropped_samples")))
    dropped, volumes = int(np.median(counts)), scan.arrays["bval"].shape[0]
    if dropped >= volumes:
        return "the signal in the mask is zero, negative or NaN.", "Check that the mask is its own."
    if dropped:
        return (
            f"a typical voxel has only {volumes - dropped} usable samples of {volumes}; the rest "
            "are zero, negative or NaN.",
            "Check that it is the magnitude image, and that no step has emptied a shell.",
        )
    return "the signal may be the same in every volume.", "Check that it is the diffusion scan."


def require_fitted(scan: StoredScan, source: object = "", empty_mask_ok: bool = False) -> None:
    """Refuse results in which no voxel has a value. As a rule one chunk settles it."""
    name = next((n for n in ("diffusion_tensor", "fit_flags") if n in scan.images), None)
    if name is None:
        return
    voxels = 0
    for values in _in_mask(scan, name):
        if name == "fit_flags":
            fitted = np.nan_to_num(values).astype(np.uint16) & FitFlag.NOT_FITTED.value == 0
        else:  # Other tools write zeros where they have no fit.
            fitted = np.isfinite(values).all(axis=-1) & values.any(axis=-1)
        if fitted.any():
            return
        voxels += len(values)
    if voxels or not empty_mask_ok:
        cause, remedy = _likely_cause(scan) if voxels else _EMPTY
        start = "no" if source else "No"
        raise InputError(
            "nothing-fitted", source, f"{start} voxel could be fitted: {cause}", remedy
        )
