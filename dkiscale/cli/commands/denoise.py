"""`dkiscale denoise`."""

from dataclasses import replace
from typing import TYPE_CHECKING

import click

from dkiscale.cli.options import Command, declared, out_option, overwrite_option, scan_options
from dkiscale.options.denoisers import DENOISE, denoising_options
from dkiscale.options.option import Options
from dkiscale.options.resources import RESOURCES

if TYPE_CHECKING:
    from dkiscale.io.scan.files import ScanFiles

_METHOD = replace(DENOISE, name="method", default=("mppca",), usual="mppca")


@click.command("denoise", cls=Command)
@out_option("FILE", "The denoised scan: .nii.gz, .nii or a .zarr store.")
@click.option("--sigma-out", metavar="FILE", help="The noise map, as NIfTI.")
@declared("given", lambda: (_METHOD, *denoising_options()[1:]))
@scan_options
@declared("resources", RESOURCES)
@overwrite_option
def command(
    files: "ScanFiles",
    given: Options,
    resources: Options,
    out: str,
    sigma_out: str | None,
    overwrite: bool,
) -> None:
    """Remove noise and ringing from a scan, without fitting it.

    A NIfTI image gets its .bval and .bvec files beside it. Do this before motion and
    eddy-current correction, which belong to other tools.
    """
    from dkiscale.io.files.paths import as_given
    from dkiscale.pipeline.jobs.denoise import denoise_scan

    options = given.only(denoising_options()).replace(denoise=list(given.method))
    noise_map = as_given(sigma_out) if sigma_out else None
    denoise_scan(files, options, as_given(out), noise_map, resources, overwrite)
    click.echo(f"Wrote {out}" + (f" and {sigma_out}" if sigma_out else ""))
