"""The test itself, on plain arrays."""
