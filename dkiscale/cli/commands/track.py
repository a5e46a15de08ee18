"""`dkiscale track`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dkiscale.base.tracking import SEED_FA, SEEDS_PER_STREAMLINE, TRACKING_METHODS, Tracking
from dkiscale.cli.options.groups import Decorator, list_option
from dkiscale.cli.options.output import out_option, overwrite_option
from dkiscale.cli.options.resources import resource_options

if TYPE_CHECKING:
    from dkiscale.clusters.resources import Resources


def _setting(flag: str, kind: Any, metavar: str | None, description: str) -> Decorator:
    default = getattr(Tracking, flag.removeprefix("--").replace("-", "_"))
    return click.option(
        flag, type=kind, metavar=metavar, default=default, show_default=True, help=description
    )


@click.command("track")
@click.argument("store")
@out_option("FILE", "The streamlines: .tck, .trk or .trx.")
@_setting("--method", click.Choice(TRACKING_METHODS), None, "Whose peaks to follow.")
@_setting("--count", int, "N", "Streamlines to keep.")
@click.option("--seeds", metavar="FILE", help="The region to seed in.  [default: the mask]")
@_setting("--seed-fa", float, "FA", f"Least FA at a seed.  [default: {SEED_FA} without --seeds]")
@_setting("--max-seeds", int, "N", f"Most seeds to try.  [default: {SEEDS_PER_STREAMLINE} x count]")
@_setting("--seed", int, "N", "For the random numbers that place the seeds.")
@_setting("--step", float, "MM", "Distance between points.  [default: half a voxel]")
@_setting("--max-angle", float, "DEGREES", "Stop at a sharper turn in one step.")
@_setting("--min-fa", float, "FA", "Stop where FA is lower.")
@_setting("--min-length", float, "MM", "Discard if shorter.  [default: 10; less for tiny voxels]")
@_setting("--max-length", float, "MM", "Stop at this length.  [default: 250; likewise]")
@click.option("--include", metavar="FILE", multiple=True, help="A region to enter. Repeatable.")
@click.option("--exclude", metavar="FILE", multiple=True, help="A region to avoid. Repeatable.")
@list_option("--sample", metavar="A,B", help="Maps to record at every point.")
@resource_options
@overwrite_option
def command(store: str, out: Path, resources: "Resources", **options: Any) -> None:
    """Track fibres through crossings, deterministically.

    STORE is the output of `dkiscale fit`. Streamlines are in world millimetres. The sampled map
    rk is taken about the peak being followed. Beside a .tck file, each sampled map goes in
    <stem>_<map>.tsf.
    """
    from dkiscale.pipeline.jobs.track import track_store

    tally = track_store(store, out, resources, **options)
    click.echo(f"Wrote {tally.streamlines} streamlines, from {tally.seeds} seeds, to {out}")
