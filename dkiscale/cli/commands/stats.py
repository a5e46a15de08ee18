"""`dkiscale stats`."""

import click

from dkiscale.cli.options import Command, declared, out_option, overwrite_option
from dkiscale.options.option import Options
from dkiscale.options.resources import RESOURCES
from dkiscale.options.stats import STATS


@click.command("stats", cls=Command)
@click.argument("source")
@click.option(
    "--model",
    required=True,
    metavar="FORMULA",
    help='The right side of an R formula, such as "group + age + site".',
)
@click.option(
    "--test",
    required=True,
    metavar="TERM",
    help="A numeric or two-level term (the later level in alphabetical order minus the earlier), "
    "two levels as in group=patient-control, or an interaction as in group:age.",
)
@out_option("DIR", "Folder for the results and their page.")
@declared("options", [*STATS, *RESOURCES])
@overwrite_option
def command(
    source: str, model: str, test: str, out: str, options: Options, overwrite: bool
) -> None:
    """Test whether, and where, groups differ.

    SOURCE is a cohort on one grid, for a test by voxel, or a table from `dkiscale roi`, for a test
    by region. The model's columns are the cohort's covariates. By default the test allows for
    unequal variances and repeat visits.
    """
    from dkiscale.analysis.stats.verb import answer
    from dkiscale.io.files.paths import as_given

    found = answer(source, model, test, options, out, overwrite)
    click.echo("\n".join([f"The effect is {found.study.contrast}.", *found.findings]))
    click.echo(f"Wrote {as_given(out) / 'report.html'}")
