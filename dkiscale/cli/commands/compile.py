"""`dkiscale compile`."""

from typing import TYPE_CHECKING

import click

from dkiscale.cli.options.recipe import recipe_options

if TYPE_CHECKING:
    from dkiscale.pipeline.recipe import Recipe


@click.command("compile")
@recipe_options
def command(recipe: "Recipe") -> None:
    """Fill the kernel cache ahead of a batch of jobs.

    Compiles every method or, given options, only what they need. Run it on the kind of processor
    that the jobs will have. DKISCALE_CACHE_DIR chooses the folder, which the jobs must see.
    """
    from dkiscale.pipeline.jobs.compile import fill_cache

    context = click.get_current_context()
    sources = map(context.get_parameter_source, context.params)
    chosen = click.core.ParameterSource.COMMANDLINE in sources
    folder = fill_cache(recipe if chosen else None)
    click.echo(f"The kernels are in {folder}")
