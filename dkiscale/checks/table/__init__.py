"""What the signal says of the gradient table, on plain arrays."""
