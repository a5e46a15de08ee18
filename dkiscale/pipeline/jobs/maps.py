"""The jobs behind `dkiscale maps` and `dkiscale export`."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.options.tools import TOOLS
from dkiscale.clusters.connect import use_cluster
from dkiscale.clusters.resources import Resources, allocate
from dkiscale.dataset.compute import compute
from dkiscale.dataset.grid import SPACE, grid_of
from dkiscale.dataset.known_maps import MAPS
from dkiscale.dataset.provenance import record, source_of
from dkiscale.dataset.variables import require
from dkiscale.checks.fitted import require_fitted
from dkiscale.io.files.location import locate
from dkiscale.io.nifti.output import export_images, file_name
from dkiscale.io.files.paths import is_nifti_name
from dkiscale.io.publish import check_replaceable, is_ours, staged_output
from dkiscale.io.files.scratch import scratch_folder
from dkiscale.io.storage import Folder
from dkiscale.io.store.reader import open_store
from dkiscale.pipeline.store_writer import write_dataset
from dkiscale.ops.open_tensors import open_tensors
from dkiscale.pipeline.writers import write_tensors
from dkiscale.maps.registry import BOTH_TENSORS, DIFFUSION
from dkiscale.ops.peaks import NEEDS_TENSORS
from dkiscale.pipeline.jobs.fit import STORE_NAME, maps_of_earlier_fit
from dkiscale.pipeline.workspace import on_this_machine
from dkiscale.pipeline.steps.mapping import Mapping


@dataclass(frozen=True)
class TensorSource:
    """A store, or another tool's images."""

    store: str | None = None
    dt: str | None = None
    dkt: str | None = None
    tool: str | None = None
    mask: str | None = None

    def __post_init__(self) -> None:
        if self.store and (self.dt or self.dkt or self.tool or self.mask):
            raise InputError(
                f"{self.store}: a store has its own tensors and mask. Leave out --dt, --dkt, "
                "--from and --mask, or leave out the store."
            )
        if not (self.store or self.dt):
            raise InputError("Give a store, or another tool's tensors with --dt, --dkt and --from.")
        if self.dt and not self.tool:
            raise InputError(
                f"{self.dt}: tools differ in order and axes. Say which wrote it with --from: "
                f"{', '.join(TOOLS)}."
            )
        if self.store and is_nifti_name(self.store):
            raise InputError(
                f"{self.store}: an image, not a store. Give tensors with --dt and --from, or fit "
                "a scan with `dkiscale fit`."
            )


class Outcome(NamedTuple):
    written: list[str]
    kept: list[str]


def open_fit(store: str, needs: Iterable[str], purpose: str) -> xr.Dataset:
    if is_nifti_name(store):
        raise InputError(f"{store}: an image, not a store. {NEEDS_TENSORS}")
    fit = open_store(store)
    require(fit, needs, f"{store}: {purpose}", NEEDS_TENSORS)
    return fit


@contextmanager
def _tensors(source: TensorSource, out: Path, resources: Resources) -> Iterator[xr.Dataset]:
    """The lazy tensors, on the cluster that will compute them."""
    stores = [source.store] if source.store else []
    fit = open_store(*stores) if stores else None
    if fit is not None and not any(entry.variable in fit for entry in MAPS.values()):
        require(fit, DIFFUSION, f"{source.store}: deriving maps", NEEDS_TENSORS)
    stored_chunk = None if fit is None else (*(fit.chunks[dim][0] for dim in SPACE), 1)
    allocation = allocate(resources, stored_chunk)
    # Staging nothing gives a scratch folder in `out`, which is removed again if the job fails.
    with (
        staged_output(out, [], False) as stage,
        use_cluster(allocation) as cluster,
        scratch_folder(on_this_machine(resources.scratch) or stage) as scratch,
    ):
        cluster.require_access(read=[*map(locate, stores)], write=[locate(stage), locate(scratch)])
        if fit is None:
            fit = open_tensors(
                str(source.dt),
                source.dkt,
                tool=str(source.tool),
                mask=source.mask,
                chunk_size=allocation.chunk_bytes,
                scratch=scratch,
            )
        yield fit


def _same_fit(tensors: xr.Dataset, store: Path) -> xr.Dataset | None:
    """The store, if it is there and holds these very tensors."""
    if not is_ours(store):
        return None
    try:
        other = open_store(store)
    except InputError:
        return None
    names = [name for name in (*BOTH_TENSORS, "s0", "mask") if name in tensors]
    if not all(name in other for name in names) or not grid_of(other).matches(grid_of(tensors)):
        return None
    pairs = [(tensors[name].data, other[name].data) for name in names]
    equal = [((a == b) | ((a != a) & (b != b))).all() for a, b in pairs if a.name != b.name]
    return other if not equal or all(compute(*equal, label="Comparing")) else None


def _add_maps(fit: xr.Dataset, mapping: Mapping, out: Path, overwrite: bool) -> Outcome:
    """Extend the store in `out`, and leave alone the maps there that would not change."""
    made = mapping.apply(fit)
    written: list[str] = []
    kept: list[str] = []
    for entry in (MAPS[name] for name in made.attrs["options"]["maps"]):
        name, path = entry.variable, out / file_name(entry.variable)
        unchanged = name in fit and (not entry.integrated or fit[name].attrs == made[name].attrs)
        if name in fit and not unchanged and not overwrite:
            raise InputError(
                f"{out}: its {entry.name} was made with other settings of the integrator "
                f"({fit[name].attrs.get('integrator')}). Choose another --out to keep both, or "
                "replace it with --overwrite."
            )
        (kept if unchanged and is_ours(path) and not overwrite else written).append(entry.name)
    check_replaceable([out / file_name(MAPS[name].variable) for name in written], overwrite)
    if written:
        if not any(MAPS[name].integrated for name in written):
            made = made.assign_attrs(options=fit.attrs.get("options", {}))
        names = [*fit.attrs.get("options", {}).get("maps", []), *kept, *written]
        _publish(record(made, maps=list(dict.fromkeys(names))), written, out, True, [])
    return Outcome(written, kept)


def _publish(
    result: xr.Dataset, maps: list[str], out: Path, overwrite: bool, outdated: list[str]
) -> None:
    variables = [*(MAPS[name].variable for name in maps), *["fit_flags"] * ("fit_flags" in result)]
    with staged_output(out, [*map(file_name, variables), STORE_NAME], overwrite, outdated) as stage:
        store = Folder(stage / STORE_NAME)
        store.path.mkdir()
        manifest = write_dataset(result, store, "Deriving")
        require_fitted(
            store,
            manifest,
            source_of(result, "dt" if "dt" in result.attrs.get("inputs", ()) else "dwi"),
        )
        paths = {name: stage / file_name(name) for name in variables}
        export_images(store, manifest, grid_of(result), paths)


def make_maps(
    source: TensorSource, mapping: Mapping, out: Path, resources: Resources, overwrite: bool = False
) -> Outcome:
    """Write a folder like that of `fit`, or add to one that holds the same tensors."""
    out = out.resolve()
    if out.is_dir() and is_ours(out):
        raise InputError(f"{out}: this is a store. Give --out a folder, such as the one around it.")
    with _tensors(source, out, resources) as tensors:
        chosen = [entry.name for entry in mapping.chosen(map(str, tensors.data_vars))]
        same = _same_fit(tensors, out / STORE_NAME)
        if same is not None:
            return _add_maps(same, mapping, out, overwrite)
        derived = [entry.variable for entry in MAPS.values() if entry.formula]
        result = mapping.apply(tensors.drop_vars([*derived, "dwi"], errors="ignore"))
        _publish(result, chosen, out, overwrite, maps_of_earlier_fit(out))
        return Outcome(chosen, [])


def export_tensors(
    store: str, tool: str, out: Path, resources: Resources, overwrite: bool = False
) -> list[Path]:
    fit = open_fit(store, DIFFUSION, "exporting")
    with use_cluster(allocate(resources)):
        return write_tensors(fit, out, tool, overwrite=overwrite)
