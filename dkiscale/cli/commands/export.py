"""`dkiscale export`."""

from dataclasses import replace

import click

from dkiscale.base.words import count_of
from dkiscale.cli.options import Command, cohort_in, declared, out_option, overwrite_option
from dkiscale.options.checks import ACCEPT
from dkiscale.options.cohort import RUNNING, SCALAR_MAPS, SHARD
from dkiscale.options.option import Options
from dkiscale.options.resources import WORKERS
from dkiscale.options.tools import TOOLS

STACK = "stack"


def _stack(
    cohort: str, maps: Options, out: str | None, resources: Options, overwrite: bool
) -> None:
    from dkiscale.analysis.stack import export_stack

    if out is None:
        raise click.UsageError("--to stack needs a folder of its own. Name one with --out.")
    if unused := [resources.declared[n].flag for n in resources.given if n != WORKERS.name]:
        raise click.UsageError(f"A stack is written by one process, so leave out {unused[0]}.")
    stack = export_stack(cohort, maps.maps, out, resources.workers, overwrite)
    click.echo(f"Wrote {', '.join(file.name for file in stack.files)} in {out}")
    click.echo(f"The mask has the {stack.voxels:,} voxels with a value in {count_of(stack.scans)}.")


@click.command("export", cls=Command)
@click.argument("store")
@click.option(
    "--to",
    "tool",
    required=True,
    type=click.Choice([*TOOLS, STACK], case_sensitive=False),
    help="The tool that will read them; or stack, for the maps of a cohort.",
)
@out_option("DIR", "Folder for the images.", False)
@declared("maps", [replace(SCALAR_MAPS, help="With --to stack, the maps to stack.")])
@declared("resources", [*RUNNING, SHARD])
@declared("checks", [ACCEPT])
@overwrite_option
def command(
    store: str,
    tool: str,
    maps: Options,
    checks: Options,
    resources: Options,
    out: str | None,
    overwrite: bool,
) -> None:
    """Write a store's tensors in another tool's order and axes.

    Writes DIR/dt.nii.gz and, for mrtrix and dipy, DIR/dkt.nii.gz.

    STORE may be the output of `dkiscale run`. Each scan's images then go beside its maps, or
    under --out. One scan takes only --workers of the options that say where to run.

    With --to stack, STORE is a cohort on one grid. DIR then gets each of --maps as a 4-D image,
    mask.nii.gz and scans.tsv, for programs such as randomise and PALM.
    """
    if tool == STACK:
        _stack(store, maps, out, resources, overwrite)
        return
    if maps.given:
        raise click.UsageError("--maps goes only with --to stack.")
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
