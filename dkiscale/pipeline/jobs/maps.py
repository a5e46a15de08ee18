"""The jobs behind `dkiscale maps` and `dkiscale export`."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.checks.accepting import Codes, accepting
from dkiscale.checks.axes import require_sound_axes
from dkiscale.checks.fitted import require_fitted
from dkiscale.clusters.connect import use_cluster
from dkiscale.clusters.resources import allocate
from dkiscale.dataset.compute import compute
from dkiscale.dataset.grid import SPACE, grid_of
from dkiscale.dataset.provenance import record, source_of
from dkiscale.dataset.variables import require
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import is_nifti_name, locate, reached
from dkiscale.io.store.reader import STORE_NAME, open_store
from dkiscale.maps.registry import BOTH_TENSORS, DIFFUSION, MAPS
from dkiscale.ops.open_tensors import open_tensors
from dkiscale.ops.peaks import NEEDS_TENSORS
from dkiscale.options.option import Options
from dkiscale.options.tools import TOOLS
from dkiscale.pipeline.names import file_name, made_from_a_fit
from dkiscale.pipeline.recipe import check_mapping, mapped
from dkiscale.pipeline.save import Saving, is_store, save
from dkiscale.pipeline.workspace import Workspace, on_this_machine, workspace
from dkiscale.pipeline.writers import write_tensors


@dataclass(frozen=True)
class TensorSource:
    """A store, or another tool's images."""

    store: str | None = None
    dt: str | None = None
    dkt: str | None = None
    tool: str | None = None
    mask: str | None = None
    accept: Codes = None

    def __post_init__(self) -> None:
        if self.store and (self.dt or self.dkt or self.tool or self.mask):
            raise InputError(
                "bad-option",
                self.store,
                "a store has its own tensors and mask.",
                "Leave out --dt, --dkt, --from and --mask, or leave out the store.",
            )
        if not (self.store or self.dt):
            raise InputError(
                "bad-option",
                "",
                "Give a store, or another tool's tensors with --dt, --dkt and --from.",
            )
        if self.dt and not self.tool:
            raise InputError(
                "bad-option",
                self.dt,
                "tools differ in order and axes.",
                f"Say which wrote it with --from: {', '.join(TOOLS)}.",
            )
        if self.store and is_nifti_name(self.store):
            raise InputError(
                "not-a-store",
                self.store,
                "an image, not a store.",
                "Give tensors with --dt and --from, or fit a scan with `dkiscale fit`.",
            )


class MapsMade(NamedTuple):
    written: list[str]
    kept: list[str]


def open_fit(store: str, needs: Iterable[str], purpose: str) -> xr.Dataset:
    if is_nifti_name(store):
        raise InputError("not-a-store", store, "an image, not a store.", NEEDS_TENSORS)
    fit = open_store(store)
    require(fit, needs, f"{store}: {purpose}", NEEDS_TENSORS)
    return fit


def _same_fit(tensors: xr.Dataset, store: Location) -> xr.Dataset | None:
    """The store, if it is there and holds these very tensors."""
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


def _open_tensors(source: TensorSource, space: Workspace) -> xr.Dataset:
    # Its temporary files go when the job's scratch does.
    tool, size = str(source.tool), space.chunk_bytes
    return open_tensors(
        str(source.dt),
        source.dkt,
        tool=tool,
        mask=source.mask,
        chunk_size=size,
        scratch=space.local,
    )


def _added(
    fit: xr.Dataset, mapping: Options, saving: Saving, overwrite: bool
) -> tuple[xr.Dataset, MapsMade]:
    """The folder's own store with more maps. Those there that would not change are left alone."""
    made, outcome = mapped(fit, mapping), MapsMade([], [])
    for entry in (MAPS[name] for name in made.attrs["options"]["maps"]):
        name = entry.variable
        unchanged = name in fit and (not entry.integrated or fit[name].attrs == made[name].attrs)
        if name in fit and not unchanged and not overwrite:
            raise InputError(
                "options-differ",
                saving.folder,
                f"its {entry.name} was made with other settings of the integrator "
                f"({fit[name].attrs.get('integrator')}).",
                "Choose another --out to keep both, or replace it with --overwrite.",
            )
        stays = unchanged and saving.has(file_name(name)) and not overwrite
        (outcome.kept if stays else outcome.written).append(entry.name)
    if not any(MAPS[name].integrated for name in outcome.written):
        made = made.assign_attrs(options=fit.attrs.get("options", {}))
    names = [*fit.attrs.get("options", {}).get("maps", []), *outcome.kept, *outcome.written]
    return record(made, maps=list(dict.fromkeys(names))), outcome


def _replacing(tensors: xr.Dataset, mapping: Options, old: Location) -> xr.Dataset:
    """A new store. It takes no signal from its source, but must not be the end of one."""
    if is_store(old) and "dwi" in open_store(old):
        raise InputError(
            "would-lose-signal",
            old,
            "holds a signal, which maps of other tensors would replace.",
            "Choose another --out, or delete that store first.",
        )
    derived = [entry.variable for entry in MAPS.with_errors() if entry.formula or entry.error_of]
    return mapped(tensors.drop_vars([*derived, "dwi"], errors="ignore"), mapping)


def make_maps(
    source: TensorSource,
    mapping: Options,
    out: Location,
    resources: Options,
    overwrite: bool = False,
) -> MapsMade:
    """Write a folder like that of `fit`, or add to one that holds the same tensors."""
    check_mapping(mapping)
    out, scratch = reached(out).resolve(), on_this_machine(resources.scratch)
    if out.is_dir() and is_store(out):
        remedy = "Give --out a folder, such as the one around it."
        raise InputError("inside-a-store", out, "this is a store.", remedy)
    with ExitStack() as stack:
        # The source may be this folder's own store, so it is opened once nobody else can write it.
        saving = stack.enter_context(
            save(out, [], overwrite, store=True, scratch=scratch, lead=STORE_NAME)
        )
        tensors = open_store(source.store) if source.store else None
        if tensors is not None and not any(entry.variable in tensors for entry in MAPS.values()):
            require(tensors, DIFFUSION, f"{source.store}: deriving maps", NEEDS_TENSORS)
        chunk = None if tensors is None else (*(tensors.chunks[dim][0] for dim in SPACE), 1)
        space = stack.enter_context(workspace(allocate(resources, chunk), saving.stage, out))
        space.cluster.require_access(read=[locate(source.store or space.local or out)])
        tensors = _open_tensors(source, space) if tensors is None else tensors
        same = _same_fit(tensors, out / STORE_NAME) if is_store(out / STORE_NAME) else None
        tensors = accepting(tensors, source.accept)
        if same is not None:
            same = accepting(same, source.accept)
            result, outcome = _added(same, mapping, saving, overwrite)
            saving.keep, saving.sources = True, [out / STORE_NAME]
        else:
            result = _replacing(tensors, mapping, out / STORE_NAME)
            outcome = MapsMade(result.attrs["options"]["maps"], [])
            saving.outdated = made_from_a_fit()
            saving.spared = [locate(path) for path in (source.dt, source.dkt, source.mask) if path]
        if outcome.written:
            if any(MAPS[name].dims for name in outcome.written):
                result = require_sound_axes(result)
            images = {MAPS[n].variable: file_name(MAPS[n].variable) for n in outcome.written}
            saving.claim([*images.values()], overwrite)
            flags = {"fit_flags": file_name("fit_flags")} if "fit_flags" in result else {}
            saving.claim([*flags.values(), STORE_NAME], overwrite or saving.keep)
            stored = saving.write(result, images | flags, STORE_NAME, space, "Deriving")
            require_fitted(stored, source.dt or source_of(result))
    return outcome


def export_tensors(
    store: str, tool: str, out: str, resources: Options, overwrite: bool, accept: Codes
) -> list[Path | str]:
    fit = open_fit(store, DIFFUSION, "exporting")
    with use_cluster(allocate(resources)):
        return write_tensors(fit, out, tool, overwrite=overwrite, accept=accept)
