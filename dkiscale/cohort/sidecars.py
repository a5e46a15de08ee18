"""A map's JSON sidecar, after BEP016, and the links through which it names its sources.

A source is named `bids:NAME:PATH`, where `DatasetLinks` in dataset_description.json gives NAME's
place.
"""

import json
import os
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

from dkiscale.cohort.ledger.records import Record
from dkiscale.cohort.names import entities_of
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import locate
from dkiscale.io.store.stored import StoredScan
from dkiscale.options.estimators import model_of

DESCRIPTION, LINKS = "dataset_description.json", "DatasetLinks"
_MODELS = {"dki": "Diffusion kurtosis imaging", "dti": "Diffusion tensor imaging"}
_ENCODINGS = {"v1": "unit3vector", "color_fa": "dec"}
_FIT_METHODS = ("ols", "wls", "iwls", "nlls")  # the estimators for which BEP016 reserves a name


def link_to(place: Location, out: Location) -> str:
    """Relative to the output, since the folders above a study often hold people's names."""
    text = str(place)
    if place.local:
        text = os.path.relpath(text, str(out)) if out.local else place.name
    return quote(text, safe="/:@", errors="surrogateescape")


def source_uris(out: Location, source: str, record: Record) -> dict[str, str]:
    """By role, the images and transforms that a scan's maps were made from.

    One that lies outside the `source` folder is given by its name alone.
    """
    try:
        links = dict(json.loads((out / DESCRIPTION).read_bytes())[LINKS])
    except (FileNotFoundError, ValueError, LookupError, TypeError):
        links = {}  # The user has taken them out, which should cost no scan its results.
    name = next((n for n, link in links.items() if link == link_to(locate(source), out)), "source")

    def uri(path: str) -> str:
        inside = path.startswith(f"{source}/")
        relative = path[len(source) + 1 :] if inside else path.rpartition("/")[2]
        return f"bids:{name}:" * inside + quote(relative, errors="surrogateescape")

    roles = ("dwi", "template", "transform")
    return {
        role: uri(found.path) for role, found in record.inputs.items() if role.startswith(roles)
    }


def sidecar(
    stored: StoredScan, variable: str, stem: str, sources: Mapping[str, str]
) -> dict[str, Any]:
    array, options = stored.manifest.arrays[variable], stored.manifest.attrs.get("options", {})
    if options.get("estimator") in _FIT_METHODS:
        options = {"FitMethod": options["estimator"], **options}
    fields = {
        "Description": array.attrs.get("long_name", variable),
        "Units": array.attrs.get("units", "1"),
        "Model": {"Description": _MODELS[model_of(options)], "Parameters": options},
        "SkullStripped": "mask" in {**stored.manifest.attrs.get("inputs", {}), **options},
        "Sources": list(sources.values()),
    }
    entities = entities_of(stem)
    if "space" in entities:
        fields["SpatialReference"] = sources.get("template", fields["Sources"][0])
    if "res" in entities:
        fields["Resolution"] = " x ".join(f"{size:.4g}" for size in stored.grid.voxel_size) + " mm"
    if array.dims[3:] == ("axis",):
        kind = _ENCODINGS.get(variable, "3vector")
        fields["OrientationEncoding"] = {"Type": kind, "Reference": "xyz", "EncodingAxis": 3}
    if "flag_masks" in array.attrs:
        bits = map(str, array.attrs["flag_masks"])
        fields["Flags"] = dict(zip(bits, array.attrs["flag_meanings"].split(), strict=True))
    return fields
