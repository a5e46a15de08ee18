"""The job behind `dkiscale simulate`."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array, PathLike
from dkiscale.clusters.resources import allocate
from dkiscale.dataset.grid import SPACE, grid_of
from dkiscale.dataset.variables import scheme_of
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import as_given, reached
from dkiscale.io.gradients.reading import read_scheme, write_fsl
from dkiscale.io.store.reader import STORE_NAME
from dkiscale.maps.registry import MAPS
from dkiscale.ops.simulate import centred_affine, simulate
from dkiscale.options.option import Options
from dkiscale.options.parsers import check_number
from dkiscale.options.reading import READING
from dkiscale.phantoms.checks import checked_shape
from dkiscale.phantoms.scanner import PHANTOMS
from dkiscale.pipeline.names import file_name
from dkiscale.pipeline.save import Saving, save
from dkiscale.pipeline.workspace import Workspace, on_this_machine, workspace

SCAN_FILES = ["dwi.bval", "dwi.bvec", "mask.nii.gz", "dwi.nii.gz"]
_BUNDLES = ("bundle1", "bundle2")


def stage_scan(scan: xr.Dataset, saving: Saving, space: Workspace | None = None) -> None:
    """Write SCAN_FILES."""
    saving.write(
        scan, {name: f"{name}.nii.gz" for name in ("dwi", "mask")}, None, space, "Simulating"
    )
    write_fsl(
        scheme_of(scan), grid_of(scan).affine, *(saving.stage / name for name in SCAN_FILES[:2])
    )


def write_scan(scan: xr.Dataset, folder: PathLike, overwrite: bool = False) -> None:
    with save(as_given(folder), SCAN_FILES, overwrite) as saving:
        stage_scan(scan, saving)


def _table(tables: Mapping[str, str | None], affine: Array, reading: Options) -> dict[str, Any]:
    paths = {role: reached(path) for role, path in tables.items() if path}
    if not paths:
        return {}
    if set(paths) not in ({"bval", "bvec"}, {"grad"}):
        raise InputError(
            "bad-option",
            "",
            "Give the gradient table as both --bval and --bvec, or as --grad alone.",
        )
    scheme = read_scheme({**paths}, affine, reading.only(READING), Findings())
    return {"bval": scheme.bvals, "bvec": scheme.directions}


def _truth(scan: xr.Dataset, with_bundles: bool) -> xr.Dataset:
    """All but the signal, with the fibres in MRtrix3's layout for peaks."""
    fibres = scan["fibres"]
    vectors = fibres.data.reshape(*fibres.shape[:3], -1)
    truth = scan.drop_vars("dwi").assign(fibres=((*SPACE, "peak_component"), vectors, fibres.attrs))
    if with_bundles:
        present = (fibres != 0).any("axis")
        truth = truth.assign({name: present.isel(fibre=n) for n, name in enumerate(_BUNDLES)})
    return truth


def write_simulation(
    out: Location,
    phantom: str,
    shape: tuple[int, ...] | None,
    voxel_size: float,
    tables: Mapping[str, str | None],
    reading: Options,
    resources: Options,
    overwrite: bool,
    **options: Any,
) -> None:
    """A scan in `out`, and its truth in `out/truth`, laid out as a fit is.

    `tables` holds any files for bval, bvec and grad, and `options` those of `simulate`.
    """
    check_number("voxel size", voxel_size, above=True)
    sizes = checked_shape(shape or PHANTOMS[phantom].shape)
    affine, allocation = centred_affine(sizes, voxel_size), allocate(resources)
    options |= _table(tables, affine, reading)
    scan = simulate(phantom, sizes, affine=affine, chunk_size=allocation.chunk_bytes, **options)
    truth = _truth(scan, phantom == "crossing")
    possible = [*(entry.variable for entry in MAPS.values()), "fibres", *_BUNDLES]
    images = {name: file_name(name) for name in possible if name in truth}
    scratch = on_this_machine(resources.scratch)
    with (
        save(out, SCAN_FILES, overwrite, scratch=scratch) as saving,
        save(
            out / "truth", [*images.values(), STORE_NAME], overwrite, store=True, scratch=scratch
        ) as true,
        workspace(allocation, saving.stage, out.absolute(), scan["dwi"].data.npartitions) as space,
    ):
        stage_scan(scan, saving, space)
        true.write(truth, images, STORE_NAME, space, "Simulating")
