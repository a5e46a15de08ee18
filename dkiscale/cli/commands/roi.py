"""`dkiscale roi`."""

import click

from dkiscale.base.words import count_of, some_of
from dkiscale.cli.options import Command, declared, out_option, overwrite_option
from dkiscale.options.cohort import RUNNING, SCALAR_MAPS, SHARD
from dkiscale.options.option import Options
from dkiscale.options.regions import REGIONS


@click.command("roi", cls=Command)
@click.argument("store")
@out_option("FILE", "The table to write: .tsv, .csv or .parquet.")
@click.option(
    "--labels",
    metavar="FILE",
    help="A label image. For a cohort, a pattern such as 'atlas/sub-{sub}/*_dseg.nii.gz'.  "
    "[default: the labels column of the cohort's table]",
)
@click.option(
    "--weights",
    metavar="FILE|DIR",
    help="In place of labels, regions that are probabilistic or overlap: an image with a volume "
    "for each, or a folder with an image for each. For a cohort it may be a pattern.",
)
@click.option("--lut", metavar="FILE", help="The regions' names, as the atlas gives them.")
@declared("options", [*REGIONS, SCALAR_MAPS, SHARD, *RUNNING])
@overwrite_option
def command(
    store: str,
    out: str,
    labels: str | None,
    weights: str | None,
    lut: str | None,
    options: Options,
    overwrite: bool,
) -> None:
    """Tabulate each map's statistics in each region of an atlas.

    STORE is a store, or the output folder of `dkiscale fit` or `dkiscale run`. The table has a row
    for each scan, region and map, with the scan's participant, session and covariates.
    """
    from dkiscale.analysis.roi.atlases import Atlas
    from dkiscale.analysis.roi.table_files import write_region_table
    from dkiscale.analysis.roi.verb import region_table
    from dkiscale.io.files.paths import as_given

    left_out: list[str] = []
    table = region_table(store, Atlas.of(labels, weights), lut, options, left_out)
    write_region_table(table, as_given(out), overwrite)
    click.echo(f"Wrote {out}")
    if left_out:
        raise click.ClickException(f"Left out {count_of(len(left_out))}: {some_of(left_out)}.")
