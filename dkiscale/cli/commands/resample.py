"""`dkiscale resample`."""

import click

from dkiscale.cli.options import Command, declared, out_option, overwrite_option
from dkiscale.options.cohort import RESAMPLING, RUNNING, SHARD
from dkiscale.options.option import Options


@click.command("resample", cls=Command)
@click.argument("store")
@out_option("DIR", "Folder for the resampled maps.")
@declared("options", RESAMPLING)
@declared("running", [SHARD, *RUNNING])
@overwrite_option
def command(store: str, out: str, options: Options, running: Options, overwrite: bool) -> None:
    """Move scalar maps to a template, through transforms that you have.

    STORE is a store, or the output folder of `dkiscale fit` or `dkiscale run`. DIR is laid out
    alike, so `open_cohort` stacks a cohort's. Running it again does only what has changed.
    """
    from dkiscale.analysis.resample.job import resample_files
    from dkiscale.cohort.ledger.summary import all_done, describe_states

    states = resample_files(store, options, out, running, running.shard, overwrite)
    click.echo(f"{describe_states(states)}\n" * bool(states) + f"Wrote {out}")
    if not all_done(states):
        raise SystemExit(1)
