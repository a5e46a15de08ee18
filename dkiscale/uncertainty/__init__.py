"""Kernels that carry a fit's noise over to its maps."""
