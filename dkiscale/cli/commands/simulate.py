"""`dkiscale simulate`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import click

from dkiscale.cli.options import Command, Decorator, declared, out_option, overwrite_option
from dkiscale.options.maps import MAP_NAMES
from dkiscale.options.option import Options
from dkiscale.options.reading import TABLE
from dkiscale.options.resources import RESOURCES


def _listed(kind: Callable[[str], Any]) -> Callable[[str], tuple[Any, ...]]:
    def numbers(text: str) -> tuple[Any, ...]:
        try:
            return tuple(map(kind, text.split(",")))
        except ValueError:
            what = "whole numbers" if kind is int else "numbers"
            raise ValueError(f"{text!r} is not a list of {what} with commas between.") from None

    return numbers


def _option(flag: str, default: Any, metavar: str, description: str) -> Decorator:
    return click.option(flag, default=default, metavar=metavar, show_default=True, help=description)


def _choice(flag: str, choices: tuple[str, ...], description: str) -> Decorator:
    kind = click.Choice(choices)
    return click.option(flag, type=kind, default=choices[0], show_default=True, help=description)


def _file(flag: str, description: str) -> Decorator:
    return click.option(flag, metavar="FILE", help=description)


@click.command("simulate", cls=Command)
@out_option("DIR", "Folder for the scan and its truth.")
@_choice("--phantom", ("brain", "crossing", "voxels"), "A brain, two bundles, or separate voxels.")
@click.option("--shape", type=_listed(int), metavar="I,J,K", help="[default: the phantom's own]")
@_option("--voxel-size", 2.0, "MM", "The side of a voxel.")
@_file("--bval", "FSL b-values.  [default: 6 baselines, and 30 directions at 1000 and 2000]")
@_file("--bvec", "FSL vectors.")
@_file("--grad", "In their place, any table that `fit` reads.")
@declared("reading", TABLE)
@click.option("--snr", type=float, metavar="SNR", help="S0 over Rician sigma.  [default: no noise]")
@_option("--averages", 1, "N", "Noisy magnitudes averaged in each sample.")
@_option("--outliers", 0.0, "SHARE", "Weighted samples to multiply by 0.2 to 0.6.")
@_choice("--signal", ("exact", "model"), "Sum the compartments, or follow the kurtosis model.")
@click.option(
    "--compartment",
    "compartments",
    type=_listed(float),
    multiple=True,
    metavar="F,AD,RD[,AZ,EL]",
    help="Part of a fibre: its fraction, axial and radial diffusivity in mm2/s, and any azimuth "
    "and elevation in degrees. Repeatable.  [default: 0.49,0.99e-3,0 and 0.51,2.26e-3,0.87e-3]",
)
@click.option(
    "--angle",
    type=float,
    metavar="DEGREES",
    help="Between two fibres.  [default: 90 in crossing; one fibre in voxels]",
)
@_option("--share", 0.5, "SHARE", "How much of a crossing the first fibre fills.")
@_choice("--orientation", ("random", "fixed"), "Of the fibres in voxels.")
@declared("chosen", [replace(MAP_NAMES, help="True maps to make, or all.")])
@_option("--seed", 0, "N", "For everything random.")
@declared("resources", RESOURCES)
@overwrite_option
def command(out: str, chosen: Options, resources: Options, **options: Any) -> None:
    """Simulate a scan, with its true tensors and maps.

    Writes DIR/dwi.nii.gz with its .bval, .bvec and mask, and DIR/truth, laid out as the output
    of `dkiscale fit` is.
    """
    from dkiscale.io.files.paths import as_given
    from dkiscale.pipeline.jobs.simulate import write_simulation

    tables = {role: options.pop(role) for role in ("bval", "bvec", "grad")}
    options["compartments"] = options["compartments"] or None
    write_simulation(
        folder := as_given(out), maps=chosen.maps, tables=tables, resources=resources, **options
    )
    click.echo(f"Wrote {folder / 'dwi.nii.gz'}, and its true maps to {folder / 'truth'}")
