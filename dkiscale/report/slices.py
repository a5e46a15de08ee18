"""What the fit's summaries by slice and volume say about dropout and misfit."""

import numpy as np

from dkiscale.base.types import Array
from dkiscale.io.store.stored import StoredScan

# In a slice with less of the mask than this share of the fullest one's, chance decides too much.
_LEAST_FULLNESS = 0.2
_LEAST_VOXELS = 30


class SliceSummary:
    """`residuals` (RMS), `mean_residuals` and `outlier_percent` are (k, volume), NaN for a slice
    with no tissue; or None if the fit did not keep them.
    """

    def __init__(self, scan: StoredScan) -> None:
        self._scheme = scan.scheme
        self.voxels = np.array([np.count_nonzero(plane) for plane in scan.tissue.T])
        fullest = self.voxels.max()
        self.judged = self.voxels >= max(_LEAST_FULLNESS * fullest, min(_LEAST_VOXELS, fullest), 1)
        self.residuals = scan.by_slice("slice_residuals")
        self.mean_residuals = scan.by_slice("slice_mean_residuals")
        counts = scan.by_slice("outlier_counts")
        voxels = np.where(self.voxels > 0, self.voxels, np.nan)[:, None]
        self.outlier_percent = None if counts is None else 100 * counts / voxels

    def by_volume(self, values: Array) -> Array:
        """The mean of (k, volume) values over the slices, weighted by their voxels."""
        weights = self.voxels[:, None] * np.isfinite(values)
        total = weights.sum(axis=0)
        return np.nansum(weights * values, axis=0) / np.where(total > 0, total, np.nan)

    def worst_outlier_percent(self) -> float:
        """Not of baselines: in a sound scan, pulsation makes outliers of many of their voxels."""
        if self.outlier_percent is None:
            return np.nan
        weighted = slice(None) if self._scheme is None else ~self._scheme.baselines
        judged = self.outlier_percent[self.judged][:, weighted]
        return float(judged.max()) if judged.size else np.nan

    def _shells(self) -> list[Array]:
        if self._scheme is None:
            return []
        return [self._scheme.shells == shell for shell in range(self._scheme.shell_count)]

    def slice_misfit(self) -> float:
        if self.residuals is None:
            return np.nan
        judged = self.residuals[self.judged & np.isfinite(self.residuals).all(axis=1)]
        shells = [judged[:, members] for members in self._shells() if len(judged)]
        return max(((s.max(axis=1) / np.median(s, axis=1)).max() for s in shells), default=np.nan)

    def shell_misfit(self) -> float:
        if self.mean_residuals is None:
            return np.nan
        means = self.by_volume(self.mean_residuals)
        return max((100 * abs(means[shell].mean()) for shell in self._shells()), default=np.nan)
