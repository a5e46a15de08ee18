"""`dkiscale export`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dkiscale.options.tools import TOOLS
from dkiscale.cli.options.groups import OptionGroup
from dkiscale.cli.options.output import out_option, overwrite_option
from dkiscale.cli.options.resources import workers_option

if TYPE_CHECKING:
    from dkiscale.clusters.resources import Resources


@click.command("export")
@click.argument("store")
@click.option(
    "--to",
    "tool",
    required=True,
    type=click.Choice(list(TOOLS), case_sensitive=False),
    help="The tool that will read them.",
)
@out_option("DIR", "Folder for the tensor images.")
@OptionGroup("resources", "dkiscale.clusters.resources.Resources", workers_option)
@overwrite_option
def command(store: str, tool: str, resources: "Resources", out: Path, overwrite: bool) -> None:
    """Write a store's tensors in another tool's order and axes.

    Writes DIR/dt.nii.gz and, for mrtrix and dipy, DIR/dkt.nii.gz.
    """
    from dkiscale.pipeline.jobs.maps import export_tensors

    paths = export_tensors(store, tool, out, resources, overwrite)
    layout = TOOLS[tool]
    click.echo(f"Wrote {' and '.join(map(str, paths))}")
    click.echo(f"D is {' '.join(layout.d_orders[0])}, in mm^2/s and {layout.axes} axes.")
