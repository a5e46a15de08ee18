"""Filling in a page's template."""

from functools import cache
from typing import Any

import jinja2

from dkiscale.base.version import VERSION
from dkiscale.report.wording import figure


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dkiscale.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["figure"] = figure
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment


def render(template: str, **values: Any) -> str:
    page = _templates().get_template(template).render(version=VERSION, **values)
    # A file's name may hold bytes that are no character, and could not be written as UTF-8.
    return page.encode(errors="replace").decode()
