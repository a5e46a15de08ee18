"""Packages that only some features need."""

import importlib
from types import ModuleType

from dkiscale.base.errors import InputError


def require_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module that comes with one of dkiscale's extras."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            "missing-package",
            "",
            f"{purpose} needs the package {error.name}, which is not installed.",
            f"In dkiscale's source folder, run: pip install '.[{extra}]'",
        ) from error
