"""`dkiscale maps`."""

import click

from dkiscale.cli.options import Command, cohort_in, declared, out_option, overwrite_option
from dkiscale.options.checks import ACCEPT
from dkiscale.options.cohort import ON_A_COHORT
from dkiscale.options.maps import MAPPING
from dkiscale.options.option import Options
from dkiscale.options.resources import RESOURCES
from dkiscale.options.tools import TOOLS


@click.command("maps", cls=Command)
@click.argument("store", required=False)
@out_option("DIR", "Folder for the maps and the store. It may be the fit's own.", False)
@click.option("--dt", metavar="FILE", help="Another tool's diffusion tensor image.")
@click.option("--dkt", metavar="FILE", help="Its kurtosis tensor image.")
@click.option(
    "--from",
    "tool",
    type=click.Choice(list(TOOLS), case_sensitive=False),
    help="The tool that wrote them.",
)
@click.option("--mask", metavar="FILE", help="With --dt.  [default: where D is not zero]")
@declared("mapping", MAPPING)
@declared("resources", [*RESOURCES, *ON_A_COHORT])
@declared("checks", [ACCEPT])
@overwrite_option
def command(
    mapping: Options,
    checks: Options,
    resources: Options,
    out: str | None,
    overwrite: bool,
    **source: str,
) -> None:
    """Make more maps without refitting.

    The tensors come from STORE, or from another tool's --dt and --dkt. Writes DIR/<map>.nii.gz,
    DIR/flags.nii.gz and DIR/scan.zarr. If DIR already holds these tensors, maps are added to it.

    STORE may be the output of `dkiscale run`. Its scans then gain the maps, and so will those that
    are fitted later. With another --out, the cohort stays as it is and the images go there.
    """
    from dkiscale.io.files.paths import as_given
    from dkiscale.pipeline.jobs.maps import TensorSource, make_maps

    tensors = TensorSource(**source, accept=checks.accept)
    if cohort := cohort_in(tensors.store, out, resources, RESOURCES):
        from dkiscale.cohort.verbs.commands import maps_of_cohort

        click.echo(maps_of_cohort(cohort, out, mapping, checks.accept, resources, overwrite))
        return
    written, kept = make_maps(tensors, mapping, as_given(str(out)), resources, overwrite)
    if kept:
        click.echo(f"Already in {out}: {', '.join(kept)}")
    if written:
        click.echo(f"Wrote {', '.join(written)} to {out}")
