"""The job behind `dkiscale simulate`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from dkiscale.base.choices import check_number
from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.clusters.connect import use_cluster
from dkiscale.clusters.resources import Resources, allocate
from dkiscale.dataset.grid import SPACE, grid_of
from dkiscale.dataset.known_maps import MAPS
from dkiscale.dataset.variables import scheme_of
from dkiscale.io.gradients.reading import read_scheme, write_fsl
from dkiscale.io.files.location import locate
from dkiscale.io.nifti.output import export_images, file_name, write_images
from dkiscale.io.publish import staged_output
from dkiscale.io.scan.files import Reading
from dkiscale.io.storage import Folder
from dkiscale.ops.simulate import centred_affine, simulate
from dkiscale.phantoms.checks import checked_shape
from dkiscale.phantoms.scanner import PHANTOMS
from dkiscale.pipeline.jobs.fit import STORE_NAME
from dkiscale.pipeline.workspace import workspace

SCAN_FILES = ["dwi.bval", "dwi.bvec", "mask.nii.gz", "dwi.nii.gz"]
_SCAN = ["dwi", "mask"]
_BUNDLES = ("bundle1", "bundle2")


def write_scan(scan: xr.Dataset, folder: Path) -> None:
    """Write SCAN_FILES into a folder."""
    write_images(scan, {name: folder / f"{name}.nii.gz" for name in _SCAN}, folder)
    write_fsl(scheme_of(scan), grid_of(scan).affine, folder / "dwi.bval", folder / "dwi.bvec")


def _table(tables: Mapping[str, Path | None], affine: Array, reading: Reading) -> dict[str, Any]:
    paths = {role: path for role, path in tables.items() if path}
    if not paths:
        return {}
    if set(paths) not in ({"bval", "bvec"}, {"grad"}):
        raise InputError("Give the gradient table as both --bval and --bvec, or as --grad alone.")
    scheme = read_scheme(paths, affine, reading, [])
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
    out: Path,
    phantom: str,
    shape: tuple[int, ...] | None,
    voxel_size: float,
    tables: Mapping[str, Path | None],
    reading: Reading,
    resources: Resources,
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
    images = [name for name in possible if name in truth]
    folder = out.resolve()
    names = [*map(file_name, images), STORE_NAME]
    outdated = [file_name(name) for name in possible if (folder / "truth" / STORE_NAME).exists()]
    with (
        staged_output(folder, SCAN_FILES, overwrite) as stage,
        staged_output(folder / "truth", names, overwrite, outdated) as true_stage,
        use_cluster(allocation, scan["dwi"].data.npartitions) as cluster,
    ):
        for place, dataset, wanted in ((stage, scan[_SCAN], _SCAN), (true_stage, truth, images)):
            with workspace(cluster, resources.scratch, stage, locate(folder)) as space:
                manifest = space.write(dataset, place / STORE_NAME, "Simulating")
            paths = {name: place / file_name(name) for name in wanted}
            export_images(Folder(place / STORE_NAME), manifest, grid_of(scan), paths)
        write_fsl(scheme_of(scan), affine, stage / "dwi.bval", stage / "dwi.bvec")
