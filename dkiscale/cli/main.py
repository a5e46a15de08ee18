"""The `dkiscale` command. Each command imports its numerical code only when it runs."""

import gc
import importlib
import pkgutil
import signal
import sys
import warnings
from typing import Any

import click

from dkiscale.base.errors import InputError, InputWarning, WorkError
from dkiscale.base.interrupts import interrupt_on
from dkiscale.base.version import VERSION
from dkiscale.cli import commands
from dkiscale.cli.options import with_storage_option


class Refused(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    """Turns refusals and failures into a message and an exit code."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise Refused(str(error)) from error
        except WorkError as error:
            raise click.ClickException(str(error)) from error
        except BrokenPipeError:
            raise
        except OSError as error:
            remedy = "Check the disk's free space and permissions, then run the command again."
            raise click.ClickException(f"{error}. {remedy}") from error
        except MemoryError as error:
            remedy = "Set --memory to what this machine can spare."
            raise click.ClickException(f"Out of memory. {remedy}") from error


def _show_warning(message: Any, category: type[Warning], *details: Any, **more: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, prog_name="dkiscale")
@click.pass_context
def cli(context: click.Context) -> None:
    """Diffusion kurtosis imaging, from one scan to fifty thousand.

    Exits with 0 when all is done, 2 when input or usage is refused, and 1 when work failed.
    """
    from dkiscale.base.progress import show_progress

    context.with_resource(show_progress())
    context.with_resource(warnings.catch_warnings())
    warnings.simplefilter("always", InputWarning)
    warnings.showwarning = _show_warning


for _module in pkgutil.iter_modules(commands.__path__, f"{commands.__name__}."):
    cli.add_command(with_storage_option(importlib.import_module(_module.name).command))


def main() -> None:
    """Run the command line in a process that is ours to configure."""
    from dkiscale.base.blas import start_with_one_thread

    start_with_one_thread()
    # A queue ends a job with SIGTERM, and a closed terminal with SIGHUP. Treating them as Ctrl-C
    # clears scratch away. What nohup or a shell's background job ignores stays ignored.
    heeded = [s for s in (signal.SIGINT, signal.SIGHUP) if signal.getsignal(s) != signal.SIG_IGN]
    interrupt_on(signal.SIGTERM, *heeded)
    # Importing makes millions of objects that live to the end, and searching them for cycles,
    # then and at exit, would take a tenth of a whole fit.
    gc.set_threshold(200_000, 20, 20)
    # A thread that inflates or fits needs the interpreter often, briefly, and at once.
    sys.setswitchinterval(0.0002)
    try:
        cli(prog_name="dkiscale")
    finally:
        gc.freeze()
