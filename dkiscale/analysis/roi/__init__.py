"""Tables by region."""
