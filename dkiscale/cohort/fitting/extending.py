"""Adding to a finished store, while computing and compressing only what is new."""

from collections.abc import Sequence

import xarray as xr

from dkiscale.base.errors import warn
from dkiscale.checks.accepting import Codes, accepting
from dkiscale.checks.axes import require_sound_axes
from dkiscale.dataset.provenance import accepted_in, record, source_of
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.store.reader import STORE_NAME, dataset_from
from dkiscale.io.store.stored import StoredScan
from dkiscale.maps.registry import MAPS
from dkiscale.ops.maps import measured_terms, supported_by
from dkiscale.options.option import Options
from dkiscale.pipeline.recipe import mapped
from dkiscale.pipeline.save import Saving
from dkiscale.pipeline.store_writer import write_dataset


def grown(stored: StoredScan, fit: xr.Dataset, result: xr.Dataset, saving: Saving) -> StoredScan:
    """Stage `result`, which was made from the store's `fit`. Untouched images are copied."""
    place, copied = OnDisk(saving.stage / STORE_NAME), {}
    place.local.mkdir()
    for name in stored.images:
        if getattr(result[name].data, "name", None) == fit[name].data.name:
            array = stored.arrays[name]
            for key in map(array.key, array.indices()):
                (place / key).write_chunk((stored.place / key).read_bytes())
            copied[name] = array, stored.manifest.checksums[name]
    return StoredScan(place, write_dataset(result, place, "Deriving", copied))


def lacks_noise(stored: StoredScan, maps: Sequence[str]) -> bool:
    """The first release's stores hold too little for standard errors."""
    return any(MAPS[name].error_of for name in maps) and "noise_levels" not in stored


def with_maps(
    stored: StoredScan,
    maps: Sequence[str],
    mapping: Options,
    accept: Codes,
    exported: bool,
    saving: Saving,
) -> StoredScan:
    """The store with these maps among its own. Those that are `exported` need sound axes."""
    held, chosen = stored.attrs["options"].get("maps", []), [MAPS[name] for name in maps]
    directed = exported and any(entry.dims for entry in chosen)
    if {*maps} <= {*held} and not directed:
        return stored
    result = fit = dataset_from(stored.place, stored.manifest)
    possible = supported_by(measured_terms(fit), chosen, source_of(fit, "bval"))
    if left_out := ", ".join(entry.name for entry in chosen if entry not in possible):
        cause = f"the scan has too few directions for {left_out}, so no such map is made."
        warn("maps-left-out", source_of(fit, "bval"), cause)
    if directed or any(entry.error_of for entry in chosen):
        result = accepting(result, accept)
    if directed:
        result = require_sound_axes(result)
    if new := [entry.name for entry in possible if entry.name not in held]:
        result = mapped(result, mapping.replace(maps=new, se=False))
        result = record(result, maps=[*held, *new])
    elif accepted_in(result.attrs) == accepted_in(stored.attrs):
        return stored
    return grown(stored, fit, result, saving)
