"""Findings, flags, progress, and numba's settings."""
