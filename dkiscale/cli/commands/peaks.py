"""`dkiscale peaks`."""

import click

from dkiscale.cli.options import Command, cohort_in, declared, out_option, overwrite_option
from dkiscale.options.checks import ACCEPT
from dkiscale.options.cohort import ON_A_COHORT
from dkiscale.options.option import Options
from dkiscale.options.resources import RESOURCES
from dkiscale.options.tracking import HARMONIC_ORDER, PEAK_METHOD


@click.command("peaks", cls=Command)
@click.argument("store")
@out_option("FILE", "The NIfTI image of peaks; for a cohort, a folder.", False)
@click.option(
    "--harmonics",
    metavar="FILE",
    help="Also write the ODF as spherical harmonics in MRtrix3's basis; for a cohort, a folder.",
)
@declared("options", [PEAK_METHOD, HARMONIC_ORDER])
@declared("resources", [*RESOURCES, *ON_A_COHORT])
@declared("checks", [ACCEPT])
@overwrite_option
def command(
    store: str,
    out: str | None,
    harmonics: str | None,
    options: Options,
    checks: Options,
    resources: Options,
    overwrite: bool,
) -> None:
    """Find the directions of crossing fibres.

    STORE is the output of `dkiscale fit`. As in MRtrix3, the image has x, y and z of up to three
    peaks, highest first, each as long as it is high.

    STORE may be the output of `dkiscale run`. Each scan's image then goes beside its maps, or
    under --out.
    """
    from dkiscale.io.files.paths import as_given
    from dkiscale.pipeline.jobs.peaks import write_peaks

    if cohort := cohort_in(store, out, resources, RESOURCES):
        from dkiscale.cohort.verbs.commands import peaks_of_cohort

        accept = checks.accept
        click.echo(peaks_of_cohort(cohort, out, harmonics, options, accept, resources, overwrite))
        return
    second = as_given(harmonics) if harmonics else None
    write_peaks(store, as_given(str(out)), second, options, resources, overwrite, checks.accept)
    click.echo(f"Wrote {out}" + (f" and {harmonics}" if harmonics else ""))
