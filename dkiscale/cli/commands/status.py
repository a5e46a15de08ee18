"""`dkiscale status`."""

import click


@click.command("status")
@click.argument("out")
def command(out: str) -> None:
    """Show a cohort's progress and failures, and refresh OUT/status.tsv."""
    from dkiscale.base.errors import warn
    from dkiscale.cohort.ledger.status import find_output, refresh_status
    from dkiscale.cohort.ledger.summary import cohort_warnings, describe_states

    states = refresh_status(find_output(out))
    for message in cohort_warnings(states):
        warn([], message)
    click.echo(describe_states(states))
