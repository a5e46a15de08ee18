"""The job behind `dkiscale denoise`."""

import json
import re
from contextlib import ExitStack

import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.types import PathLike
from dkiscale.clusters.resources import allocate
from dkiscale.dataset.grid import grid_of
from dkiscale.dataset.variables import scheme_of
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import image_stem, is_nifti_name
from dkiscale.io.gradients.reading import write_fsl
from dkiscale.io.nifti.output import DESCRIP
from dkiscale.io.scan.files import ScanFiles
from dkiscale.io.scan.history import described_as
from dkiscale.io.scan.inheritance import inherited
from dkiscale.io.scan.sidecars import write_sidecar
from dkiscale.ops.denoise.chain import Chain
from dkiscale.options.option import Options
from dkiscale.pipeline.recipe import check_denoising, denoised
from dkiscale.pipeline.save import Saving, save, save_file
from dkiscale.pipeline.source import NiftiSource, Source, find_source
from dkiscale.pipeline.workspace import on_this_machine, workspace

# Converters record their commands, and the folders in those often bear a patient's name.
_PATH = re.compile(r"""["'\s=](/[^/\s"]|[A-Za-z]:\\|file://)""")
_NO_SIGMA = (
    "no-sigma",
    "",
    "--sigma-out needs a noise level.",
    "Use --method mppca, or say where from with --sigma.",
)


def _text_files(image: Location) -> list[str]:
    return [f"{image_stem(image)}.{kind}" for kind in ("bval", "bvec", "json")]


def _refusal(option: str, file: Location, cause: str, remedy: str = "") -> InputError:
    return InputError("bad-output-name", "", f"{option} {file}: {cause}", remedy)


def _check_outputs(out: Location, sigma_out: Location | None) -> None:
    nifti = is_nifti_name(out.name)
    if not (nifti or out.suffix == ".zarr"):
        raise _refusal("--out", out, "end the name in .nii.gz, .nii or .zarr.")
    twin = out.with_name(out.name[:-3] if out.suffix.lower() == ".gz" else f"{out.name}.gz")
    if nifti and twin.exists():
        cause = f"it would share its .bval and .bvec files with {twin}."
        raise _refusal("--out", out, cause, "Choose another name, or move that image.")
    if sigma_out and not is_nifti_name(sigma_out.name):
        raise _refusal("--sigma-out", sigma_out, "end the name in .nii.gz or .nii.")
    if sigma_out and f"{sigma_out.resolve()}/".startswith(f"{out.resolve()}/"):
        raise _refusal("--sigma-out", sigma_out, "that is part of --out.", "Choose another name.")


def _stage_tables(result: xr.Dataset, source: Source, names: list[str], saving: Saving) -> None:
    bval, bvec, sidecar = (saving.stage / name for name in names)
    write_fsl(scheme_of(result), grid_of(result).affine, bval, bvec)
    fields = result.attrs.get("acquisition", {})
    if isinstance(source, NiftiSource):
        fields, images = source.checked.sidecar, source.files.images
        saving.sources = [*images, *(file for image in images for file in inherited(image, "json"))]
    write_sidecar({k: v for k, v in fields.items() if not _PATH.search(json.dumps(v))}, sidecar)


def _denoised_with_air(scan: xr.Dataset, options: Options, source: Source) -> xr.Dataset:
    """With no mask given, the whole image is wanted, though no fit will use its air."""
    if source.files.mask or source.files.auto_mask or source.stored_chunk:
        return denoised(scan, options, source)
    whole = scan.assign(mask=xr.ones_like(scan["mask"]))
    return denoised(whole, options, source).assign(mask=scan["mask"])


def denoise_scan(
    files: ScanFiles,
    options: Options,
    out: Location,
    sigma_out: Location | None,
    resources: Options,
    overwrite: bool = False,
) -> None:
    _check_outputs(out, sigma_out)
    chain, nifti = Chain.of(options), is_nifti_name(out.name)
    names = [*(_text_files(out) if nifti else ()), out.name]
    scratch = on_this_machine(resources.scratch)
    with ExitStack() as stack:
        saving = stack.enter_context(
            save(out.parent, names, overwrite, store=not nifti, scratch=scratch)
        )
        saving.sources = files.images
        images: dict[str, PathLike] = {"dwi": out.name} if nifti else {}
        if sigma_out:
            images["sigma"] = (
                stack.enter_context(save_file(sigma_out, overwrite, scratch)).stage / sigma_out.name
            )
        source = find_source(files, saving.stage)
        check_denoising(options, source)
        if sigma_out and not chain.gives_sigma and source.stored_chunk is None:
            raise InputError(*_NO_SIGMA)
        extra = max((method.extra_chunks for method in chain.methods), default=0)
        allocation = allocate(resources, source.stored_chunk, extra)
        space = stack.enter_context(workspace(allocation, saving.stage, out.parent.absolute()))
        result = _denoised_with_air(stack.enter_context(space.open(source)), options, source)
        if sigma_out and "sigma" not in result:
            raise InputError(*_NO_SIGMA)
        if nifti:  # From the header a later run learns what has been done.
            header = {DESCRIP: described_as(result.attrs["options"].get("denoise", ()))}
            result = result.assign(dwi=result["dwi"].assign_attrs(header))
            _stage_tables(result, source, names[:-1], saving)
        saving.write(result, images, None if nifti else out.name, space, "Denoising")
