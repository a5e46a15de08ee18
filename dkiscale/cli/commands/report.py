"""`dkiscale report`."""

import click

from dkiscale.cli.options import out_option, overwrite_option


@click.command("report")
@click.argument("store")
@out_option("FILE", "The page to write, ending in .html.")
@click.option("--title", metavar="TEXT", help="Its heading.  [default: the scan's file]")
@overwrite_option
def command(store: str, out: str, title: str | None, overwrite: bool) -> None:
    """Write a page on a scan's maps, their quality and their methods.

    STORE is a store or an output folder of `dkiscale fit`. The page works offline.
    """
    from dkiscale.base.errors import InputError
    from dkiscale.io.files.paths import locate
    from dkiscale.pipeline.jobs.report import write_report

    if (locate(store) / "status.tsv").exists() and not (locate(store) / "scan.zarr").exists():
        raise InputError(
            "holds-a-cohort",
            store,
            "holds a cohort.",
            "Its page comes from `dkiscale run BIDS OUT group`, and its scans' pages from "
            "running the level participant again with --report.",
        )
    write_report(store, out, title=title, overwrite=overwrite)
    click.echo(f"Wrote {out}")
