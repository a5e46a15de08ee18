"""NIfTI images."""
