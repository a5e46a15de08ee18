"""What a Dataset's attributes record about how it was made."""

from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

# The attribute of a scan whose volumes have been judged by their signal.
JUDGED = "volumes_judged"


def new_record(
    inputs: Mapping[str, Any] | None = None, warnings: Iterable[str] = ()
) -> dict[str, Any]:
    return {"inputs": dict(inputs or {}), "options": {}, "warnings": list(warnings)}


def record(dataset: xr.Dataset, warnings: Iterable[str] = (), **options: Any) -> xr.Dataset:
    """A copy that also records these options and warnings. Values must suit JSON."""
    return dataset.assign_attrs(
        options={**dataset.attrs.get("options", {}), **options},
        warnings=[*dataset.attrs.get("warnings", []), *warnings],
    )


def source_of(dataset: xr.Dataset, role: str = "dwi") -> str:
    """The file to name in a message about this Dataset."""
    return str(dataset.attrs.get("inputs", {}).get(role, {}).get("path", "The Dataset"))
