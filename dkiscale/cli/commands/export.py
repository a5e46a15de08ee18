"""`dkiscale export`."""

import click

from dkiscale.cli.options import Command, cohort_in, declared, out_option, overwrite_option
from dkiscale.options.checks import ACCEPT
from dkiscale.options.cohort import RUNNING, SHARD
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
@out_option("DIR", "Folder for the tensor images.", False)
@declared("resources", [*RUNNING, SHARD])
@declared("checks", [ACCEPT])
@overwrite_option
def command(
    store: str, tool: str, checks: Options, resources: Options, out: str | None, overwrite: bool
) -> None:
    """Write a store's tensors in another tool's order and axes.

    Writes DIR/dt.nii.gz and, for mrtrix and dipy, DIR/dkt.nii.gz.

    STORE may be the output of `dkiscale run`. Each scan's images then go beside its maps, or
    under --out. One scan takes only --workers of the options that say where to run.
    """
    from dkiscale.pipeline.jobs.maps import export_tensors

    if cohort := cohort_in(store, out, resources, [WORKERS]):
        from dkiscale.cohort.verbs.commands import tensors_of_cohort

        click.echo(tensors_of_cohort(cohort, out, tool, checks.accept, resources, overwrite))
    else:
        workers = resources.only([WORKERS])
        paths = export_tensors(store, tool, str(out), workers, overwrite, checks.accept)
        click.echo(f"Wrote {' and '.join(map(str, paths))}")
    layout = TOOLS[tool]
    click.echo(f"D is {' '.join(layout.d_orders[0])}, in mm^2/s and {layout.axes} axes.")
