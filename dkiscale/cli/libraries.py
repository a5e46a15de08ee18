"""Importing what a fit needs, and no more."""

import gc
import importlib
import sys

# Dask and pandas would take 0.3 s to load these, if they could find them.
_UNUSED = ("scipy", "jinja2", "pyarrow")


def import_for_fitting() -> None:
    """Only saving needs Zarr, but loading it now overlaps with inflating the image."""
    if "dask.array" in sys.modules:
        return
    hidden = [name for name in _UNUSED if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        for name in ("dask.array", "zarr", "xarray"):
            importlib.import_module(name)
            gc.freeze()  # Their objects live to the end, and are not worth searching for cycles.
    finally:
        for name in hidden:
            del sys.modules[name]
