"""`dkiscale fit`."""

from typing import TYPE_CHECKING

import click

from dkiscale.cli.libraries import import_for_fitting
from dkiscale.cli.options import Command, declared, out_option, overwrite_option, scan_options
from dkiscale.options.option import Options
from dkiscale.options.recipe import recipe_options
from dkiscale.options.resources import RESOURCES, bytes_ahead

if TYPE_CHECKING:
    from dkiscale.io.scan.files import ScanFiles


@click.command("fit", cls=Command)
@out_option("DIR", "Folder for the maps and the store.")
@scan_options
@declared("options", recipe_options)
@click.option("--report", is_flag=True, help="Also write DIR/report.html.")
@declared("resources", RESOURCES)
@overwrite_option
def command(
    files: "ScanFiles",
    options: Options,
    resources: Options,
    out: str,
    overwrite: bool,
    report: bool,
) -> None:
    """Fit a scan and write its maps.

    DWI is a NIfTI image, several to be joined, or a store that holds a scan. Writes
    DIR/<map>.nii.gz, DIR/flags.nii.gz and DIR/scan.zarr; with --mask auto, DIR/mask.nii.gz too.
    """
    with files.inflating_ahead(bytes_ahead(resources)):
        import_for_fitting()
        from dkiscale.pipeline.jobs.fit import fit_scan
        from dkiscale.pipeline.recipe import Recipe

        maps, verdict = fit_scan(files, Recipe(options), out, resources, overwrite, report)
    click.echo(f"Wrote {', '.join(maps)} to {out}\n{verdict}")
