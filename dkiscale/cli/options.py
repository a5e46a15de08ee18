"""Turning the declarations in `dkiscale.options` into a command's options."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import click

from dkiscale.options.option import Option, Options
from dkiscale.options.reading import MASK, READING

Decorator = Callable[[Any], Any]
Declared = Sequence[Option] | Callable[[], Sequence[Option]]

_LABEL_LISTS = ("--participant-label", "--session-label")
# BIDS Apps are also called with underscores.
_OF_BIDS_APPS = (*_LABEL_LISTS, "--bids-filter-file")
_LEVELS = ("participant", "group")


@functools.cache
def _parameter(option: Option, remembered: bool) -> click.Option:
    """Its value is None unless it is given. The declaration checks it, as it does Python's."""
    flags = [option.flag, *[f"--{option.name}"] * (option.flag in _OF_BIDS_APPS)]
    if remembered and not option.metavar:
        flags = [f"{option.flag}/--no-{option.flag[2:]}"]
    return click.Option(
        [*flags, option.name],
        is_flag=not option.metavar,
        default=None,
        metavar=option.metavar or None,
        multiple=option.listed or option.repeated,
        callback=lambda _context, _parameter, given: None if given == () else given,
        help=option.help + f"  [default: {option.shown_default}]" * bool(option.shown_default),
    )


class _Group(click.Option):
    """Stands for some declared options."""

    def __init__(self, name: str, declared: Declared, remembered: bool) -> None:
        super().__init__([f"--group-{name}"])
        self.declared = declared if callable(declared) else lambda: declared
        self.remembered = remembered


def declared(name: str, options: Declared, remembered: bool = False) -> Decorator:
    """Add options to a command, which gets their `Options` as the argument `name`.

    A switch that a cohort has `remembered` gains a --no- form.
    """
    group = _Group(name, options, remembered)

    def decorate(command: Any) -> Any:
        @functools.wraps(command)
        def gathered(**values: Any) -> None:
            given = {option.name: values.pop(option.name) for option in group.declared()}
            command(**values, **{name: Options(group.declared(), given)})

        vars(gathered).setdefault("__click_params__", []).append(group)
        return gathered

    return decorate


class Command(click.Command):
    """It reads the declarations whenever it is used, so a new method's options appear at once."""

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        return [
            parameter
            for own in super().get_params(ctx)
            for parameter in (
                [_parameter(option, own.remembered) for option in own.declared()]
                if isinstance(own, _Group)
                else [own]
            )
        ]


class BidsApp(Command):
    """Takes `--participant-label 01 02 03`, which click would not."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spread: list[str] = []
        listing = None
        for word in args:
            if word.startswith("-") or word in _LEVELS:
                option = word.partition("=")[0]
                listing = option if option.replace("_", "-") in _LABEL_LISTS else None
            elif listing and spread[-1] != listing:
                # No label has a dot or a slash, so this is a path that follows the list.
                if any(mark in word for mark in "./\\"):
                    listing = None
                else:
                    spread.append(listing)
            spread.append(word)
        return super().parse_args(ctx, spread)


def scan_options(command: Any, required: bool = True) -> Any:
    """The files of a scan and how to read them, as the argument `files`."""

    @functools.wraps(command)
    def gathered(
        dwi: Any, bval: Any, bvec: Any, grad: Any, reading: Options, **others: Any
    ) -> None:
        from dkiscale.io.scan.files import ScanFiles

        command(
            files=ScanFiles(dwi, bval, bvec, reading.mask, reading.only(READING), grad), **others
        )

    decorated = declared("reading", (MASK, *READING))(gathered)
    for flag, description in (
        ("--grad", "In their place: an MRtrix3, RAS+B, Camino, b-scaled or b-matrix table."),
        ("--bvec", "FSL vectors, once for each DWI.  [default: beside the image]"),
        ("--bval", "FSL b-values, once for each DWI.  [default: beside the image]"),
    ):
        decorated = click.option(flag, metavar="FILE", multiple=True, help=description)(decorated)
    return click.argument("dwi", nargs=-1, required=required)(decorated)


def with_storage_option(command: click.Command) -> click.Command:
    """Add `--storage-options` to a command that takes any argument."""
    if not (command.params and (run := command.callback)):
        return command

    def reaching(storage_options: str | None, **values: Any) -> None:
        from dkiscale.io.files.storage import using_storage

        with using_storage(storage_options):
            run(**values)

    description = "Any path may be a URL. This YAML or JSON file has options for each URL prefix."
    command.params.append(click.Option(["--storage-options"], metavar="FILE", help=description))
    command.callback = reaching
    return command


def cohort_in(
    store: str | None, out: str | None, running: Options, own: Sequence[Option] = ()
) -> Any:
    """The Location of the cohort that a command was given, or None if it was given one scan.

    One scan needs `out`, and takes only its `own` of the options in `running`.
    """
    from dkiscale.cohort.ledger.plans import PLANS
    from dkiscale.io.files.paths import locate, reached

    if store and (reached(store) / PLANS).names():
        return locate(store)
    if out is None:
        raise click.MissingParameter(param_hint="'--out'", param_type="option")
    for name in running.given.keys() - {option.name for option in own}:
        raise click.UsageError(f"{running.declared[name].flag} is only for a cohort.")
    return None


def out_option(metavar: str, description: str, required: bool = True) -> Decorator:
    return click.option(
        "--out", required=required, type=click.Path(), metavar=metavar, help=description
    )


overwrite_option = click.option(
    "--overwrite", is_flag=True, help="Replace dkiscale's earlier output, once the new is complete."
)
