"""`dkiscale peaks`."""

import click

from dkiscale.cli.options import Command, declared, out_option, overwrite_option
from dkiscale.options.checks import ACCEPT
from dkiscale.options.option import Options
from dkiscale.options.resources import RESOURCES
from dkiscale.options.tracking import HARMONIC_ORDER, PEAK_METHOD


@click.command("peaks", cls=Command)
@click.argument("store")
@out_option("FILE", "The NIfTI image of peaks.")
@click.option(
    "--harmonics",
    metavar="FILE",
    help="Also write the ODF as spherical harmonics in MRtrix3's basis.",
)
@declared("options", [PEAK_METHOD, HARMONIC_ORDER])
@declared("resources", RESOURCES)
@declared("checks", [ACCEPT])
@overwrite_option
def command(
    store: str,
    out: str,
    harmonics: str | None,
    options: Options,
    checks: Options,
    resources: Options,
    overwrite: bool,
) -> None:
    """Find the directions of crossing fibres.

    STORE is the output of `dkiscale fit`. As in MRtrix3, the image has x, y and z of up to three
    peaks, highest first, each as long as it is high.
    """
    from dkiscale.io.files.paths import as_given
    from dkiscale.pipeline.jobs.peaks import write_peaks

    second = as_given(harmonics) if harmonics else None
    write_peaks(store, as_given(out), second, options, resources, overwrite, checks.accept)
    click.echo(f"Wrote {out}" + (f" and {harmonics}" if harmonics else ""))
