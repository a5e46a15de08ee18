"""Commands that work on a finished cohort, from its stores alone."""
