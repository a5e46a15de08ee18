"""`dkiscale resample`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dkiscale.cli.options.groups import OptionGroup
from dkiscale.cli.options.output import out_option, overwrite_option
from dkiscale.cli.options.per_scan import fail_if_any, scalar_maps_option
from dkiscale.cli.options.resources import workers_option

if TYPE_CHECKING:
    from dkiscale.analysis.resample.job import Resampling

resampling_options = OptionGroup(
    "resampling",
    "dkiscale.analysis.resample.job.Resampling",
    click.option("--template", required=True, metavar="FILE", help="An image on the wanted grid."),
    click.option(
        "--transform",
        "transforms",
        multiple=True,
        metavar="FILE",
        help="From ANTs or FSL, taking the scan to the template. Repeat it as for "
        "antsApplyTransforms -t, the one nearest the template first; [FILE,1] inverts an affine. "
        "For a cohort, a pattern such as 'qsiprep/sub-{sub}/anat/*_to-MNI*_xfm.h5'.",
    ),
    scalar_maps_option,
    click.option(
        "--interpolation",
        type=click.Choice(["linear", "nearest"]),
        default="linear",
        show_default=True,
        help="For maps. Masks, counts and flags take the nearest voxel.",
    ),
    click.option(
        "--space",
        metavar="LABEL",
        help="For a cohort's file names.  [default: from the template's name]",
    ),
)


@click.command("resample")
@click.argument("store")
@out_option("DIR", "Folder for the resampled maps.")
@resampling_options
@click.option("--shard", metavar="I/N", help="Do the Ith of N shares of a cohort, counting from 1.")
@workers_option
@overwrite_option
def command(
    store: str,
    out: Path,
    resampling: "Resampling",
    shard: str | None,
    workers: int | None,
    overwrite: bool,
) -> None:
    """Move scalar maps to a template, through transforms that you have.

    STORE is a store, or the output folder of `dkiscale fit` or `dkiscale run`. DIR is laid out
    alike, so `open_cohort` stacks a cohort's. Running it again does only what has changed.
    """
    from dkiscale.analysis.resample.job import resample_files
    from dkiscale.clusters.connect import use_cluster
    from dkiscale.clusters.resources import Resources, allocate

    with use_cluster(allocate(Resources(workers=workers))):
        left_out = resample_files(store, resampling, out, shard, overwrite)
    click.echo(f"Wrote {out}")
    fail_if_any(left_out)
