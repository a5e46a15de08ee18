"""`dkiscale peaks`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dkiscale.base.tracking import HARMONIC_ORDER, PEAK_METHODS
from dkiscale.cli.options.output import out_option, overwrite_option
from dkiscale.cli.options.resources import resource_options

if TYPE_CHECKING:
    from dkiscale.clusters.resources import Resources


@click.command("peaks")
@click.argument("store")
@out_option("FILE", "The NIfTI image of peaks.")
@click.option(
    "--method",
    type=click.Choice(PEAK_METHODS),
    default="pk",
    show_default=True,
    help="Peaks of perpendicular kurtosis, or of the DKI-ODF.",
)
@click.option(
    "--harmonics",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Also write the ODF as spherical harmonics in MRtrix3's basis.",
)
@click.option(
    "--order", default=HARMONIC_ORDER, show_default=True, metavar="N", help="Of the harmonics."
)
@resource_options
@overwrite_option
def command(
    store: str,
    out: Path,
    method: str,
    harmonics: Path | None,
    order: int,
    resources: "Resources",
    overwrite: bool,
) -> None:
    """Find the directions of crossing fibres.

    STORE is the output of `dkiscale fit`. As in MRtrix3, the image has x, y and z of up to three
    peaks, highest first, each as long as it is high.
    """
    from dkiscale.pipeline.jobs.peaks import write_peaks

    write_peaks(store, out, method, harmonics, order, resources, overwrite)
    click.echo(f"Wrote {out}" + (f" and {harmonics}" if harmonics else ""))
