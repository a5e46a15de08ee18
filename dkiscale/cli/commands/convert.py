"""`dkiscale convert`."""

from typing import TYPE_CHECKING

import click

from dkiscale.cli.options import Command, declared, out_option, overwrite_option, scan_options
from dkiscale.options.option import Options
from dkiscale.options.resources import LIMITS

if TYPE_CHECKING:
    from dkiscale.io.scan.files import ScanFiles


@click.command("convert", cls=Command)
@out_option("STORE", "The Zarr store to make.")
@scan_options
@declared("resources", LIMITS)
@overwrite_option
def command(files: "ScanFiles", resources: Options, out: str, overwrite: bool) -> None:
    """Convert a NIfTI scan, of one series or several, to a Zarr store.

    Fitting from the store spares inflating the image each time. DWI and STORE may be s3:// URLs.
    """
    from dkiscale.pipeline.jobs.convert import convert_to_store

    convert_to_store(files, out, resources, overwrite)
    click.echo(f"Wrote {out}")
