"""`dkiscale status`."""

import click

from dkiscale.base.errors import warn
from dkiscale.cli.options import Command


@click.command("status", cls=Command)
@click.argument("out")
def command(out: str) -> None:
    """Show a cohort's progress and failures, and refresh OUT/status.tsv."""
    from dkiscale.cohort.ledger.pooling import undecided_scans
    from dkiscale.cohort.ledger.status import find_output
    from dkiscale.cohort.ledger.status_table import refresh_status
    from dkiscale.cohort.ledger.summary import describe_states, warn_of_differences

    states = refresh_status(folder := find_output(out))
    warn_of_differences(states)
    if refusal := undecided_scans(folder, states):
        warn(*refusal.args)
    click.echo(describe_states(states))
