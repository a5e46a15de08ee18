"""A scan's files: its series, their sidecars, and the signal on its way into chunks."""
