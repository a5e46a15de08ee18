"""What denoising removed, by voxel and by volume."""

from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from dkiscale.base.types import Array
from dkiscale.dataset.bridge import aligned_arrays, map_chunks, take_image
from dkiscale.dataset.masks import gather, scatter
from dkiscale.dataset.variables import VARIABLES

DENOISE_RESIDUALS = ("denoise_residual", "denoise_residual_by_volume")
_EXPONENTS = 255  # of a finite float32
_BY_VOLUME = {"long_name": "RMS over the mask of what denoising removed", "units": "a.u."}


def _measure(blocks: dict[str, Array], index: tuple[int, ...], raw: str) -> dict[str, Array]:
    """Squares are summed by binary exponent. Such sums are exact, so chunks change no bit."""
    mask = blocks["mask"]
    voxels = np.flatnonzero(mask.T)
    before, after = gather(blocks[raw], voxels), gather(blocks["dwi"], voxels)
    filled = before.any(axis=0)
    sums, counts = np.zeros((2, len(voxels)))
    table = np.zeros((len(before), _EXPONENTS + 1))  # The last column counts.
    for row, first, second in zip(table, before, after, strict=True):
        squares = np.square(first - second).astype(np.float32, copy=False)
        known = np.isfinite(squares)
        squares[~known] = 0
        sums += squares
        counts += known
        row[:-1] = np.bincount(squares.view(np.int32) >> 23, squares, _EXPONENTS)
        row[-1] = np.count_nonzero(known & filled)
    image = scatter(np.sqrt(sums / counts), voxels, mask.shape, after.dtype)
    return {"image": image, "table": table[None, None, None]}


def _root_mean(table: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.sqrt(table[:, :-1].sum(axis=1) / table[:, -1])


def with_residuals(scan: xr.Dataset, raw: str) -> xr.Dataset:
    """Replace the variable `raw` by summaries of how it differs from `dwi`."""
    arrays = aligned_arrays(scan, ["dwi", raw, "mask"])
    boxes = map_chunks(partial(_measure, raw=raw), arrays, "residual")
    image = take_image(boxes, "image", arrays["mask"].chunks, (), arrays["dwi"].dtype)
    shape = (scan.sizes["volume"], _EXPONENTS + 1)
    table = take_image(boxes, "table", boxes.chunks, shape, "float64").sum(axis=(0, 1, 2))
    by_volume = da.map_blocks(_root_mean, table, drop_axis=1, meta=np.empty(0))
    return scan.drop_vars(raw).assign(
        denoise_residual=VARIABLES["denoise_residual"].wrap(image),
        denoise_residual_by_volume=("volume", by_volume, _BY_VOLUME),
    )
