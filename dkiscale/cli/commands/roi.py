"""`dkiscale roi`."""

from typing import Any

import click

from dkiscale.base.words import count_of, some_of
from dkiscale.cli.options import Command, declared, out_option, overwrite_option
from dkiscale.options.cohort import RUNNING, SCALAR_MAPS, SHARD
from dkiscale.options.option import Options


@click.command("roi", cls=Command)
@click.argument("store")
@out_option("FILE", "The table to write: .tsv, .csv or .parquet.")
@click.option(
    "--labels",
    metavar="FILE",
    help="A label image. For a cohort, a pattern such as 'atlas/sub-{sub}/*_dseg.nii.gz'.  "
    "[default: the labels column of the cohort's table]",
)
@click.option("--lut", metavar="FILE", help="The labels' names, as the atlas gives them.")
@click.option("--resample", is_flag=True, help="Accept labels on another grid in the same space.")
@declared("options", [SCALAR_MAPS, SHARD, *RUNNING])
@overwrite_option
def command(
    store: str,
    out: str,
    labels: str | None,
    lut: str | None,
    resample: bool,
    options: Options,
    overwrite: bool,
) -> None:
    """Tabulate each map's statistics in each label.

    STORE is a store, or the output folder of `dkiscale fit` or `dkiscale run`. The table has a row
    for each scan, label and map.
    """
    from dkiscale.analysis.roi.table_files import write_region_table
    from dkiscale.analysis.roi.verb import region_tables
    from dkiscale.io.files.paths import on_disk

    left_out: list[Any] = []
    running = options.only(RUNNING)
    tables = region_tables(
        store, labels, options.maps, lut, resample, running, left_out, options.shard
    )
    write_region_table(tables, on_disk(out), overwrite)
    click.echo(f"Wrote {out}")
    if names := [state.entry.name for state in left_out]:
        raise click.ClickException(f"Left out {count_of(len(names))}: {some_of(names)}.")
