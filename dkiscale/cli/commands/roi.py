"""`dkiscale roi`."""

from pathlib import Path

import click

from dkiscale.cli.options.output import out_option, overwrite_option
from dkiscale.cli.options.per_scan import fail_if_any, scalar_maps_option
from dkiscale.cli.options.resources import cluster_option, workers_option


@click.command("roi")
@click.argument("store")
@out_option("FILE", "The table to write: .tsv, .csv or .parquet.")
@click.option(
    "--labels",
    metavar="FILE",
    help="A label image. For a cohort, a pattern such as 'atlas/sub-{sub}/*_dseg.nii.gz'.  "
    "[default: the labels column of the cohort's table]",
)
@click.option("--lut", metavar="FILE", help="The labels' names: a BIDS or FreeSurfer table.")
@click.option("--resample", is_flag=True, help="Accept labels on another grid in the same space.")
@scalar_maps_option
@cluster_option
@workers_option
@overwrite_option
def command(
    store: str,
    out: Path,
    labels: str | None,
    lut: str | None,
    resample: bool,
    maps: str | None,
    cluster: str,
    workers: int | None,
    overwrite: bool,
) -> None:
    """Tabulate each map's statistics in each label.

    STORE is a store, or the output folder of `dkiscale fit` or `dkiscale run`. The table has a row
    for each scan, label and map.
    """
    from dkiscale.analysis.roi.verb import region_tables
    from dkiscale.analysis.roi.table_files import write_region_table
    from dkiscale.clusters.connect import use_cluster
    from dkiscale.clusters.resources import Resources, allocate
    from dkiscale.io.files.location import locate

    left_out: list[str] = []
    with use_cluster(allocate(Resources(cluster, workers))) as running:
        running.require_access(read=[locate(store)])
        tables = region_tables(store, labels, maps, lut, resample, left_out)
        write_region_table(tables, out, overwrite)
    click.echo(f"Wrote {out}")
    fail_if_any(left_out)
