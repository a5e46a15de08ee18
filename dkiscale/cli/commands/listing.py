"""`dkiscale list`."""

import click


@click.command("list")
def command() -> None:
    """List the methods, maps and flag bits."""
    from dkiscale.pipeline.jobs.catalogue import catalogue

    formatter = click.HelpFormatter(max_width=100)
    for title, (headings, *rows) in catalogue().items():
        terms = []
        for row in rows:
            cells = dict(zip(headings, row, strict=True))
            name = f"{cells['Value']:>5} {row[0]}" if "Value" in cells else row[0]
            units = f" ({cells['Units']})" if cells.get("Units", "1") != "1" else ""
            terms.append((name, (cells.get("Description") or cells["Meaning"]) + units))
        with formatter.section(title):
            formatter.write_dl(terms)
    click.echo(formatter.getvalue(), nl=False)
