"""`dkiscale export`."""

import click

from dkiscale.cli.options import Command, declared, out_option, overwrite_option
from dkiscale.options.checks import ACCEPT
from dkiscale.options.option import Options
from dkiscale.options.resources import WORKERS
from dkiscale.options.tools import TOOLS


@click.command("export", cls=Command)
@click.argument("store")
@click.option(
    "--to",
    "tool",
    required=True,
    type=click.Choice(list(TOOLS), case_sensitive=False),
    help="The tool that will read them.",
)
@out_option("DIR", "Folder for the tensor images.")
@declared("resources", [WORKERS])
@declared("checks", [ACCEPT])
@overwrite_option
def command(
    store: str, tool: str, checks: Options, resources: Options, out: str, overwrite: bool
) -> None:
    """Write a store's tensors in another tool's order and axes.

    Writes DIR/dt.nii.gz and, for mrtrix and dipy, DIR/dkt.nii.gz.
    """
    from dkiscale.pipeline.jobs.maps import export_tensors

    paths = export_tensors(store, tool, out, resources, overwrite, checks.accept)
    layout = TOOLS[tool]
    click.echo(f"Wrote {' and '.join(map(str, paths))}")
    click.echo(f"D is {' '.join(layout.d_orders[0])}, in mm^2/s and {layout.axes} axes.")
