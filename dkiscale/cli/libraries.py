"""Importing what a fit needs, and no more."""

import importlib
import sys


def import_for_fitting() -> None:
    """Dask would take 0.2 s to load SciPy's sparse arrays and FFTs, if it could find them.

    Only saving needs Zarr, but loading it now overlaps with inflating the image.
    """
    if "scipy" not in sys.modules:
        sys.modules["scipy"] = None  # type: ignore[assignment]
        try:
            importlib.import_module("dask.array")
        finally:
            del sys.modules["scipy"]
    importlib.import_module("zarr")
