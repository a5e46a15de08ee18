"""A map's JSON sidecar, after BEP016, and the links through which it names its sources.

A source is named `bids:NAME:PATH`, where `DatasetLinks` in dataset_description.json gives NAME's
place.
"""

import itertools
import json
from collections.abc import Iterable, Mapping
from typing import Any
from urllib.parse import quote

from dkiscale.cohort.ledger.records import Record
from dkiscale.cohort.names import entities_of
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import is_url
from dkiscale.io.store.stored import StoredScan
from dkiscale.options.estimators import model_of

DESCRIPTION, LINKS = "dataset_description.json", "DatasetLinks"
_MODELS = {"dki": "Diffusion kurtosis imaging", "dti": "Diffusion tensor imaging"}
_ENCODINGS = {"v1": "unit3vector", "color_fa": "dec"}
_FIT_METHODS = ("ols", "wls", "iwls", "nlls")  # the estimators for which BEP016 reserves a name


def uri_of(place: object) -> str:
    text = quote(str(place), safe="/:@", errors="surrogateescape")
    return text if is_url(str(place)) else f"file://{text}"


def _bids_uri(uri: str, links: Mapping[str, Any]) -> str | None:
    """By way of the nearest of the links that hold it."""
    starts = {name: str(link).removesuffix("/") + "/" for name, link in links.items()}
    paths = {name: uri[len(start) :] for name, start in starts.items() if uri.startswith(start)}
    name = min(paths, key=lambda name: len(paths[name]), default=None)
    return None if name is None else f"bids:{name}:{paths[name]}"


def with_links(links: Mapping[str, Any], folder: Location, files: Iterable[str]) -> dict[str, Any]:
    """Add the source's folder and, for files that lie outside it, their bucket or file system."""
    found = dict(links)

    def add(word: str, uri: str) -> None:
        names = (f"{word}{number if number > 1 else ''}" for number in itertools.count(1))
        if uri not in found.values():
            found[next(name for name in names if name not in found)] = uri

    add("source", uri_of(folder))
    for uri in map(uri_of, files):
        if not _bids_uri(uri, found):
            scheme, _, host, *_ = uri.split("/")
            add("root", f"{scheme}//{host}/")
    return found


def source_uris(out: Location, record: Record) -> dict[str, str]:
    """By role, the images and transforms that a scan's maps were made from."""
    try:
        links = dict(json.loads((out / DESCRIPTION).read_bytes())[LINKS])
    except (FileNotFoundError, ValueError, LookupError, TypeError):
        links = {}  # The user has taken them out, which should cost no scan its results.
    return {
        role: _bids_uri(uri_of(found.path), {**links, "": uri_of(out)}) or uri_of(found.path)
        for role, found in record.inputs.items()
        if role.startswith(("dwi", "template", "transform"))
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
