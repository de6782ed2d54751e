"""`fit`, `fit_batch`, `estimate`, `filter` and `simulate`: from arguments to results."""
