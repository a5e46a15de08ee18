"""The `bayes` estimator: a fit of the signal under a prior that is learnt from the scan itself."""
