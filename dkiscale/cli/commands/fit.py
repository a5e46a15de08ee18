"""`dkiscale fit`."""

from typing import TYPE_CHECKING

import click

from dkiscale.cli.options.output import out_option, overwrite_option
from dkiscale.cli.options.recipe import recipe_options
from dkiscale.cli.options.resources import resource_options
from dkiscale.cli.options.scan import scan_options

if TYPE_CHECKING:
    from dkiscale.clusters.resources import Resources
    from dkiscale.ops.open_scan import ScanFiles
    from dkiscale.pipeline.recipe import Recipe


@click.command("fit")
@out_option("DIR", "Folder for the maps and the store.", urls=True)
@scan_options
@recipe_options
@resource_options
@click.option("--report", is_flag=True, help="Also write DIR/report.html.")
@overwrite_option
def command(
    files: "ScanFiles",
    recipe: "Recipe",
    resources: "Resources",
    out: str,
    overwrite: bool,
    report: bool,
) -> None:
    """Fit a scan and write its maps.

    DWI is a NIfTI image, several to be joined, or a store that holds a scan. Writes
    DIR/<map>.nii.gz, DIR/flags.nii.gz and DIR/scan.zarr; with --mask auto, DIR/mask.nii.gz too.

    Any file, and DIR, may be an s3:// URL.
    """
    from dkiscale.io.files.location import locate
    from dkiscale.pipeline.jobs.fit import STORE_NAME, fit_scan
    from dkiscale.pipeline.source import refuse_replacing_input

    if not recipe.keep_dwi:
        refuse_replacing_input(files, locate(out) / STORE_NAME)
    fit_scan(files, recipe, out, resources, overwrite, report)
    click.echo(f"Wrote {', '.join(entry.name for entry in recipe.chosen_maps())} to {out}")
