"""How a way of fitting or denoising is declared."""

import pkgutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from dkiscale.base.errors import InputError
from dkiscale.options.option import Option, Options


class Output(NamedTuple):
    """A result that only some methods give. Without a `dtype` it is floating-point."""

    name: str
    units: str
    description: str
    dims: tuple[str, ...] = ()  # for an image, those beyond i, j and k
    dtype: str | None = None
    # Of new dimensions: a number, a dimension as long, or a function of the number of volumes.
    sizes: tuple[int | str | Callable[[int], int], ...] = ()
    labels: tuple[str, ...] = ()  # along its one new dimension


class Errors(NamedTuple):
    """How an estimator differs from least squares that is weighted by the squared signal."""

    inflation: float = 1.0  # of the noise, by weights that give up some efficiency
    bounded: bool = False  # whether it keeps V(n) from falling below zero
    prior: str = ""  # gives each voxel's prior, as "module:function"
    reads: tuple[str, ...] = ()  # the variables of the fit that that needs


class Setup(NamedTuple):
    """What a method knows of a scan before its signal is read. Axes are in the order i, j, k."""

    shape: tuple[int, ...]
    voxel_size: Any
    scheme: Any
    options: dict[str, Any]
    source: str  # the file to name in a refusal


@dataclass(frozen=True)
class Method:
    """All that a method needs. Masking, halos and memory follow from it.

    Functions are named as "module:function", so that declaring them imports nothing.
    docs/developing.md says how each is called.
    """

    name: str
    description: str
    citation: str
    kernel: str
    outputs: tuple[str | Output, ...]  # a name alone is that of a variable of the Dataset
    options: tuple[Option, ...] = ()
    errors: Errors | None = None  # for an estimator that gives standard errors
    hides_noise: bool = False  # for a denoiser after which residuals understate the noise
    inputs: tuple[str, ...] = ()  # images beside the signal, passed if the scan has them
    check: str = ""  # refuses a scan that will not do, and settles the options left open
    learn: str = ""  # makes what the kernel needs of the whole scan, from a sample of it
    learns: tuple[Output, ...] = ()  # the parts of that which the result keeps
    patches: bool = False  # whether that sample is of tissue, with its neighbours in the slice
    reach: str = ""  # gives the voxels that the kernel needs around those that it computes
    unmasked: bool = False  # whether it reads, or passes on, signal outside the mask
    directions: str = ""  # for a fit along each direction: the axes, and the volumes left out
    held: int = 9  # for one with a reach, or unmasked: its `extra_chunks`
    model: str = "dki"  # in the names of a cohort's files

    @property
    def variables(self) -> list[str]:
        return [output if isinstance(output, str) else output.name for output in self.outputs]

    @property
    def extra_chunks(self) -> int:
        """What a worker holds beyond a plain fit's needs: neighbours, halos and copies."""
        return self.held if self.reach or self.unmasked else 0

    def function(self, role: str) -> Any:
        return pkgutil.resolve_name(getattr(self, role))

    def setup(self, grid: Any, scheme: Any, options: Options, source: str) -> Setup:
        """Checked, and with every option settled."""
        values = options.only(self.options).values()
        setup = Setup(grid.shape, grid.voxel_size, scheme, values, source)
        if self.check:
            values |= self.function("check")(setup) or {}
        return setup


def options_of(methods: Iterable[Method]) -> tuple[Option, ...]:
    return tuple(dict.fromkeys(option for method in methods for option in method.options))


def refuse_unused(options: Options, chosen: Iterable[Method], known: Iterable[Method]) -> None:
    """An option of a method that is not in use would be ignored without a word."""
    known, used = list(known), options_of(chosen)
    for option in options_of(known):
        if option not in used and options.given.get(option.name) is not None:
            users = " or ".join(method.name for method in known if option in method.options)
            raise InputError(
                "unused-option",
                "",
                f"{option.flag} applies to {users}, which was not asked for.",
                "Add that method, or leave the option out.",
            )


def _widened(wanted: range, margin: int, size: int) -> range:
    return range(max(wanted.start - margin, 0), min(wanted.stop + margin, size))


def margins(setup: Setup, voxels: Iterable[int]) -> list[Callable[[range], range]]:
    """The reach of a kernel that needs so many more voxels each way along i, j and k."""
    pairs = zip(voxels, setup.shape, strict=True)
    return [partial(_widened, margin=margin, size=size) for margin, size in pairs]
