"""The clusters of voxels whose family-wise p is significant."""

import numpy as np
import pandas as pd
from scipy import ndimage

from dkiscale.analysis.stats.core.inference import Values
from dkiscale.base.types import Array
from dkiscale.dataset.grid import Grid
from dkiscale.options.stats import ALPHA

CLUSTER_COLUMNS = (
    *("map", "cluster", "voxels", "volume_mm3", "x", "y", "z"),
    *("effect", "se", "t", "p", "p_fdr", "p_fwe", "mean_effect", "contrast"),
)


def as_image(values: Array, chosen: Array, fill: float) -> Array:
    """An (i, j, k) image from a value for each chosen voxel, in NIfTI's order."""
    image = np.full(chosen.shape, fill, values.dtype, order="F")
    image.T[chosen.T] = values
    return image


def find_clusters(values: Values, chosen: Array, grid: Grid) -> tuple[Array, pd.DataFrame]:
    """Each chosen voxel's cluster or 0, and a row for each cluster, the largest first.

    A cluster's voxels share faces and the sign of their effect. Its place and its values are
    those of its largest |t|, but `p_fwe` is its smallest.
    """
    labels = np.zeros(len(values["t"]), np.int32)
    for sign in (1, -1):
        inside = (values["p_fwe"] <= ALPHA) & (sign * values["t"] > 0)
        found = ndimage.label(as_image(inside, chosen, False))[0].T[chosen.T]
        labels[inside] = found[inside] + labels.max()
    members = np.flatnonzero(labels)
    voxels = pd.DataFrame({name: column[members] for name, column in values.items()}, members)
    by_cluster = voxels.assign(height=voxels["t"].abs()).groupby(labels[members])
    peaks, sizes = by_cluster["height"].idxmax().to_numpy(int), by_cluster.size().to_numpy()
    indices = np.unravel_index(np.flatnonzero(chosen.T)[peaks], grid.shape, order="F")
    world = grid.affine[:3] @ np.vstack([*indices, np.ones(len(peaks))])
    table = voxels.loc[peaks].reset_index(drop=True)
    table = table.assign(
        voxels=sizes,
        volume_mm3=sizes * abs(np.linalg.det(grid.affine[:3, :3])),
        **dict(zip("xyz", world, strict=True)),
        p_fwe=by_cluster["p_fwe"].min().to_numpy(),
        mean_effect=by_cluster["effect"].mean().to_numpy(),
    ).sort_values(["voxels", "p"], ascending=[False, True])
    numbers = np.zeros(len(table) + 1, np.int32)
    numbers[table.index + 1] = np.arange(1, len(table) + 1)
    return numbers[labels], table.assign(cluster=numbers[table.index + 1]).reset_index(drop=True)
