"""A cohort's stores as one lazy Dataset."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache, partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError, warn
from dkiscale.base.types import Array, PathLike
from dkiscale.base.words import some_of
from dkiscale.cohort.covariates import IDENTITY, describe_scans
from dkiscale.cohort.fitting.task import differing
from dkiscale.cohort.ledger.documents import digest
from dkiscale.cohort.ledger.pooling import finished_scans
from dkiscale.cohort.ledger.records import Record, has_grown
from dkiscale.cohort.ledger.status import find_output
from dkiscale.dataset.grid import Grid
from dkiscale.io.files.archive import InZip
from dkiscale.io.files.checksum import Seen
from dkiscale.io.files.location import Location
from dkiscale.io.files.storage import StorageOptions, with_storage_options
from dkiscale.io.store.arrays import StoredArray, read_chunk
from dkiscale.io.store.format import Manifest, read_manifest
from dkiscale.io.store.reader import dataset_from
from dkiscale.maps.registry import MAPS
from dkiscale.ops.stacks import OWN_STORES
from dkiscale.options.estimators import DIRECTION
from dkiscale.options.uncertainty import SAMPLE_WORD

# These follow each scan's own gradient table, so one scan's would not describe another.
_OWN_DIMENSIONS = {"volume", DIRECTION, SAMPLE_WORD}
_GRIDS_NAMED = 5


@lru_cache(maxsize=4)
def _open(store: Location, seen: Seen) -> tuple[Location, Manifest]:
    """Tasks on one scan tend to run together."""
    storage = InZip(store)
    if Seen.of(storage.file.stat()).size != seen.size and not has_grown(storage.file, seen):
        raise InputError(
            "store-changed", store, "has changed since the cohort was opened.", "Open it again."
        )
    return storage, read_manifest(storage)


def _unstacked(store: Location, seen: Seen, stacked: Sequence[str]) -> xr.Dataset:
    """What one scan has beyond the cohort's variables, and the `s0` by which it is known."""
    return dataset_from(*_open(store, seen)).drop_vars({*stacked} - {"s0"}, errors="ignore")


def _read_block(stores: Array, *numbers: Array, like: StoredArray) -> Array:
    try:
        return _cut(stores, numbers, like)
    except InputError:  # A store that has gained a map holds its chunks at other places.
        _open.cache_clear()
        return _cut(stores, numbers, like)


def _cut(stores: Array, numbers: Sequence[Array], like: StoredArray) -> Array:
    """A chunk of one scan's image, cut as `like` is, however that scan's store was cut."""
    storage, manifest = _open(*stores.item())
    array = manifest.arrays[like.name]
    if array.shape != like.shape:
        raise InputError(
            "scans-differ",
            stores.item()[0],
            f"its `{like.name}` has shape {array.shape}, but the first scan's has {like.shape}.",
            "Run all the scans alike, or choose some with `scans=`.",
        )
    wanted = like.region(tuple(number.item() for number in numbers))
    block = np.empty([part.stop - part.start for part in wanted], like.dtype, order="F")
    for index in array.indices():
        held = array.region(index)
        shared = [
            (max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(wanted, held, strict=True)
        ]
        if all(start < stop for start, stop in shared):
            chunk = read_chunk(storage, array, index, manifest.checksums[like.name][index])
            block[_within(wanted, shared)] = chunk[_within(held, shared)]
    return block[None]


def _within(region: tuple[slice, ...], spans: list[tuple[int, int]]) -> tuple[slice, ...]:
    pairs = zip(region, spans, strict=True)
    return tuple(slice(start - part.start, stop - part.start) for part, (start, stop) in pairs)


def _stacked(stores: da.Array, array: StoredArray) -> da.Array:
    """Dask would lay out every block's number ahead, so each axis brings its own instead."""
    chunks = da.core.normalize_chunks(array.chunk_shape, array.shape)
    axes = range(1, 1 + len(chunks))
    numbers = [(da.arange(len(chunks[axis - 1]), chunks=1), (axis,)) for axis in axes]
    return da.blockwise(
        _read_block,
        (0, *axes),
        stores,
        (0,),
        *itertools.chain(*numbers),
        adjust_chunks=dict(zip(axes, chunks, strict=True)),
        align_arrays=False,
        meta=np.empty((0,) * (1 + len(chunks)), array.dtype),
        token=f"read-{array.name}",
        like=array,
    )


def _check_one_grid(out: Location, records: Sequence[Record]) -> None:
    alike: dict[str, list[Record]] = defaultdict(list)
    for record in records:
        alike[str((record.shape, record.affine))].append(record)
    groups: list[tuple[Grid, list[str]]] = []
    others: list[str] = []
    for same in sorted(alike.values(), key=len, reverse=True):
        grid = Grid(tuple(same[0].shape), np.array(same[0].affine))
        members = next((scans for known, scans in groups if known.matches(grid)), None)
        if members is None and len(groups) < _GRIDS_NAMED:
            groups.append((grid, members := []))
        (others if members is None else members).extend(record.scan for record in same)
    if len(groups) > 1:
        lines = [f"  {some_of(scans, 10)}: {grid}" for grid, scans in groups]
        lines += [f"  {some_of(others, 10)}: other grids"] * bool(others)
        raise InputError(
            "grid-mismatch",
            out,
            "\n".join(["its scans are on different grids, so they cannot be stacked.", *lines, ""]),
            "Resample them to a template with `dkiscale resample`, choose some with "
            "`scans=`, or compare regions with `dkiscale roi`.",
        )


def _warn_of_partial_maps(out: Location, records: Sequence[Record]) -> None:
    maps = {entry.variable for entry in MAPS.with_errors()}
    held = {name for r in records for name in r.images if name in maps or name in r.saved}
    if lacking := [record for record in records if not held <= {*record.images}]:
        absent = sorted({name for record in lacking for name in held - {*record.images}})
        scans = some_of([record.scan for record in lacking])
        cause = f"maps that not every scan has are left out: {some_of(absent, 8)} (see {scans})."
        warn("maps-differ", out, cause, "Add them with `dkiscale maps`, or save your own again.")


def check_alike(out: Location, records: Sequence[Record]) -> None:
    _check_one_grid(out, records)
    first = records[0]
    mine = {**first.options, "mask": None}
    if odd := [
        r.scan
        for r in records
        if differing(mine, {**r.options, "mask": None}) - {"keep_dwi", "template"}
    ]:
        warn(
            "options-differ",
            out,
            f"{some_of(odd)} had other options than {first.scan}.",
            "Run them all alike.",
        )


@with_storage_options
def open_cohort(
    path: PathLike,
    scans: str | Iterable[str] | None = None,
    *,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Open a cohort's finished scans as one lazy Dataset, with a `scan` dimension.

    The scans must lie on one grid. Their entities, protocols and covariates (the columns of
    participants.tsv, sessions.tsv and a table of paths) are coordinates on `scan`. Scans that are
    excluded or not done are left out, with a warning.

    Args:
        path: The output folder of `dkiscale run`.
        scans: The names of the scans to take. By default all.
    """
    out = find_output(path)
    states, excluded = finished_scans(out, scans)
    records = [state.record for state in states if state.record]
    check_alike(out, records)
    _warn_of_partial_maps(out, records)

    stores = np.empty(len(records), object)
    for number, (state, record) in enumerate(zip(states, records, strict=True)):
        stores[number] = state.store, next(iter(record.files.values()))
    storage, manifest = _open(*stores[0])
    first = dataset_from(storage, manifest)
    everywhere = set.intersection(*(set(record.images) for record in records))
    # As an array, each task gets its own store's name, and not the whole list.
    listed = da.from_array(
        stores, 1, f"stores-{digest([(str(store), seen) for store, seen in stores])}"
    )
    variables = {
        name: xr.Variable(("scan", *array.dims), _stacked(listed, array), array.attrs)
        for name, array in manifest.arrays.items()
        if name in everywhere and _OWN_DIMENSIONS.isdisjoint(array.dims)
    }
    dims = {dim for variable in variables.values() for dim in variable.dims}
    coordinates: dict[Any, Any] = {n: c for n, c in first.coords.items() if set(c.dims) <= dims}
    table = describe_scans(out, states)
    empty = [name for name in IDENTITY if table[name].isna().all()]
    for name, column in table.drop(columns=empty).items():
        taken = name != "scan" and (name in variables or name in coordinates or name in dims)
        coordinates[f"{name}_given" if taken else name] = ("scan", column.to_numpy())
    attrs = {"options": first.attrs.get("options", {})}
    if excluded:
        attrs["excluded_scans"] = {state.entry.name: state.reason for state in excluded}
    cohort = xr.Dataset(variables, coordinates, attrs)
    rest = partial(_unstacked, stacked=[*variables])
    cohort.encoding[OWN_STORES] = {
        record.scan: partial(rest, *store) for record, store in zip(records, stores, strict=True)
    }
    return cohort
