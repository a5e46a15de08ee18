"""What the build adds to pages: the site's contents, and the reference that the code declares."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
from sphinx.application import Sphinx

import dkiscale as dk
from dkiscale.cli.main import cli
from dkiscale.pipeline.jobs.catalogue import catalogue

DOCS = Path(__file__).resolve().parents[1]
# Each part's folder, and its pages in reading order. Any other page of the folder follows them.
PARTS = {
    "Tutorials": ("tutorials", "one-scan"),
    "How to": (
        "how-to",
        """install switch-from-other-tools prepare-inputs denoise-a-scan fit-a-scan check-quality
        get-standard-errors track-fibres exchange-tensors simulate-a-scan run-a-cohort
        exclude-scans add-to-a-cohort measure-regions move-maps-to-a-template compare-groups
        run-on-a-cluster run-in-containers-and-workflows use-cloud-storage use-python
        analyse-in-xarray draw-figures""",
    ),
    "Methods": (
        "methods",
        "kurtosis estimators bayes estimator-accuracy maps checks gain verdicts denoising",
    ),
    "Reference": ("reference", "commands python catalogue input-formats cohorts"),
}
PROJECT = "docs/performance CHANGELOG deploy/README docs/developing docs/architecture"


def in_order(folder: str, first: str) -> list[str]:
    found = sorted(page.stem for page in (DOCS / folder).glob("*.md"))
    return [f"docs/{folder}/{page}" for page in dict.fromkeys([*first.split(), *found])]


def contents() -> Iterator[str]:
    parts = {caption: in_order(*part) for caption, part in PARTS.items()}
    for caption, pages in (parts | {"The project": PROJECT.split()}).items():
        yield "\n".join(["```{toctree}", f":caption: {caption}", ":hidden:", *pages, "```"])


def literal(text: str) -> str:
    """Help as Markdown. Options and file names become code, and nothing else is markup."""
    code = r"(`[^`]*`|(?<![\w-])--\w[\w-]*|\b[A-Z]{3,}/[\w<>/.-]*[\w>])"
    parts = re.split(code, " ".join(text.replace("\b", "").split()))
    return "".join(
        f"`{part.strip('`')}`" if number % 2 else re.sub(r"([\\<*_$|\[])", r"\\\1", part)
        for number, part in enumerate(parts)
    )


def commands() -> Iterator[str]:
    top = click.Context(cli, info_name="dkiscale", help_option_names=[])
    for name in cli.list_commands(top):
        command = cli.get_command(top, name)
        context = click.Context(command, top, name)
        yield f"## {name}"
        yield f"```text\ndkiscale {name} {' '.join(command.collect_usage_pieces(context))}\n```"
        yield from map(literal, inspect.cleandoc(command.help).split("\n\n"))
        for option in command.get_params(context):
            if isinstance(option, click.Option) and (record := option.get_help_record(context)):
                yield f"`{record[0]}`\n: {literal(record[1])}"


def functions() -> Iterator[str]:
    names = [name for name in dk.__all__ if name != "plot"]
    for name in sorted([*names, *(f"plot.{name}" for name in dk.plot.__all__)], key=str.lower):
        kind = "class" if inspect.isclass(getattr(dk, name, None)) else "function"
        yield f"## {name}"
        yield f"```{{eval-rst}}\n.. auto{kind}:: dkiscale.{name}{'()' * (kind == 'class')}\n```"


def tables() -> Iterator[str]:
    for title, (headings, *rows) in catalogue().items():
        yield f"## {title}"
        cells = [[f"`{name}`", *map(literal, rest)] for name, *rest in rows]
        yield "\n".join(
            f"| {' | '.join(row)} |" for row in (headings, ["---"] * len(headings), *cells)
        )


ADDITIONS = {
    "README": contents,
    "docs/reference/commands": commands,
    "docs/reference/python": functions,
    "docs/reference/catalogue": tables,
}


def plain_stars(app: Sphinx, *details: Any) -> None:
    """A star in a docstring belongs to a file pattern, and is not emphasis."""
    lines = details[-1]
    lines[:] = [re.sub(r'"[^"`]*\*[^"`]*"', r"``\g<0>``", line) for line in lines]


def complete(app: Sphinx, page: str, source: list[str]) -> None:
    if page in ADDITIONS:
        source[0] = "\n\n".join([source[0], *ADDITIONS[page]()]) + "\n"


def setup(app: Sphinx) -> None:
    app.connect("source-read", complete)
    app.connect("autodoc-process-docstring", plain_stars)
    # The code may have changed though these pages have not.
    app.connect("env-get-outdated", lambda *_: list(ADDITIONS))
