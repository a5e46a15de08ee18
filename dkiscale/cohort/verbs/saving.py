"""Saving a variable that was derived from `open_cohort` as one more map of each scan."""

import io
import re
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array, PathLike
from dkiscale.base.words import some_of
from dkiscale.cohort import names
from dkiscale.cohort.fitting.extending import grown
from dkiscale.cohort.ledger.documents import RECORDS
from dkiscale.cohort.ledger.pooling import finished_scans
from dkiscale.cohort.ledger.records import Record
from dkiscale.cohort.ledger.remembered import read_remembered
from dkiscale.cohort.ledger.status import State, find_output
from dkiscale.cohort.run.outputs import Outputs
from dkiscale.cohort.verbs.amending import Amendment, source_folders
from dkiscale.cohort.verbs.running import do_jobs, job_for
from dkiscale.dataset.compute import compute, current_client
from dkiscale.dataset.grid import SPACE, Grid, grid_of
from dkiscale.dataset.variables import VARIABLES
from dkiscale.io.files.location import Location
from dkiscale.io.files.storage import StorageOptions, with_storage_options
from dkiscale.io.store.reader import dataset_from
from dkiscale.io.store.stored import StoredScan
from dkiscale.maps.registry import MAPS
from dkiscale.options.cohort import RUNNING
from dkiscale.options.option import Options
from dkiscale.pipeline.workspace import temporary

_DIMS = ("scan", *SPACE)


@dataclass(frozen=True)
class AddImage(Amendment):
    """A job's scan is the file in which its values wait."""

    label = "Saving"

    name: str
    attrs: dict[str, str]

    def amend(self, outputs: Outputs, record: Record, stored: StoredScan) -> None:
        values = np.load(io.BytesIO(outputs.job.scan.read_bytes()))
        values = np.where(
            stored.mask, values, np.nan if values.dtype.kind == "f" else values.dtype.type(0)
        )
        fit = dataset_from(stored.place, stored.manifest)
        image = xr.Variable(
            SPACE, da.from_array(values, fit["mask"].chunks, name=False), self.attrs
        )
        extended = grown(stored, fit, fit.assign({self.name: image}), outputs.saving)
        record = replace(record, saved=sorted({*record.saved, self.name}))
        outputs.add(record, stored, extended, record.kinds, [self.name])


def _check_name(name: Any, out: Location, states: list[State], overwrite: bool) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", name):
        remedy = "Give one of small letters, digits and underscores, such as mk_ratio."
        raise InputError("bad-argument", "", f"A map cannot have the name {name!r}.", remedy)
    ours = {*VARIABLES, *(entry.variable for entry in MAPS.with_errors()), *names.FIBRE_IMAGES}
    ours |= {*_DIMS, "grid", "bval", "gx", "gy", "gz", "gain", "volume", "axis", "all"}
    records = [state.record for state in states if state.record]
    saved = {image for record in records for image in record.saved}
    held = {image for record in records for image in record.images} - (saved & {name})
    # A file's name has no underscores, and must stand for one map.
    if names.map_ending(name) in map(names.map_ending, ours | held):
        cause = f"The name {name} is taken, by dkiscale or by a map that differs in underscores."
        raise InputError("bad-argument", "", cause, "Give another name.")
    if name in saved and not overwrite:
        remedy = "Give another name, or replace it with overwrite=True."
        raise InputError("output-exists", out, f"already has a map {name}.", remedy)


def _check_grid(variable: xr.DataArray, states: list[State]) -> None:
    grid = grid_of(variable.isel(scan=0).to_dataset(name="image"))
    records = (state.record for state in states if state.record)
    if odd := [r.scan for r in records if not grid.matches(Grid((*r.shape,), np.array(r.affine)))]:
        cause = f"The variable is not on the grid of {some_of(odd)}."
        raise InputError("grid-mismatch", "", cause, "Do not crop, flip or resample it.")


def _put(block: Array, folder: Location, block_id: tuple[int, ...] = ()) -> Array:
    content = io.BytesIO()
    np.save(content, block[0])
    (folder / f"{block_id[0]}.npy").write_bytes(content.getbuffer())
    return np.ones((1, 1, 1, 1), bool)


@with_storage_options
def write_cohort_map(
    variable: xr.DataArray,
    cohort: PathLike,
    name: str | None = None,
    *,
    description: str = "",
    units: str = "1",
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> None:
    """Save a variable as a map of each of its scans, in the cohort's stores and as NIfTI.

    `open_cohort`, `roi`, `resample` and `stats` then know it by name. It has no value outside a
    scan's mask. A scan that is fitted again loses it, since it was made from the old fit.

    Args:
        variable: A number for each scan and voxel, such as `cohort.rk / cohort.ak`. It is computed
            on the current Dask client if any.
        cohort: The folder or URL that was given to `open_cohort`.
        name: The map's name, of small letters, digits and underscores. By default the variable's.
        description: What it is, for its sidecar.
        units: Its units, likewise.
        overwrite: Replace a map of this name that you saved before.
    """
    dims = getattr(variable, "dims", ()) if isinstance(variable, xr.DataArray) else ()
    if (
        set(dims) != set(_DIMS)
        or "scan" not in variable.coords
        or variable.dtype.kind not in "biuf"
    ):
        cause = f"A map needs real numbers on the dimensions {', '.join(_DIMS)}."
        raise InputError("bad-argument", "", cause, "Derive it from the result of `open_cohort`.")
    out, label = find_output(cohort), variable.name if name is None else name
    states, _ = finished_scans(out, variable["scan"].values)
    if len(states) != variable.sizes["scan"]:
        raise InputError("bad-argument", "", "The variable has a scan twice.", "Select each once.")
    _check_name(label, out, states, overwrite)
    _check_grid(variable, states)
    attrs = {"long_name": str(description or label), "units": str(units)}
    task = AddImage(out, source_folders(out, read_remembered(out)), str(label), attrs)
    values = da.asarray(variable.transpose(*_DIMS).data).rechunk((1, -1, -1, -1))
    # Every value is computed before any store changes, as one scan's may depend on the others'.
    with temporary(out / RECORDS) as folder:
        put = values.map_blocks(_put, folder, chunks=(1, 1, 1, 1), meta=np.empty((0,) * 4, bool))
        compute(put, label="Computing")
        jobs = [job_for(task, state, folder / f"{n}.npy") for n, state in enumerate(states)]
        do_jobs(jobs, len(jobs), Options(RUNNING), out, out, current_client()).checked(out)
