"""A Dataset's record in NetCDF, whose attributes can be only text and numbers."""

import functools
import json
from typing import Any

import numpy as np
import xarray as xr

from dkiscale.base.json_text import to_json
from dkiscale.dataset.grid import SPACE
from dkiscale.dataset.provenance import shareable

_AS_JSON = "dkiscale_json"  # names the attributes that were turned into JSON text


def _flattened(dataset: xr.Dataset) -> xr.Dataset:
    attrs = shareable(dataset.attrs)
    nested = [n for n, v in attrs.items() if isinstance(v, dict | list | bool | np.bool_ | None)]
    texts = {name: to_json(attrs[name]) for name in nested}
    return dataset.assign_attrs(attrs | texts | {_AS_JSON: json.dumps(nested)})


def restored(dataset: xr.Dataset) -> xr.Dataset:
    """A Dataset that was read from NetCDF, with its record as it was. Others are left alone."""
    if not isinstance(dataset, xr.Dataset) or _AS_JSON not in dataset.attrs:
        return dataset
    dataset = dataset.copy()
    for name in set(json.loads(dataset.attrs.pop(_AS_JSON))) & dataset.attrs.keys():
        if isinstance(dataset.attrs[name], str):
            dataset.attrs[name] = json.loads(dataset.attrs[name])
    return dataset


def allow_to_netcdf() -> None:
    """xarray has no hook for attributes, and its operations do not keep a subclass of Dataset.

    So its method is wrapped. Only a Dataset with our record, which it would refuse, is affected.
    """
    plain = xr.Dataset.to_netcdf

    @functools.wraps(plain)
    def to_netcdf(self: xr.Dataset, *arguments: Any, **options: Any) -> Any:
        # Some of xarray's reductions, such as `quantile`, drop the grid but keep the record.
        spatial = "grid" in self.variables or self.coords.keys() >= {*SPACE}
        ours = spatial and isinstance(self.attrs.get("options"), dict)
        return plain(_flattened(self) if ours else self, *arguments, **options)

    xr.Dataset.to_netcdf = to_netcdf  # type: ignore[method-assign]
