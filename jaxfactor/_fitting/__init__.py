"""`fit` and `fit_batch`: their arguments, executors and progress."""
