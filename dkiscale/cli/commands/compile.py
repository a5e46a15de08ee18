"""`dkiscale compile`."""

import click

from dkiscale.cli.options import Command, declared
from dkiscale.options.option import Options
from dkiscale.options.recipe import recipe_options


@click.command("compile", cls=Command)
@declared("options", recipe_options)
def command(options: Options) -> None:
    """Fill the kernel cache ahead of a batch of jobs.

    Compiles every method or, given options, only what they need. Run it on the kind of processor
    that the jobs will have. DKISCALE_CACHE_DIR chooses the folder, which the jobs must see.
    """
    from dkiscale.analysis.stats.core.inference import compile_kernels
    from dkiscale.pipeline.jobs.compile import fill_cache
    from dkiscale.pipeline.recipe import Recipe

    cache = fill_cache(Recipe(options) if options.given else None)
    if not options.given:
        compile_kernels()
    click.echo(f"The kernels are in {cache}")
