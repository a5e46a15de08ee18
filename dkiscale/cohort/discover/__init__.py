"""Finding the scans of a BIDS dataset or a table."""
