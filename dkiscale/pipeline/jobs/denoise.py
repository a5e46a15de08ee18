"""The job behind `dkiscale denoise`."""

from contextlib import ExitStack
from pathlib import Path

import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.clusters.connect import use_cluster
from dkiscale.clusters.resources import Resources, allocate
from dkiscale.dataset.grid import grid_of
from dkiscale.dataset.variables import scheme_of
from dkiscale.io.gradients.reading import write_fsl
from dkiscale.io.scan.history import described_as
from dkiscale.io.files.location import is_url, locate
from dkiscale.io.nifti.output import DESCRIPTION, export_images, write_images
from dkiscale.io.files.paths import image_stem
from dkiscale.io.publish import staged_output
from dkiscale.ops.open_scan import ScanFiles
from dkiscale.io.scan.sidecars import write_sidecar
from dkiscale.io.storage import Folder
from dkiscale.pipeline.store_writer import write_dataset
from dkiscale.pipeline.source import NiftiSource, find_source
from dkiscale.pipeline.steps.denoising import Denoising

_NO_SIGMA = "--sigma-out needs a noise level. Use --method mppca, or say where from with --sigma."


def _is_nifti(path: Path) -> bool:
    return path.name.endswith((".nii", ".nii.gz"))


def _text_files(image: Path) -> list[Path]:
    return [image.with_name(f"{image_stem(image)}.{kind}") for kind in ("bval", "bvec", "json")]


def _check_outputs(out: Path, sigma_out: Path | None) -> None:
    if not (_is_nifti(out) or out.suffix == ".zarr"):
        raise InputError(f"--out {out}: end the name in .nii.gz, .nii or .zarr.")
    twin = out.with_suffix("") if out.suffix == ".gz" else out.with_name(f"{out.name}.gz")
    if _is_nifti(out) and twin.exists():
        raise InputError(
            f"--out {out}: it would share its .bval and .bvec files with {twin}. Choose another "
            "name, or move that image."
        )
    if sigma_out and is_url(sigma_out):
        raise InputError(f"--sigma-out {sigma_out}: give a path on a disk, not a URL.")
    if sigma_out and not _is_nifti(sigma_out):
        raise InputError(f"--sigma-out {sigma_out}: end the name in .nii.gz or .nii.")
    if sigma_out and out.resolve() in (sigma_out.resolve(), *sigma_out.resolve().parents):
        raise InputError(f"--sigma-out {sigma_out}: that is part of --out. Choose another name.")


def _write(result: xr.Dataset, out: Path, maps: dict[str, Path], scratch: Path) -> None:
    grid = grid_of(result)
    if _is_nifti(out):
        # From the header a later run learns what has been done.
        header = {DESCRIPTION: described_as(result.attrs["options"]["denoise"])}
        result = result.assign(dwi=result["dwi"].assign_attrs(header))
        write_images(result, {"dwi": out, **maps}, scratch)
        write_fsl(scheme_of(result), grid.affine, *_text_files(out)[:2])
    else:
        out.mkdir()
        export_images(Folder(out), write_dataset(result, Folder(out), "Denoising"), grid, maps)


def denoise_scan(
    files: ScanFiles,
    denoising: Denoising,
    out: Path,
    sigma_out: Path | None,
    resources: Resources,
    overwrite: bool = False,
) -> None:
    _check_outputs(out, sigma_out)
    source = find_source(files)
    denoising.check(source)
    if sigma_out and not denoising.plan().gives_sigma and source.stored_chunk is None:
        raise InputError(_NO_SIGMA)
    allocation = allocate(resources, source.stored_chunk, denoising.extra_chunks)
    names = [path.name for path in (*(_text_files(out) if _is_nifti(out) else ()), out)]
    with ExitStack() as stack:
        stage = stack.enter_context(staged_output(out.parent.resolve(), names, overwrite))
        maps = {}
        if sigma_out:
            staging = staged_output(sigma_out.parent.resolve(), [sigma_out.name], overwrite)
            maps["sigma"] = stack.enter_context(staging) / sigma_out.name
        scratch = Path(resources.scratch or stage)
        stack.enter_context(use_cluster(allocation)).require_access(
            read=[locate(source.name)] if source.stored_chunk else [],
            write=[locate(scratch if _is_nifti(out) else stage)],
        )
        result = denoising.apply(stack.enter_context(source.open(scratch, allocation.chunk_bytes)))
        if sigma_out and "sigma" not in result:
            raise InputError(_NO_SIGMA)
        _write(result, stage / out.name, maps, scratch)
        if _is_nifti(out):
            kept = result.attrs.get("acquisition", {})
            fields = source.checked.sidecar if isinstance(source, NiftiSource) else kept
            write_sidecar(fields, _text_files(stage / out.name)[2])
