"""Turning samples too large to be signal into gaps, which every denoiser works around."""

import xarray as xr

from dkiscale.base.types import Array
from dkiscale.dataset.bridge import aligned_arrays, map_images
from dkiscale.dataset.first_pass import summarise
from dkiscale.dataset.variables import VARIABLES
from dkiscale.denoisers.gaps import signal_ceiling, without_spikes


def _block(blocks: dict[str, Array], region: tuple[range, ...]) -> dict[str, Array]:
    return {"dwi": without_spikes(blocks["dwi"], blocks["ceiling"].item())}


def drop_spikes(scan: xr.Dataset, now: bool) -> xr.Dataset:
    # Three slices give the scale. All of them would make a lazy graph hold the whole scan.
    slices = sorted({scan.sizes["k"] * quarter // 4 for quarter in (1, 2, 3)})
    ceiling = summarise(signal_ceiling, scan.isel(k=slices), "ceiling", now, masked=False)
    arrays = {**aligned_arrays(scan, ["dwi"]), "ceiling": ceiling}
    return map_images(_block, scan, arrays, [VARIABLES["dwi"]], "spikes")
