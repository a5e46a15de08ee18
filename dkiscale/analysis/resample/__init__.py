"""Maps on a template."""
