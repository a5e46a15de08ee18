"""What a release has promised. `python -m tests.test_public_interface` records additions."""

import inspect
import json
from pathlib import Path

import click

import dkiscale as dk
from dkiscale.cli.main import cli
from dkiscale.cohort.names import REPORT, STORE, map_ending, output_key
from dkiscale.pipeline.jobs.catalogue import catalogue
from dkiscale.pipeline.names import file_name

PROMISED = Path(__file__).with_name("public_interface.json")


def describe(thing):
    """A function's arguments, with the place of each that may be given by position."""
    if not inspect.isfunction(thing):
        return []
    found = []
    for place, argument in enumerate(inspect.signature(thing).parameters.values()):
        positional = argument.kind is argument.POSITIONAL_OR_KEYWORD
        found.append(f"{place}:" * positional + argument.name)
    return found


def interface():
    found = {f"dk.{name}": describe(getattr(dk, name)) for name in dk.__all__}
    found |= {f"dk.plot.{name}": describe(getattr(dk.plot, name)) for name in dk.plot.__all__}
    found["dk.FitFlag"] = [f"{flag.name}={flag.value}" for flag in dk.FitFlag]
    for name, command in cli.commands.items():
        options = command.get_params(click.Context(command, help_option_names=[]))
        spellings = (spelling for option in options for spelling in option.opts)
        found[f"dkiscale {name}"] = [word for word in spellings if word.startswith("-")]
    for title, (_, *rows) in catalogue().items():
        found[title] = [row[0] for row in rows]
    variables = [*(name.replace("-", "_") for name in found["Maps"]), "fit_flags"]
    endings = [*map(map_ending, variables), STORE, REPORT]
    found["Files of a fit"] = [file_name(variable) for variable in variables]
    found["Files of a cohort"] = [output_key("sub-01", ending) for ending in endings]
    return found


def broken(now):
    promised = json.loads(PROMISED.read_text()) if PROMISED.exists() else {}
    gone = [name for name in promised if name not in now]
    return gone + [
        (n, p) for n, parts in promised.items() for p in parts if p not in now.get(n, ())
    ]


def test_all_that_was_promised_is_there():
    assert broken(interface()) == []


def test_nothing_is_public_by_accident():
    assert interface() == json.loads(PROMISED.read_text()), __doc__


if __name__ == "__main__":
    assert not broken(interface()), broken(interface())
    rows = (f" {json.dumps(name)}: {json.dumps(parts)}" for name, parts in interface().items())
    PROMISED.write_text("{\n" + ",\n".join(rows) + "\n}\n")
