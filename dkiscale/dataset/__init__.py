"""The variables of a Dataset, their checks, and the bridge to Dask."""

from dkiscale.dataset.netcdf import allow_to_netcdf

allow_to_netcdf()
