"""What a scan's signal says of its table, gain and mask."""
