"""Running any task on each scan of a cohort, so that nothing is lost."""
