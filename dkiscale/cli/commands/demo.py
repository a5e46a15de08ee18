"""`dkiscale demo`."""

from pathlib import Path

import click

from dkiscale.cli.options.output import overwrite_option


@click.command("demo")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@overwrite_option
def command(folder: Path, overwrite: bool) -> None:
    """Simulate a noisy brain-like scan, and fit it."""
    from dkiscale.pipeline.jobs.demo import run_demo

    run_demo(folder, overwrite)
    click.echo(f"Simulated {folder / 'dwi.nii.gz'} and fitted it.")
    click.echo(f"Maps such as {folder / 'mk.nii.gz'} open in any NIfTI viewer.")
    click.echo("For your own scan: dkiscale fit dwi.nii.gz --mask mask.nii.gz --out out")
    click.echo(f"Open {folder / 'report.html'}")
