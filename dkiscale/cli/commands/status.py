"""`dkiscale status`."""

import click

from dkiscale.base.errors import warn
from dkiscale.base.json_text import to_json
from dkiscale.cli.options import Command


@click.command("status", cls=Command)
@click.argument("out")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, which lists every scan.")
@click.option(
    "--check", is_flag=True, help="Exit with 1 if a scan has failed, is running or is pending."
)
def command(out: str, as_json: bool, check: bool) -> None:
    """Show a cohort's progress and failures, and refresh OUT/status.tsv.

    It names the scans that are running, and suggests a job's memory and time limit from those that
    are done.
    """
    from dkiscale.cohort.ledger.pooling import undecided_scans
    from dkiscale.cohort.ledger.progress import describe_progress, is_complete, progress_document
    from dkiscale.cohort.ledger.status import find_output
    from dkiscale.cohort.ledger.status_table import refresh_status
    from dkiscale.cohort.ledger.summary import warn_of_differences

    states = refresh_status(folder := find_output(out))
    warn_of_differences(states)
    if refusal := undecided_scans(folder, states):
        warn(*refusal.args)
    click.echo(to_json(progress_document(states), 2) if as_json else describe_progress(states))
    if check and not is_complete(states):
        raise SystemExit(1)
