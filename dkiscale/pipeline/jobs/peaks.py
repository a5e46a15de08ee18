"""The job behind `dkiscale peaks`, and what it shares with `dkiscale track`."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.types import PathLike
from dkiscale.clusters.cluster import Cluster
from dkiscale.clusters.connect import use_cluster
from dkiscale.clusters.resources import Resources, allocate
from dkiscale.dataset.grid import SPACE, grid_of
from dkiscale.io.files.location import is_url, locate
from dkiscale.io.nifti.output import export_images
from dkiscale.io.files.paths import is_nifti_name
from dkiscale.io.publish import staged_output
from dkiscale.io.storage import Folder
from dkiscale.maps.registry import BOTH_TENSORS
from dkiscale.ops.peaks import find_peaks
from dkiscale.pipeline.jobs.maps import open_fit
from dkiscale.pipeline.workspace import workspace


def on_disk(path: PathLike) -> Path:
    """The file to write. Resolving a URL would give a local folder with a name such as "s3:"."""
    if is_url(path):
        raise InputError(f"{path}: this is written only to a disk. Give a path, not a URL.")
    return Path(path).resolve()


@contextmanager
def cluster_for(store: str, tensors: xr.Dataset, resources: Resources) -> Iterator[Cluster]:
    """Workers that can read the store."""
    chunks = tensors["diffusion_tensor"].data
    with use_cluster(allocate(resources, chunks.chunksize), chunks.npartitions) as cluster:
        cluster.require_access(read=[locate(store)])
        yield cluster


def mrtrix_peaks(found: xr.Dataset) -> xr.Variable:
    """x, y and z of each peak in turn, as long as the peak is high."""
    vectors = (found["peaks"] * found["peak_heights"]).data
    return xr.Variable((*SPACE, "peak_component"), vectors.reshape(*vectors.shape[:3], -1))


def write_peaks(
    store: str,
    out: Path,
    method: str,
    harmonics: Path | None,
    order: int,
    resources: Resources,
    overwrite: bool = False,
) -> None:
    asked = {"vectors": out, "odf_harmonics": harmonics}
    targets = {name: on_disk(path) for name, path in asked.items() if path is not None}
    for path in targets.values():
        if not is_nifti_name(path.name):
            raise InputError(f"{path}: not the name of a NIfTI image. End it in .nii.gz or .nii.")
    if len(set(targets.values())) < len(targets):
        raise InputError(f"{out}: is both --out and --harmonics. Give each a file of its own.")
    tensors = open_fit(store, BOTH_TENSORS, "finding peaks")
    found = find_peaks(tensors, method, harmonics=harmonics is not None, order=order)
    found = found.assign(vectors=mrtrix_peaks(found))[[*targets, "mask"]]
    with ExitStack() as stack:
        paths = {
            name: stack.enter_context(staged_output(path.parent, [path.name], overwrite))
            / path.name
            for name, path in targets.items()
        }
        cluster = stack.enter_context(cluster_for(store, tensors, resources))
        stage, home = paths["vectors"].parent, locate(targets["vectors"].parent)
        space = stack.enter_context(workspace(cluster, resources.scratch, stage, home))
        manifest = space.write(found, stage / "peaks.zarr", "Finding peaks")
        export_images(Folder(stage / "peaks.zarr"), manifest, grid_of(found), paths)
