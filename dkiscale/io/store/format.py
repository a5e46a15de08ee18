"""A store's metadata. The root `zarr.json` is written last, and so marks the store complete.

Besides the Dataset's attributes it holds the format version, a checksum for every chunk, and a
copy of each array's metadata, so that opening a store reads one file.
"""

import json
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import google_crc32c
import numpy as np

from dkiscale.base.errors import InputError
from dkiscale.base.json_text import to_json
from dkiscale.base.version import VERSION
from dkiscale.io.files.journal import MARKER
from dkiscale.io.files.location import Location
from dkiscale.io.store.arrays import TEXT, StoredArray, damaged_store

STORE_FORMAT = 1
VERSION_KEY = "dkiscale_format_version"
FILES_KEY = "dkiscale_files"  # those that were saved with the store
_CHECKSUMS_KEY = "dkiscale_checksums"
_PACKAGES = ("numpy", "scipy", "numba", "dask", "xarray", "zarr", "nibabel")

Checksums = Mapping[tuple[int, ...], int]


@dataclass(frozen=True)
class Manifest:
    """All that a store holds but its chunks."""

    arrays: Mapping[str, StoredArray]
    checksums: Mapping[str, Checksums]
    attrs: Mapping[str, Any]


def _dumps(document: Any) -> bytes:
    return to_json(document).encode()


@lru_cache(maxsize=256)
def _layout_document(
    shape: tuple[int, ...], chunks: tuple[int, ...], dtype: str, compressed: bool
) -> bytes:
    """Zarr takes a millisecond over each, and layouts repeat within a store and a cohort."""
    import zarr  # Only writing needs it, and it takes 0.15 s to import.
    from zarr.codecs import BloscCodec, Crc32cCodec, TransposeCodec

    blosc = BloscCodec.from_dict(
        {"name": "blosc", "configuration": {"cname": "lz4", "clevel": 5, "shuffle": "shuffle"}}
    )
    files: dict[str, Any] = {}
    zarr.create_array(
        files,
        shape=shape,
        chunks=chunks,
        dtype=str if dtype == TEXT else dtype,
        fill_value=np.nan if dtype.startswith("float") else None,
        filters=[TransposeCodec(order=range(len(shape))[::-1])] if len(shape) > 1 else [],
        compressors=[blosc, Crc32cCodec()] if compressed else [Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        zarr_format=3,
    )
    return bytes(files[MARKER].to_bytes())


def _array_document(array: StoredArray) -> dict[str, Any]:
    layout = _layout_document(array.shape, array.chunk_shape, array.dtype, array.compressed)
    return {**json.loads(layout), "attributes": dict(array.attrs), "dimension_names": array.dims}


def _parse_array(name: str, document: Mapping[str, Any]) -> StoredArray:
    return StoredArray(
        name,
        dims=tuple(document.get("dimension_names") or ()),
        shape=tuple(document["shape"]),
        chunk_shape=tuple(document["chunk_grid"]["configuration"]["chunk_shape"]),
        dtype=document["data_type"],
        compressed=any(codec["name"] == "blosc" for codec in document["codecs"]),
        attrs=document["attributes"],
    )


def _layout_checksum(array: StoredArray) -> int:
    layout = [array.dims, array.shape, array.chunk_shape, array.dtype, array.compressed]
    return int(google_crc32c.value(_dumps(layout)))


def _pack(checksums: Iterable[int]) -> str:
    return "".join(f"{checksum:08x}" for checksum in checksums)


def write_manifest(store: Location, manifest: Manifest) -> None:
    """Complete a store whose chunks are all written."""
    documents, packed = {}, {}
    for name, array in manifest.arrays.items():
        documents[name] = _array_document(array)
        (store / f"{name}/{MARKER}").write_chunk(_dumps(documents[name]))
        chunks = (manifest.checksums[name][index] for index in array.indices())
        packed[name] = _pack([_layout_checksum(array), *chunks])
    versions = {name: sys.modules[name].__version__ for name in _PACKAGES if name in sys.modules}
    root = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": {
            **manifest.attrs,
            "versions": {"dkiscale": VERSION, "python": sys.version.split()[0], **versions},
            VERSION_KEY: STORE_FORMAT,
            _CHECKSUMS_KEY: packed,
        },
        "consolidated_metadata": {
            "kind": "inline",
            "must_understand": False,
            "metadata": documents,
        },
    }
    (store / MARKER).write_chunk(_dumps(root))


def read_marker(store: Location) -> dict[str, Any]:
    """The root document of a complete dkiscale store of any format version."""
    try:
        root: dict[str, Any] = json.loads((store / MARKER).read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise InputError(
            "unfinished-store",
            store,
            f"not a finished dkiscale store, as it has no {MARKER}.",
            "If the run that wrote it was stopped, run it again; if it holds images, name the "
            "image itself.",
        ) from None
    except (json.JSONDecodeError, UnicodeDecodeError):
        raise damaged_store(store, MARKER, "is not valid JSON") from None
    attrs = root.get("attributes") if isinstance(root, dict) else None
    if not isinstance(attrs, dict) or not isinstance(attrs.get(VERSION_KEY), int):
        raise InputError(
            "foreign-store",
            store,
            "a Zarr store that dkiscale did not write.",
            "Open it with xarray and give its arrays to dkiscale.create_dataset.",
        )
    return root


def read_manifest(store: Location) -> Manifest:
    root = read_marker(store)
    attrs = root["attributes"]
    version = attrs.pop(VERSION_KEY)
    attrs.pop(FILES_KEY, None)
    if version > STORE_FORMAT:
        raise InputError(
            "newer-store",
            store,
            f"has store format version {version}, but dkiscale {VERSION} reads only up to version "
            f"{STORE_FORMAT}.",
            "Upgrade dkiscale.",
        )
    arrays, checksums = {}, {}
    try:
        for name, packed in attrs.pop(_CHECKSUMS_KEY).items():
            array = _parse_array(name, root["consolidated_metadata"]["metadata"][name])
            layout, *chunks = np.frombuffer(bytes.fromhex(packed), ">u4").tolist()
            if layout != _layout_checksum(array):
                raise ValueError(name)
            arrays[name], checksums[name] = array, dict(zip(array.indices(), chunks, strict=True))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise damaged_store(store, MARKER, f"has been altered ({error})") from error
    return Manifest(arrays, checksums, attrs)
