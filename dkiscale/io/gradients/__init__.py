"""Gradient tables, in the forms that the field's tools write."""
