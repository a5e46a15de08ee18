"""`dkiscale check`."""

import os
from typing import TYPE_CHECKING, Any

import click

from dkiscale.base.json_text import to_json
from dkiscale.cli.options.cohort import BidsApp, selection_options
from dkiscale.cli.options.fitting import estimator_option
from dkiscale.cli.options.scan import scan_options

if TYPE_CHECKING:
    from dkiscale.cohort.discover.selection import Selection
    from dkiscale.io.scan.files import ScanFiles


def _for_every_scan(files: "ScanFiles") -> dict[str, Any]:
    named: dict[str, Any] = {"mask": files.mask and os.fspath(files.mask)}
    for option in ("bval", "bvec", "grad"):
        named[option], *others = getattr(files, option) or [None]
        if others:
            raise click.UsageError(f"A cohort takes one --{option}, which serves every scan.")
    return named


@click.command("check", cls=BidsApp)
@scan_options
@selection_options
@estimator_option
@click.option("--all", "open_all", is_flag=True, help="Open every scan of a large cohort.")
@click.option("--json", "as_json", is_flag=True, help="Print the same as JSON.")
def command(
    files: "ScanFiles", selection: "Selection", estimator: str, open_all: bool, as_json: bool
) -> None:
    """Say what was understood and what would be refused, without fitting.

    DWI is a scan's series, a BIDS dataset, or a table of scans. Reads only headers, tables and
    masks. Exits with 2 if `dkiscale fit` or `dkiscale run` would refuse a scan.
    """
    from dkiscale.cohort import check as cohort
    from dkiscale.cohort.fitting.task import Settings
    from dkiscale.pipeline import check as scan
    from dkiscale.pipeline.recipe import Recipe
    from dkiscale.pipeline.steps.fitting import Fitting

    if len(files.images) == 1 and cohort.is_cohort_source(files.images[0]):
        settings = Settings(
            Recipe(fitting=Fitting(estimator)), files.reading, **_for_every_scan(files)
        )
        report = cohort.check_cohort(files.images[0], selection, settings, open_all)
        as_text = cohort.as_text
    elif selection.limits or selection.joined or selection.shard:
        raise click.UsageError("Labels, filters, --join and --shard are only for a cohort.")
    else:
        report, as_text = scan.check_files(files, estimator), scan.as_text
    click.echo(to_json(report, indent=2) if as_json else as_text(report))
    click.get_current_context().exit(0 if report["ok"] else 2)
