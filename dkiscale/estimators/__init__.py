"""Kernels that fit the kurtosis model. `dkiscale.options.estimators` declares them."""
