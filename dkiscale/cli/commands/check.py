"""`dkiscale check`."""

from typing import TYPE_CHECKING, Any

import click

from dkiscale.base.json_text import to_json
from dkiscale.cli.options import BidsApp, declared, scan_options
from dkiscale.options.cohort import SELECTION, cohort_options
from dkiscale.options.estimators import ESTIMATOR
from dkiscale.options.option import Options
from dkiscale.options.reading import AUTO_MASK

if TYPE_CHECKING:
    from dkiscale.io.scan.files import ScanFiles


def _for_every_scan(files: "ScanFiles") -> dict[str, Any]:
    named: dict[str, Any] = {
        "mask": AUTO_MASK if files.auto_mask else files.mask and str(files.mask)
    }
    for option in ("bval", "bvec", "grad"):
        first, *others = files.named[option] or [None]
        if others:
            raise click.UsageError(f"A cohort takes one --{option}, which serves every scan.")
        named[option] = first and str(first)
    return named


@click.command("check", cls=BidsApp)
@scan_options
@declared("chosen", SELECTION)
@declared("fitting", [ESTIMATOR])
@click.option("--all", "open_all", is_flag=True, help="Open every scan of a large cohort.")
@click.option("--signal", is_flag=True, help="Also read every signal, and run its checks.")
@click.option("--json", "as_json", is_flag=True, help="Print the same as JSON.")
def command(
    files: "ScanFiles",
    chosen: Options,
    fitting: Options,
    open_all: bool,
    signal: bool,
    as_json: bool,
) -> None:
    """Say what was understood and what would be refused, without fitting.

    DWI is a scan's series, a BIDS dataset, or a table of scans. Without --signal, reads only
    headers, tables and masks. Exits with 2 if `dkiscale fit` or `dkiscale run` would refuse a scan.
    """
    from dkiscale.cohort.check import check_cohort, describe_plan, is_cohort_source
    from dkiscale.cohort.discover.selection import Selection
    from dkiscale.pipeline.jobs.check import check_files, describe_check

    selection = Selection(**chosen.given)
    if len(files.images) == 1 and is_cohort_source(source := str(files.images[0])):
        given = {**fitting.given, **files.reading.given, **_for_every_scan(files)}
        report = check_cohort(source, selection, Options(cohort_options(), given), open_all, signal)
        describe = describe_plan
    elif chosen.given:
        raise click.UsageError("Labels, filters, --join and --shard are only for a cohort.")
    else:
        report, describe = check_files(files, fitting, signal), describe_check
    click.echo(to_json(report, indent=2) if as_json else describe(report))
    click.get_current_context().exit(0 if report["ok"] else 2)
