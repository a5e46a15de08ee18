"""The job behind `dkiscale peaks`."""

from contextlib import ExitStack

import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.checks.accepting import Codes, accepting
from dkiscale.checks.axes import require_sound_axes
from dkiscale.clusters.resources import allocate
from dkiscale.dataset.grid import SPACE
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import is_nifti_name, locate
from dkiscale.maps.registry import BOTH_TENSORS
from dkiscale.ops.peaks import find_peaks
from dkiscale.options.option import Options
from dkiscale.pipeline.jobs.maps import open_fit
from dkiscale.pipeline.save import save_file
from dkiscale.pipeline.workspace import on_this_machine, workspace


def mrtrix_peaks(found: xr.Dataset) -> xr.Variable:
    """x, y and z of each peak in turn, as long as the peak is high."""
    vectors = (found["peaks"] * found["peak_heights"]).data
    return xr.Variable((*SPACE, "peak_component"), vectors.reshape(*vectors.shape[:3], -1))


def write_peaks(
    store: str,
    out: Location,
    harmonics: Location | None,
    options: Options,
    resources: Options,
    overwrite: bool = False,
    accept: Codes = None,
) -> None:
    asked = {"vectors": out, "odf_harmonics": harmonics}
    targets = {name: file.resolve() for name, file in asked.items() if file}
    for file in targets.values():
        if not is_nifti_name(file.name):
            cause = "not the name of a NIfTI image."
            raise InputError("bad-output-name", file, cause, "End it in .nii.gz or .nii.")
    if len(set(targets.values())) < len(targets):
        cause = "is both --out and --harmonics."
        raise InputError("bad-output-name", out, cause, "Give each a file of its own.")
    tensors = open_fit(store, BOTH_TENSORS, "finding peaks")
    tensors = require_sound_axes(accepting(tensors, accept))
    found = find_peaks(tensors, harmonics=harmonics is not None, **options.given)
    found, chunks = found.assign(vectors=mrtrix_peaks(found)), tensors["diffusion_tensor"].data
    scratch = on_this_machine(resources.scratch)
    with ExitStack() as stack:
        savings = {
            n: stack.enter_context(save_file(file, overwrite, scratch))
            for n, file in targets.items()
        }
        saving, allocation = savings["vectors"], allocate(resources, chunks.chunksize)
        space = stack.enter_context(
            workspace(allocation, saving.stage, saving.folder, chunks.npartitions)
        )
        space.cluster.require_access(read=[locate(store)])
        images = {name: savings[name].stage / file.name for name, file in targets.items()}
        saving.write(found, images, None, space, "Finding peaks")
