"""Kernels that find fibres and follow them."""
