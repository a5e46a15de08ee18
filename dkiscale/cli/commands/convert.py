"""`dkiscale convert`."""

from typing import TYPE_CHECKING

import click

from dkiscale.cli.options.output import out_option, overwrite_option
from dkiscale.cli.options.resources import streaming_options
from dkiscale.cli.options.scan import scan_options

if TYPE_CHECKING:
    from dkiscale.clusters.resources import Resources
    from dkiscale.ops.open_scan import ScanFiles


@click.command("convert")
@out_option("STORE", "The Zarr store to make.", urls=True)
@scan_options
@streaming_options
@overwrite_option
def command(files: "ScanFiles", resources: "Resources", out: str, overwrite: bool) -> None:
    """Convert a NIfTI scan, of one series or several, to a Zarr store.

    Fitting from the store spares inflating the image each time. DWI and STORE may be s3:// URLs.
    """
    from dkiscale.pipeline.jobs.convert import convert_to_store

    convert_to_store(files, out, resources, overwrite)
    click.echo(f"Wrote {out}")
