"""How far a large region's `se` lies from what every one of its voxels would give.

python -m docs.scripts.region_errors
"""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr

import dkiscale as dk
from dkiscale.analysis.roi import sampling
from tests.support.files import open_real

SCANS = ("mdt-b1k-b2k", "cfin-slice", "mrtrix-msmt")


def sampling_errors(fit: xr.Dataset, regions: int = 24) -> pd.DataFrame:
    """By region and map, as a share. Each region is the brain on one side of a line."""
    mask, (i, j, _) = fit.mask.values, np.indices(fit.mask.shape)
    weights = []
    for number, angle in enumerate(np.linspace(0, 2 * np.pi, regions, endpoint=False)):
        height = np.cos(angle) * i + np.sin(angle) * j
        beyond = (height - np.quantile(height[mask], 0.5)).clip(0) * mask
        weights.append(beyond if number % 2 else beyond > 0)
    sampled = dk.roi_table(fit, weights=np.stack(weights, -1))
    with mock.patch.object(sampling, "SAMPLE", mask.size):
        whole = dk.roi_table(fit, weights=np.stack(weights, -1))
    shares = sampled.assign(share=sampled["se"] / whole["se"] - 1).dropna(subset="share")
    return shares.pivot(index="label", columns="map", values="share")


def main() -> None:
    warnings.simplefilter("ignore", dk.InputWarning)
    fits = (dk.derive_maps(dk.fit(open_real(name))).compute() for name in SCANS)
    percents = 100 * pd.concat(map(sampling_errors, fits)).abs()
    print(f"Differences in per cent, over {len(percents)} regions:")
    print(percents.quantile([0.5, 0.95, 1]).round(1).to_string())


if __name__ == "__main__":
    main()
