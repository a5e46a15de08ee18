"""What an output folder remembers: its options, its plans, and how each scan ended."""
