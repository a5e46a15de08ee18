"""`dkiscale denoise`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dkiscale.cli.options.denoising import method_options
from dkiscale.cli.options.output import out_option, overwrite_option
from dkiscale.cli.options.resources import resource_options
from dkiscale.cli.options.scan import scan_options

if TYPE_CHECKING:
    from dkiscale.clusters.resources import Resources
    from dkiscale.ops.open_scan import ScanFiles
    from dkiscale.pipeline.steps.denoising import Denoising


@click.command("denoise")
@out_option("FILE", "The denoised scan: .nii.gz, .nii or a .zarr store.")
@click.option(
    "--sigma-out", type=click.Path(path_type=Path), metavar="FILE", help="The noise map, as NIfTI."
)
@method_options
@scan_options
@resource_options
@overwrite_option
def command(
    files: "ScanFiles",
    denoising: "Denoising",
    resources: "Resources",
    out: Path,
    sigma_out: Path | None,
    overwrite: bool,
) -> None:
    """Remove noise and ringing from a scan, without fitting it.

    A NIfTI image gets its .bval and .bvec files beside it. Do this before motion and
    eddy-current correction, which belong to other tools.
    """
    from dkiscale.pipeline.jobs.denoise import denoise_scan

    denoise_scan(files, denoising, out, sigma_out, resources, overwrite)
    click.echo(f"Wrote {out}" + (f" and {sigma_out}" if sigma_out else ""))
