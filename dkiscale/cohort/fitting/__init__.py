"""The task of `dkiscale run`: fitting each scan."""
