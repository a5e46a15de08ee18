"""`dkiscale track`."""

from typing import Any

import click

from dkiscale.cli.options import Command, declared, out_option, overwrite_option
from dkiscale.options.checks import ACCEPT
from dkiscale.options.option import Options
from dkiscale.options.resources import RESOURCES
from dkiscale.options.tracking import TRACKING, TRACKING_METHOD


@click.command("track", cls=Command)
@click.argument("store")
@out_option("FILE", "The streamlines: .tck, .trk or .trx.")
@click.option("--seeds", metavar="FILE", help="The region to seed in.  [default: the mask]")
@click.option("--include", metavar="FILE", multiple=True, help="A region to enter. Repeatable.")
@click.option("--exclude", metavar="FILE", multiple=True, help="A region to avoid. Repeatable.")
@declared("settings", [TRACKING_METHOD, *TRACKING])
@declared("resources", RESOURCES)
@declared("checks", [ACCEPT])
@overwrite_option
def command(
    store: str, out: str, settings: Options, checks: Options, resources: Options, **others: Any
) -> None:
    """Track fibres through crossings, deterministically.

    STORE is the output of `dkiscale fit`. Streamlines are in world millimetres. The sampled map
    rk is taken about the peak being followed. Beside a .tck file, each sampled map goes in
    <stem>_<map>.tsf.
    """
    from dkiscale.pipeline.jobs.track import track_store

    tally = track_store(store, out, settings, resources, accept=checks.accept, **others)
    click.echo(f"Wrote {tally.streamlines} streamlines, from {tally.seeds} seeds, to {out}")
