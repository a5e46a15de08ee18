"""`dkiscale maps`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dkiscale.options.tools import TOOLS
from dkiscale.cli.options.groups import OptionGroup
from dkiscale.cli.options.mapping import mapping_options
from dkiscale.cli.options.output import out_option, overwrite_option
from dkiscale.cli.options.resources import resource_options

if TYPE_CHECKING:
    from dkiscale.clusters.resources import Resources
    from dkiscale.pipeline.jobs.maps import TensorSource
    from dkiscale.pipeline.steps.mapping import Mapping

_source_options = OptionGroup(
    "source",
    "dkiscale.pipeline.jobs.maps.TensorSource",
    click.argument("store", required=False),
    click.option("--dt", metavar="FILE", help="Another tool's diffusion tensor image."),
    click.option("--dkt", metavar="FILE", help="Its kurtosis tensor image."),
    click.option(
        "--from",
        "tool",
        type=click.Choice(list(TOOLS), case_sensitive=False),
        help="The tool that wrote them.",
    ),
    click.option("--mask", metavar="FILE", help="With --dt.  [default: where D is not zero]"),
)


@click.command("maps")
@out_option("DIR", "Folder for the maps and the store. It may be the fit's own.")
@_source_options
@mapping_options
@resource_options
@overwrite_option
def command(
    source: "TensorSource", mapping: "Mapping", resources: "Resources", out: Path, overwrite: bool
) -> None:
    """Make more maps without refitting.

    The tensors come from STORE, or from another tool's --dt and --dkt. Writes DIR/<map>.nii.gz,
    DIR/flags.nii.gz and DIR/scan.zarr. If DIR already holds these tensors, maps are added to it.
    """
    from dkiscale.pipeline.jobs.maps import make_maps

    written, kept = make_maps(source, mapping, out, resources, overwrite)
    if kept:
        click.echo(f"Already in {out}: {', '.join(kept)}")
    if written:
        click.echo(f"Wrote {', '.join(written)} to {out}")
