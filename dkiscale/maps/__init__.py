"""Kernels that turn tensors into maps. Importing a method's module declares it."""

# The order is that of the catalogue.
from dkiscale.maps import diffusion, exact, kurtosis  # noqa: F401

# isort: split
from dkiscale.maps import extremes, tract_integrity  # noqa: F401

# isort: split
from dkiscale.maps import adaptive, d_eigenvalues, directional, fitted  # noqa: F401

# isort: split
from dkiscale.maps import peaks  # noqa: F401
