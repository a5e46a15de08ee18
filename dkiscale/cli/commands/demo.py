"""`dkiscale demo`."""

import click

from dkiscale.cli.options import overwrite_option


@click.command("demo")
@click.argument("folder", metavar="DIR", type=click.Path())
@overwrite_option
def command(folder: str, overwrite: bool) -> None:
    """Simulate a noisy brain-like scan, and fit it."""
    from dkiscale.io.files.paths import as_given
    from dkiscale.pipeline.jobs.demo import run_demo

    run_demo(place := as_given(folder), overwrite)
    click.echo(f"Simulated {place / 'dwi.nii.gz'} and fitted it.")
    click.echo(f"Maps such as {place / 'mk.nii.gz'} open in any NIfTI viewer.")
    click.echo("For your own scan: dkiscale fit dwi.nii.gz --mask mask.nii.gz --out out")
    click.echo(f"Open {place / 'report.html'}")
