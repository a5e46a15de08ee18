"""`dkiscale run`."""

from dataclasses import replace
from typing import TYPE_CHECKING

import click

from dkiscale.cli.options.cohort import BidsApp, bids_option, selection_options, settings_options
from dkiscale.cli.options.resources import resource_options
from dkiscale.cohort.limits import TIMEOUT_SECONDS

if TYPE_CHECKING:
    from dkiscale.clusters.resources import Resources
    from dkiscale.cohort.discover.selection import Selection
    from dkiscale.cohort.fitting.task import Settings


@click.command("run", cls=BidsApp)
@click.argument("bids")
@click.argument("out")
@click.argument("level", type=click.Choice(["participant", "group"]))
@selection_options
@settings_options
@resource_options
@bids_option("--n-cpus", type=click.IntRange(min=1), metavar="N", help="The same as --workers.")
@bids_option("--mem-mb", type=click.IntRange(min=1), metavar="N", help="--memory, in megabytes.")
@click.option(
    "--timeout",
    type=click.FloatRange(min=0, min_open=True),
    default=TIMEOUT_SECONDS,
    metavar="SECONDS",
    help=f"Stop a scan that makes no progress for this long.  [default: {TIMEOUT_SECONDS:g}]",
)
@click.option("--overwrite", is_flag=True, help="Fit finished scans again.")
def command(
    bids: str,
    out: str,
    level: str,
    selection: "Selection",
    settings: "Settings",
    resources: "Resources",
    n_cpus: int | None,
    mem_mb: int | None,
    timeout: float,
    overwrite: bool,
) -> None:
    """Fit a cohort. Run it again to finish whatever is left.

    BIDS is a dataset, raw or preprocessed, or a table with the columns scan and dwi. The level
    participant fits each scan into OUT, a derivatives dataset; then group writes OUT/index.tsv,
    OUT/summary.tsv and OUT/report.html.
    """
    from dkiscale.cohort.ledger.status import FAILED, PENDING
    from dkiscale.cohort.ledger.summary import describe_states

    if level == "group":
        from dkiscale.cohort.group import run_group

        click.echo(describe_states(run_group(bids, out, selection)))
        click.echo(f"Wrote index.tsv, summary.tsv and report.html to {out}")
        return

    from dkiscale.cohort.run.cohort import run_participants

    memory = resources.memory or (mem_mb and mem_mb * 2**20)
    resources = replace(resources, workers=resources.workers or n_cpus, memory=memory)
    states = run_participants(
        bids, out, selection, settings, resources, timeout=timeout, overwrite=overwrite
    )
    click.echo(describe_states(states))
    if any(state.status in (FAILED, PENDING) for state in states):
        click.echo(f"See status.tsv and logs/ in {out}. Running again retries these scans.")
        raise SystemExit(1)


_HERE = {
    "cluster": "local (worker processes), a Dask scheduler's address, or a job queue's .yaml file.",
    "scratch": "For temporary files.  [default: each worker's temporary folder]",
}
for _option in command.params:
    if isinstance(_option, click.Option) and _option.name in _HERE:
        _option.help = _HERE[_option.name]
        _option.default = "local" if _option.name == "cluster" else _option.default
