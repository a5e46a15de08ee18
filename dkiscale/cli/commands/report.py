"""`dkiscale report`."""

import click

from dkiscale.cli.options import Command, cohort_in, declared, out_option, overwrite_option
from dkiscale.options.cohort import RUNNING, SHARD
from dkiscale.options.option import Options


@click.command("report", cls=Command)
@click.argument("store")
@out_option("FILE", "The page to write, ending in .html. Not for a cohort.", False)
@click.option("--title", metavar="TEXT", help="Its heading.  [default: the scan's file]")
@declared("running", [*RUNNING, SHARD])
@overwrite_option
def command(
    store: str, out: str | None, title: str | None, running: Options, overwrite: bool
) -> None:
    """Write a page on a scan's maps, their quality and their methods.

    STORE is a store or an output folder of `dkiscale fit`. The page works offline.

    STORE may be the output of `dkiscale run`. Each scan then gets its page beside its maps, and
    the cohort's own page and tables are written as by the level group. The options that say where
    to run are for that.
    """
    if cohort := cohort_in(store, out, running):
        from dkiscale.cohort.verbs.commands import pages_of_cohort

        click.echo(pages_of_cohort(cohort, out, title, running, overwrite))
        return

    from dkiscale.pipeline.jobs.report import write_report

    write_report(store, str(out), title=title, overwrite=overwrite)
    click.echo(f"Wrote {out}")
