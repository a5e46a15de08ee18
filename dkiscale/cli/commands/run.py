"""`dkiscale run`."""

import click

from dkiscale.cli.options import BidsApp, declared
from dkiscale.options.cohort import MISSING, RUNNING, SELECTION, cohort_options
from dkiscale.options.option import Options


@click.command("run", cls=BidsApp)
@click.argument("bids")
@click.argument("out")
@click.argument("level", type=click.Choice(["participant", "group"]))
@declared("chosen", SELECTION)
@declared("options", cohort_options, remembered=True)
@declared("running", [*RUNNING, MISSING])
@click.option(
    "--n-cpus", "--n_cpus", type=click.IntRange(min=1), metavar="N", help="The same as --workers."
)
@click.option(
    "--mem-mb", "--mem_mb", type=click.IntRange(min=1), metavar="N", help="--memory, in megabytes."
)
@click.option(
    "--overwrite", is_flag=True, help="Fit finished scans again, with other options if need be."
)
def command(
    bids: str,
    out: str,
    level: str,
    chosen: Options,
    options: Options,
    running: Options,
    n_cpus: int | None,
    mem_mb: int | None,
    overwrite: bool,
) -> None:
    """Fit a cohort. Run it again to finish whatever is left.

    BIDS is a dataset, raw or preprocessed, or a table with the columns scan and dwi. The level
    participant fits each scan into OUT, a derivatives dataset; then group writes its tables,
    its methods and OUT/report.html. A cohort remembers its options, so a rerun needs none. To
    leave out scans or volumes, list them in OUT/exclusions.tsv.
    """
    from dkiscale.cohort.discover.selection import Selection
    from dkiscale.cohort.ledger.summary import all_done, describe_states

    if level == "group":
        from dkiscale.cohort.group import WRITTEN, run_group

        click.echo(
            describe_states(run_group(bids, out, Selection(**chosen.given), running.missing))
        )
        click.echo(f"Wrote {', '.join(WRITTEN)} to {out}")
        return

    from dkiscale.cohort.fitting.command import fit_cohort

    memory = running.memory or (mem_mb and mem_mb * 2**20)
    running = running.replace(workers=running.workers or n_cpus, memory=memory)
    states = fit_cohort(
        bids, out, chosen, options, running, missing=running.missing, overwrite=overwrite
    )
    click.echo(describe_states(states))
    if not all_done(states):
        click.echo(f"See status.tsv and logs/ in {out}. Running again retries these scans.")
        raise SystemExit(1)
